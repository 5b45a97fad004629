test_that("a rule that is an R function decides as the claim does", {
  rule <- function(draws) quantile(draws$effect, 0.025) > 1
  by_function <- characteristics(success = rule, random_seed = 1)$trials
  by_claim <- characteristics(claim = function(x) x > 1, threshold = 0.975, random_seed = 1)$trials
  is_clear <- abs(by_claim$probability - 0.975) > 0.012
  expect_setequal(by_claim$success[is_clear], c(TRUE, FALSE))
  expect_identical(by_function$success[is_clear], by_claim$success[is_clear])
})

test_that("a function that asks for draws that are not there gets an error, and not NULL", {
  at_half <- function(quantity) npp_sensitivity(model, quantity, values = 0.5, random_seed = 1)
  expect_error(at_half(function(draws) draws$eff), "The draws have no 'eff'")
  # cbind() would pass over a NULL. The ratio is about 3.4, and nearly always above 1.
  counted <- at_half(function(draws) rowSums(cbind(draws$effect, draws[["odds_ratio"]] > 1)))
  expect_lt(abs(counted$table$mean - (qlogis(0.55) - qlogis(33 / 125) + 1)), 0.04)
})

test_that("covariates are drawn by R, from Python's seed, and R's own numbers are put back", {
  plan <- npp_planned(10, covariates = function(n) data.frame(age = rnorm(n)))
  ages <- function(seed) {
    through("f = lambda x, seed: x.covariates(3, np.random.default_rng(int(seed)))",
      x = plan, seed = seed
    )$age
  }
  withr::local_seed(1)
  state <- .Random.seed
  expect_identical(ages(1), ages(1))
  expect_false(any(ages(1) == ages(2)))
  expect_identical(.Random.seed, state)
})

test_that("what an R function signals reaches the caller's handlers, once Python has returned", {
  calling <- function(g) {
    through(c(
      "def f(g):", "  global has_returned", "  has_returned = False",
      "  try: return [g(), g()]", "  finally: has_returned = True"
    ), g = g)
  }
  own <- errorCondition("Mine.", class = "own")
  expect_identical(tryCatch(calling(function() stop(own)), own = identity), own)
  expect_identical(capture_warnings(calling(function() warning("Twice."))), "Twice.")
  warned <- tryCatch(calling(function() warning("Mine.")), warning = conditionMessage)
  expect_identical(warned, "Mine.")
  expect_true(reticulate::py_eval("has_returned"))
  expect_error(tryCatch(calling(function() message("Hello.")), message = identity), "by a jump")
  expect_true(reticulate::py_eval("has_returned"))
  expect_error(calling(function() npp_planned(1)), "^size must be at least 2", class = "npp_error")
})

test_that("a checkpoint resumes with its own seed, and is refused once a rule has changed", {
  path <- withr::local_tempfile(fileext = ".sqlite")
  bound <- 0
  is_above <- function(x) x > bound
  rule <- function(draws) mean(is_above(draws$effect)) > 0.9
  run <- function(...) characteristics(success = rule, checkpoint = path, draws = 400, ...)
  withr::local_seed(1)
  first <- run(trials = 10)
  draws <- effect <- x <- "of no concern to the rule"
  expect_identical(run(trials = 20)$trials[1:10, ], first$trials)
  page <- readLines(npp_save(first, withr::local_tempfile()), warn = FALSE)
  expect_match(page, "mean(is_above(draws$effect))", fixed = TRUE, all = FALSE)
  bound <- 1
  expect_error(run(trials = 20), "success")
})

test_that("a checkpoint knows an R function by nothing of this package's code", {
  known <- through(c(
    "from pymc_npp.design.runs.functions import ValueReader",
    "def f(g):", "  reader = ValueReader()",
    "  return [''.join(reader.tokens(g, frozenset())), len(reader.functions)]"
  ), g = function(p) {
    p > 0.1 # A comment is no part of it.
  })
  expect_match(known[[1]], "'source''function (p)\\n{\\n    p > 0.1\\n}'", fixed = TRUE)
  expect_identical(known[[2]], 0L)
})

test_that("an interrupt stops a design, which says how to resume", {
  skip_on_os("windows")
  path <- withr::local_tempfile(fileext = ".sqlite")
  calls <- 0
  rule <- function(draws) {
    calls <<- calls + 1
    if (calls == 450) tools::pskill(Sys.getpid(), tools::SIGINT)
    TRUE
  }
  expect_message(
    outcome <- tryCatch(
      characteristics(success = rule, draws = 400, trials = 2000, checkpoint = path),
      interrupt = function(condition) "interrupted"
    ),
    "trials are kept. Resume with checkpoint"
  )
  expect_identical(outcome, "interrupted")
  expect_lt(calls, 460)
})

test_that("an interrupt at any moment is R's own, and leaves the session sound", {
  skip_on_os("windows")
  code <- c(
    "import os, signal, threading, time",
    "def f(g=lambda: None):",
    "  threading.Timer(0.003, os.kill, (os.getpid(), signal.SIGINT)).start()",
    "  end = time.time() + 5",
    "  while time.time() < end: g()"
  )
  stopped <- function(...) tryCatch(through(code, ...), interrupt = function(condition) TRUE)
  # With its own handler, reticulate 1.28 is upset by one interrupt in ten.
  expect_true(all(replicate(40, stopped())))
  expect_true(all(replicate(10, stopped(g = function() 1))))
  waiting <- function() {
    tools::pskill(Sys.getpid(), tools::SIGINT)
    Sys.sleep(5)
    has_waited <<- TRUE
  }
  has_waited <- FALSE
  expect_true(tryCatch(through("f = lambda g: g()", g = waiting), interrupt = function(e) TRUE))
  expect_false(has_waited)
  expect_error(reticulate::py_eval("1 / 0"), "ZeroDivisionError")
})

test_that("processes give the same trials, and refuse an R function", {
  alone <- characteristics(claim = "> 0", random_seed = 1, trials = 10)
  shared <- characteristics(claim = "> 0", random_seed = 1, trials = 10, executor = 1)
  expect_equal(shared$trials, alone$trials)
  expect_error(
    characteristics(success = function(draws) TRUE, trials = 10, executor = 1),
    "an R function runs only in R's own process"
  )
})
