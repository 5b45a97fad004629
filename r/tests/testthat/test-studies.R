arms <- function(..., levels = NULL) {
  data.frame(arm = if (is.null(levels)) c(...) else factor(c(...), levels))
}
controls <- data.frame(y = 1)
control_for <- function(data, historical = NULL, control = NULL) {
  control_of(data, historical, "arm", control)
}

test_that("the control is the first level, as in lm()", {
  expect_identical(control_for(arms("a", "z", levels = c("z", "a")), controls), "z")
  expect_identical(control_for(arms("a", "z", levels = c("z", "a")), control = "a"), "a")
  expect_identical(control_for(arms("b", "c", levels = c("a", "c", "b"))), "c")
  expect_null(control_for(arms(0, 1), arms(1, levels = 1)))
  expect_null(control_for(arms("a", "z")))
})

test_that("a single arm or a plan takes its control from its levels, or from a history", {
  plan <- npp_planned(20)
  expect_identical(control_for(arms("new", levels = c("old", "new")), controls), "old")
  expect_identical(control_for(arms("new", levels = "new"), arms("old", levels = "old")), "old")
  expect_null(control_for(arms("new", levels = "new"), controls))
  expect_identical(control_for(plan, list(x = arms("z", "a", levels = c("z", "a")))), "z")
  expect_null(control_for(plan, controls))
})

test_that("a first level that nobody has is not made the control of a history", {
  expect_error(control_for(arms("b", "c", levels = c("a", "b", "c")), controls), "No patient has")
  expect_error(control_for(npp_planned(20), arms("b", levels = c("a", "b"))), "No patient has 'a'")
})

test_that("a placebo that is not the first level is pointed out", {
  expect_warning(control <- control_for(two_arms(c("drug", "placebo"))), "not 'placebo'")
  expect_identical(control, "drug")
  expect_silent(control_for(two_arms(c("drug", "placebo")), control = "drug"))
})

test_that("value labels name a control, and show studies that are coded differently", {
  skip_if_not_installed("haven")
  coded <- function(...) tibble::tibble(arm = haven::labelled(c(1, 2), c(...)))
  trial <- coded(Drug = 1, Placebo = 2)
  expect_identical(control_for(trial, control = "Placebo"), 2)
  compared <- function(old, ...) {
    require_same_labels(list(data = trial, historical = list(old = old), treatment = "arm", ...))
  }
  expect_silent(compared(coded(placebo = 2, other = 3)))
  expect_silent(compared(coded(Placebo = 1, Drug = 2), vouch = "arm"))
  expect_error(
    binary_model(trial, coded(Placebo = 1, Drug = 2)),
    "'arm' is labelled 1 = Drug, 2 = Placebo in data, but 1 = Placebo, 2 = Drug in historical"
  )
})

test_that("R's families are taken with their usual links", {
  expect_identical(family_name(binomial, "y ~ x"), "bernoulli")
  expect_identical(family_name(binomial(), "cbind(y, n - y) ~ x"), "binomial")
  expect_identical(family_name(poisson, "y ~ x"), "poisson")
  expect_error(family_name(binomial("probit"), "y ~ x"), "link probit")
})

test_that("a Surv column is an outcome, and published histories join a frame", {
  skip_if_not_installed("survival")
  trial <- transform(survival::veteran, arm = factor(trt), os = survival::Surv(time, status))
  papers <- npp_published_arms(
    data.frame(trial = c("A", "B"), events = c(50, 60), exposure = c(6000, 7000)), "trial"
  )
  expect_identical(papers$B[[1]]$figures$events, 60)
  old <- list(
    paper = npp_published_estimate(hazard_ratio = c(trt = 0.5), se = 0.18),
    curve = npp_published_curve(c(0, 100, 200), c(1, 0.45, 0.2), c("0" = 100, "100" = 44))
  )
  model <- npp_from_formula(
    os ~ arm, trial, old, "weibull",
    treatment = "arm", a0 = c(curve = 0, paper = 1)
  )
  draws <- npp_sample_posterior(model, 1000, random_seed = 1)
  # The trial and the paper, weighted by their precisions.
  fit <- survival::survreg(os ~ arm, trial)
  precisions <- c(fit$scale^2 / vcov(fit)[2, 2], 1 / 0.18^2)
  pooled <- weighted.mean(c(-coef(fit)[[2]] / fit$scale, log(0.5)), precisions)
  expect_lt(abs(mean(draws$effect) - pooled), 0.025)
})

test_that("a balance, and each study of a table, go back to Python as they came", {
  trial <- data.frame(sex = rep(c("F", "F", "F", "M"), 10))
  old <- list(a = data.frame(sex = rep(c("F", "M"), 50)), b = trial)
  balance <- npp_balance(trial, old, ~sex)
  # Women weigh three times as much as men: (3 + 1)^2 / (9 + 1) for each pair.
  expect_equal(balance$ess, c(a = 80, b = 40), tolerance = 1e-2)
  expect_equal(balance$weights$a[["1"]] / balance$weights$a[["2"]], 3, tolerance = 1e-2)
  expect_identical(through("f = lambda x: x.ess", x = balance), balance$ess)
  papers <- npp_published_arms(data.frame(id = c(7, 3), n = c(107, 44), events = c(23, 12)), "id")
  expect_identical(as_python_shows(rev(papers)[1]), "{'3': [<published: n 44, events 12>]}")
})

test_that("a value that is put into a formula stays that value", {
  x <- c(22 / 7, -2)
  values <- list(x[1], x[2], stats::quantile(x, c(0.3, 0.6)))
  text <- formula_as_text(bquote(~ c(.(values[[1]]), .(values[[2]])^2, .(values[[3]]))))
  expect_identical(eval(str2lang(text)[[2]]), unname(c(22 / 7, 4, values[[3]])))
  text <- "y ~ ns(`a b`, df = 3) + I(x > 0.1)"
  expect_identical(formula_as_text(stats::as.formula(text)), text)
})

test_that("names that a distribution cannot match are refused", {
  expect_error(npp_dist("Normal", 0, c(high = 100, low = 0.01)), "go by position")
})

test_that("the labels of a plan's function are compared with the history's", {
  old <- data.frame(y = 1:4, sex = haven::labelled(c(1, 2, 1, 2), c(M = 1, F = 2)))
  draw <- function(n) list(sex = haven::labelled(rep_len(1:2, n), c(F = 1, M = 2)))
  plan <- npp_planned(40, covariates = draw)
  expect_error(npp_from_formula(y ~ arm + sex, plan, old, gaussian, "arm"), "is labelled")
})
