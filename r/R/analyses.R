#' Analyse a trial: how much was borrowed, and whether the conclusion hangs on it
#'
#' @param model From [npp_from_formula()] or [npp_borrow()].
#' @param quantity The name of one of the model's `variables`, or of an element such as
#'   `"risk_difference[high dose]"`. Or a function from a data frame of draws to one number for each
#'   row, which must treat each row alone.
#' @param claim A comparison such as `"< 1"`, or a function from the quantity's values to `TRUE` and
#'   `FALSE`. Or criteria that must all hold, as probabilities named by their comparisons:
#'   `c("< 1" = 0.975, "< 0.8" = 0.5)`.
#' @param threshold The probability that a single claim must reach, by default 0.95.
#' @param interval The mass of the equal-tailed interval.
#' @param n The current patients who inform the quantity. By default they are counted.
#' @param n0 The same for the history, or by name for each.
#' @param title For the page that [npp_save()] writes.
#' @param cross_check Whether plain PyMC is to confirm the figures too.
#' @param precision Draw until the error of each mean is this share of its posterior sd.
#' @param name,potentials For a model written in PyMC: which a0 is meant, and `"prior"` or
#'   `"current"` by the name of each Potential that has no role yet.
#' @param max_draws The budget of weighted draws behind the answer, if not Python's default.
#' @param random_seed A whole number. By default one is drawn from R's random numbers, so that
#'   [set.seed()] fixes the result.
#' @param progressbar Whether to show progress.
#' @return A [result][npp_result]. `estimates` has the quantity under the prior, with no borrowing,
#'   with borrowing and with pooling. `conclusion` says it in words. `tables` has the arms, the
#'   coefficients and the subgroups, among others. There are also `a0`, `borrowed_size`, `conflict`,
#'   `sensitivity` and `problems`: [names()] lists them all.
#' @examples
#' trial <- data.frame(arm = 0:1, cured = c(12, 41), others = c(38, 59))
#' registry <- data.frame(cured = 42, others = 108)
#' model <- npp_from_formula(cbind(cured, others) ~ arm, trial, registry,
#'                           family = "binomial", treatment = "arm", a0 = 0.5)
#' npp_report(model, "risk_difference", claim = "> 0", threshold = 0.975)
#' @export
npp_report <- function(model, quantity, claim = NULL, threshold = NULL, interval = 0.95, n = NULL,
                       n0 = NULL, title = NULL, cross_check = FALSE, precision = NULL, name = NULL,
                       potentials = NULL, max_draws = NULL, random_seed = NULL,
                       progressbar = interactive()) {
  invoke("report", given())
}

#' The posterior at every fixed a0, or under a hidden bias
#'
#' @inheritParams npp_report
#' @param values Those of `over` for the table. For a0 they are by default 25 from 0 to 1.
#' @param a0 Another name for `values`. Over a bias, it gives the fixed a0 of the `surface`.
#' @param source The name of one history, whose a0 alone moves. By default all move together.
#' @param over `"a0"`; `"weight"`, that of a robust mixture; or a setting of the model, such as
#'   `"bias"` or `"effect_bias"`.
#' @return A [result][npp_result] with the `table`, and with a claim the `tipping_points`.
#' @examples
#' trial <- data.frame(arm = 0:1, cured = c(12, 41), others = c(38, 59))
#' registry <- data.frame(cured = 50, others = 100)
#' model <- npp_from_formula(cbind(cured, others) ~ arm, trial, registry,
#'                           family = "binomial", treatment = "arm", a0 = 0.5)
#' npp_sensitivity(model, "risk_difference", values = 0:2 / 2, claim = "> 0", threshold = 0.975)
#' @export
npp_sensitivity <- function(model, quantity, a0 = NULL, values = NULL, claim = NULL,
                            threshold = NULL, interval = 0.95, source = NULL, over = "a0",
                            precision = NULL, name = NULL, potentials = NULL, max_draws = NULL,
                            random_seed = NULL, progressbar = interactive()) {
  values <- unname(values)
  invoke("sensitivity", given())
}

#' The log marginal likelihood of the current data, given the history
#'
#' Two results subtract, to give a log Bayes factor with its error.
#'
#' @inheritParams npp_report
#' @return A [result][npp_result] with the `estimate` and its `stderr`.
#' @examples
#' evidence <- function(a0) {
#'   trial <- data.frame(cured = 12, others = 38)
#'   registry <- data.frame(cured = 42, others = 108)
#'   model <- npp_from_formula(cbind(cured, others) ~ 1, trial, registry, "binomial", a0 = a0)
#'   npp_log_marginal_likelihood(model)
#' }
#' evidence(1) - evidence(0.1)
#' @export
npp_log_marginal_likelihood <- function(model, name = NULL, potentials = NULL, max_draws = NULL,
                                        random_seed = NULL, progressbar = interactive()) {
  invoke("log_marginal_likelihood", given())
}

#' @export
`-.npp_estimate` <- function(e1, e2) {
  require_class(e1, "npp_estimate", "npp_log_marginal_likelihood()")
  require_class(e2, "npp_estimate", "npp_log_marginal_likelihood()")
  invoke("method", list(value = e1, name = "__sub__", other = e2))
}

#' Have plain PyMC confirm the numbers
#'
#' It finds log C and the posterior again, with none of pymc_npp's estimators.
#'
#' @inheritParams npp_report
#' @param executor A number of processes to share the work. By default R's own does it.
#' @return A [result][npp_result] with a `table` of checks, and whether all `passed`.
#' @examples
#' model <- npp_from_formula(cbind(cured, others) ~ 1, data.frame(cured = 12, others = 38),
#'                           data.frame(cured = 42, others = 108), family = "binomial", a0 = 0.5)
#' npp_cross_check(model, random_seed = 1)
#' @export
npp_cross_check <- function(model, executor = NULL, name = NULL, potentials = NULL,
                            max_draws = NULL, random_seed = NULL, progressbar = interactive()) {
  invoke("cross_check", given())
}
