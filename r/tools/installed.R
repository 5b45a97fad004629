# Runs the manual's page for R, and then the tests, on the installed package.
checkout <- commandArgs(TRUE)
status <- print(pymcnpp::npp_status())
stopifnot(status$ok)

lines <- readLines(file.path(checkout, "docs", "r.md"))
fence <- cummax(seq_along(lines) * startsWith(lines, "```"))
code <- lines[fence > 0 & lines[pmax(fence, 1)] == "```r" & !startsWith(lines, "```")]
page <- new.env()
withr::with_options(
  list(warn = 2),
  source(exprs = parse(text = code), local = page, print.eval = TRUE)
)

local(envir = page, {
  cox <- survival::coxph(
    survival::Surv(years, relapsed) ~ arm + splines::ns(age, 3) + log(nodes), trial
  )
  stopifnot(
    abs(log(report$estimates["no borrowing", "median"]) - coef(cox)[["armtamoxifen"]]) < 0.04,
    abs(coef(report)[["arm"]] - coef(cox)[["armtamoxifen"]]) < 0.04,
    file.size("report.html", "forest.pdf") > 0,
    found$trade_off["model", "size"] == found$size
  )
})

tests <- file.path(tempdir(), "testthat")
stopifnot(file.copy(file.path(checkout, "r", "tests", "testthat"), tempdir(), recursive = TRUE))
testthat::test_dir(tests, package = "pymcnpp", load_package = "installed", reporter = "check")
