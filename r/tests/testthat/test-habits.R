# What bare reticulate gets wrong, from the call to the result.

test_that("a named a0 goes by its names", {
  old <- list(trial = patients(10, 90), registry = patients(60, 40))
  model <- npp_from_formula(
    cured ~ 1, patients(12, 38), old, binomial,
    a0 = c(registry = 0.1, trial = 0.9), priors = list(Intercept = npp_dist("Normal", 0, 10))
  )
  expect_risk(npp_sample_posterior(model, random_seed = 1), 12 + 9 + 6, 38 + 81 + 4)
})

test_that("a named allocation and a named accrual go by their names", {
  table <- characteristics(claim = "> 0", random_seed = 1)$table
  # Two to one for placebo would give 36 events, and rates by position would end at 4.7.
  expect_lt(abs(table$expected_events - (60 * 0.7 + 30 * 0.25)), 4 * sqrt(18.2 / 50))
  expect_lt(abs(table$expected_duration - 8), 0.1)
})

test_that("the names of an allocation may stand for arms that are numbers", {
  old <- patients(40, 60, arm = c(0, 10))
  doses <- binary_model(npp_planned(90, c("10" = 1, "0" = 2)), old)
  table <- characteristics(doses, claim = "> 0", random_seed = 1)$table
  expect_lt(abs(table$expected_events - (30 * 0.7 + 60 * 0.25)), 4 * sqrt(17.6 / 50))
})

test_that("a logical NA is left out with R's own warning, and unused columns do no harm", {
  skip_if_not_installed("haven")
  skip_if_not_installed("survival")
  trial <- tibble::tibble(
    cured = rep(c(TRUE, FALSE, NA), c(12, 38, 30)),
    start = as.Date("2020-01-01") + c(NA, 1:79),
    stay = as.difftime(1:80, units = "days"),
    outcome = survival::Surv(1:80, rep(0:1, 40)),
    sex = haven::labelled(rep(1:2, 40), c(male = 1, female = 2)),
    visits = as.list(1:80)
  )
  prior <- npp_dist("Normal", 0, 10)
  expect_warning(
    model <- npp_from_formula(cured ~ 1, trial, family = "bernoulli", priors = prior),
    "30 rows of the current data lack a value of 'cured'",
    class = "npp_warning"
  )
  expect_risk(npp_sample_posterior(model, random_seed = 1), 12, 38)
})

test_that("a factor's first level is the control, and posterior takes the draws", {
  draws <- npp_sample_posterior(binary_model(two_arms(), NULL, a0 = NULL), random_seed = 1)
  fit <- glm(cured ~ arm, binomial, two_arms())
  # A posterior mean differs from the maximum by about a tenth of its error here.
  expect_lt(abs(mean(draws$effect) - coef(fit)[["armdrug"]]), 0.06)
  expect_equal(sd(draws$effect), sqrt(vcov(fit)[2, 2]), tolerance = 0.06)
  expect_equal(coef(draws)[["effect"]], median(draws$effect))
  skip_if_not_installed("posterior")
  taken <- posterior::as_draws_df(draws)
  expect_equal(posterior::ndraws(taken), 4000)
  expect_equal(posterior::variables(taken), names(coef(draws)))
})

test_that("a report prints, sums up, plots and gives its coefficients and its table", {
  expect_output(print(report), "The criterion is met.*no borrowing")
  expect_output(print(summary(report)), "The criterion is met.*Seeds")
  expect_identical(as.data.frame(report), report$estimates)
  expect_equal(rownames(report$estimates), c("prior only", "no borrowing", "borrowing", "pooling"))
  # With a0 = 0.5, the history is 21 of 75 more controls.
  effect <- qlogis(0.55) - qlogis(33 / 125)
  expect_lt(abs(coef(report)[["arm"]] - effect), 0.04)
  expect_equal(report$borrowed_size[["a0_times_n0"]], 75)

  path <- withr::local_tempfile(fileext = ".png")
  margins <- withr::with_png(path, {
    picture <- plot(report)
    par("mar")
  })
  expect_equal(margins, c(5.1, 4.1, 4.1, 2.1))
  expect_gt(mean(png::readPNG(path) < 0.5), 0.001)
  vector <- npp_save(picture, withr::local_tempfile(fileext = ".svg"))
  expect_match(paste(readLines(vector), collapse = ""), "<svg.*no borrowing")
  expect_error(plot(report, "forrest"), "Choose from: .*'forest'")
  expect_error(plot(model), "not yet fitted")
})

test_that("criteria by name must all hold", {
  claim <- c("> 0" = 0.975, "> 0.3" = 0.9)
  strict <- npp_sensitivity(model, "risk_difference", values = 0.5, claim = claim, random_seed = 1)
  expect_equal(vapply(strict$criteria, function(each) each$threshold, 0), unname(claim))
  both <- characteristics(claim = c("> 0" = 0.9, "> 5" = 0.5), random_seed = 1)
  expect_equal(both$table$success, 0)
  futile <- characteristics(claim = "> 5", looks = 0.5, futility = c("> 5" = 0.5), random_seed = 1)
  expect_equal(futile$table$futility, 0)
})

test_that("an ordered factor is an ordinal outcome, in the order of its levels", {
  grades <- c("worse", "same", "better")
  trial <- data.frame(
    arm = rep(0:1, each = 100), y = ordered(rep(rep(grades, 2), c(50, 30, 20, 20, 30, 50)), grades)
  )
  ordinal <- npp_from_formula(y ~ arm, trial, family = "ordinal", treatment = "arm")
  draws <- npp_sample_posterior(ordinal, 1000, random_seed = 1)
  # The odds of a higher grade are four times as large, at either cut.
  expect_lt(abs(mean(draws$effect) - log(4)), 0.05)
  expect_lt(abs(mean(draws$`share_by_arm[1,better]`) - 0.5), 0.015)
})

test_that("set.seed fixes a result, and a seed that is given leaves R's numbers alone", {
  draws_after <- function(seed, ...) withr::with_seed(seed, npp_sample_prior(model, 20, ...))
  expect_identical(draws_after(1), draws_after(1))
  expect_false(identical(draws_after(1)$effect, draws_after(2)$effect))
  withr::local_seed(1)
  state <- .Random.seed
  npp_sample_prior(model, 20, random_seed = 5)
  expect_identical(.Random.seed, state)
})

test_that("an error is R's own, names the user's call, and gives its remedy in R", {
  error <- expect_error(binary_model(two_arms(), priors = list(effect = 1)), class = "npp_error")
  expect_match(conditionMessage(error), 'as npp_dist("Normal", 0, 10) is', fixed = TRUE)
  expect_identical(conditionCall(error), quote(npp_from_formula()))
  expect_error(npp_dist("Normal", mean = 0, sd = 1), "no 'mean', 'sd'. Choose from: 'mu', 'sigma'")
  expect_error(npp_dist("Gauss"), "PyMC has no distribution 'Gauss'")
  expect_error(npp_dist("Normal", NA, 1), "not NA")
  expect_error(npp_planned(), "size is missing")
  expect_error(npp_report(report, "effect"), "takes the result of npp_from_formula")
  expect_error(npp_like_history(design, 0.7), "has no name")
})

test_that("a doubt about accuracy has its class, and comes even before an error", {
  code <- c(
    "import warnings", "def f():", "  warnings.warn('Doubt.', npp.AccuracyWarning)",
    "  raise ValueError('Bad.')"
  )
  expect_warning(expect_error(through(code), "^Bad.$"), "^Doubt.$", class = "npp_accuracy_warning")
})

test_that("a plan cannot be changed in a way that would be ignored", {
  plan <- npp_planned(100)
  expect_error(plan$size <- 200, "Make it again")
  expect_error(plan[["size"]] <- 200, "Make it again")
})
