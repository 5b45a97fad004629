# Call a Python function as a verb is called. It sees pymc_npp as npp, and pandas as pd.
through <- function(code, ..., read = NULL) {
  bridge()
  scope <- c(
    "import numpy as np, pandas as pd, pymc_npp as npp, pymcnpp_bridge.verbs",
    "from collections.abc import *", code, "pymcnpp_bridge.verbs._OWN['f'] = f"
  )
  reticulate::py_run_string(paste(scope, collapse = "\n"))
  invoke("f", c(list(...), if (!is.null(read)) list(by = read)))
}

as_python_shows <- function(x) through("f = lambda x: repr(x)", x = x)

there_and_back <- function(x, read = NULL) through("f = lambda x, by=0: x", x = x, read = read)

# One row for each patient.
patients <- function(cured, others, ...) {
  data.frame(cured = rep(c(1, 0), c(cured, others)), ...)
}

two_arms <- function(levels = c("placebo", "drug")) {
  trial <- rbind(patients(12, 38, arm = "placebo"), patients(55, 45, arm = "drug"))
  trial$arm <- factor(trial$arm, levels)
  trial
}

binary_model <- function(data, historical = patients(42, 108), a0 = 0.5, ...) {
  npp_from_formula(cured ~ arm, data, historical, binomial, treatment = "arm", a0 = a0, ...)
}

# These are slow to make, so they are made once, and only if a test asks.
delayedAssign("model", binary_model(two_arms()))
delayedAssign("report", npp_report(model, "risk_difference", claim = "> 0", random_seed = 1))
delayedAssign("design", {
  plan <- npp_planned(90, c(drug = 2, placebo = 1), accrual = c("0" = 10, "6" = 30), follow_up = 1)
  binary_model(plan, control = "placebo")
})
scenarios <- list(hoped = c(Intercept = qlogis(0.25), effect = qlogis(0.7) - qlogis(0.25)))

characteristics <- function(model = design, ..., trials = 50) {
  npp_operating_characteristics(model, scenarios, quantity = "effect", trials = trials, ...)
}

# The posterior mean and sd of a risk, by quadrature, under a Normal(0, 10) prior for its logit.
risk_by_quadrature <- function(cured, others) {
  logit <- seq(-6, 6, length.out = 4001)
  risk <- plogis(logit)
  heights <- cured * log(risk) + others * log(1 - risk) + dnorm(logit, 0, 10, log = TRUE)
  weights <- proportions(exp(heights - max(heights)))
  mean <- sum(weights * risk)
  c(mean = mean, sd = sqrt(sum(weights * (risk - mean)^2)))
}

expect_risk <- function(draws, cured, others) {
  truth <- risk_by_quadrature(cured, others)
  error <- truth[["sd"]] * sqrt(1 / nrow(draws) + 1 / attr(draws, "pool_ess"))
  testthat::expect_lt(abs(mean(plogis(draws$Intercept)) - truth[["mean"]]), 4 * error)
}

# Run a function in a new R, and return its value with what it printed.
in_new_session <- function(f, ..., variables = character()) {
  files <- withr::local_tempfile(fileext = c(".rds", ".txt"))
  environment(f) <- globalenv()
  saveRDS(list(f, list(...)), files[1])
  code <- "p <- commandArgs(TRUE); x <- readRDS(p); saveRDS(do.call(x[[1]], x[[2]]), p)"
  withr::local_envvar(c(variables, R_TESTS = ""))
  status <- system2(
    file.path(R.home("bin"), "Rscript"), shQuote(c("-e", code, files[1])),
    stdout = files[2], stderr = files[2], timeout = 300
  )
  printed <- paste(readLines(files[2]), collapse = "\n")
  if (status != 0) stop(printed)
  list(value = readRDS(files[1]), printed = printed)
}
