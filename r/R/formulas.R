#' Write a trial's model, and borrow from its history
#'
#' The model has the likelihood, the priors and the estimands. It is not yet fitted: pass it to
#' [npp_report()] or [npp_sample_posterior()], or with a plan as `data`, to a design.
#'
#' A formula reads the columns of the data, and not your workspace: put a value in with [bquote()].
#' Beside R's operators, it may have `Surv()`, `cbind()`, `offset()`, `ns()`, `strata()`,
#' `(1 | site)` and the other functions that the manual of pymc_npp lists. No package need be loaded
#' for those.
#'
#' @param formula Such as `Surv(years, died) ~ arm + ns(age, 3) + (1 | site)`.
#' @param data The trial, as a data frame. For a design, the result of [npp_planned()].
#' @param historical A data frame or a [published summary][npp_published_arms], or a named list of
#'   those. One without the treatment's column is all controls. An unnamed list of published
#'   summaries is one study.
#' @param family `"gaussian"`, `"bernoulli"`, `"binomial"`, `"poisson"`, `"negativebinomial"`,
#'   `"ordinal"`, `"weibull"`, `"lognormal"`, `"piecewise"` or `"mmrm"`. Or R's `gaussian`,
#'   `binomial` or `poisson`, with its usual link. `"ordinal"` takes an ordered factor.
#' @param treatment The name of the column of arms. Its coefficient is `effect`, and the model gets
#'   the family's estimands, such as `risk_difference` or `hazard_ratio`.
#' @param control The control arm. By default it is a factor's first level, or else 0 or `FALSE`.
#' @param separate The parameters of which each study has its own, such as `"Intercept"`, `"sigma"`
#'   or `"baseline"`.
#' @param between `"Intercept"`, `"effect"` or both, which are then normal about a common mean from
#'   study to study: the MAP prior. A named list gives the sd of each, as a number or an
#'   [npp_dist()]. `a0` is then 1 by default.
#' @param priors A named list with an [npp_dist()] for some parameters, or one for all the
#'   coefficients.
#' @param default_priors `"vague"` or `"weakly_informative"`, for the other parameters.
#' @param balance Weights for the historical rows, from [npp_balance()] on the same frames.
#' @param horizon The times at which survival and its restricted mean are wanted.
#' @param by The columns that define subgroups.
#' @param breaks The times between the pieces of a `"piecewise"` hazard.
#' @param effect_breaks The times at which the effect may change, for `"piecewise"`.
#' @param subject,visit The columns that place each row of repeated measures.
#' @param vouch Columns that are right as they stand, though they look suspect and would be refused.
#' @param ... The arguments of [npp_borrow()]. Above all `a0`, the discount: a number, an
#'   [npp_dist()] or one of the [discounts][npp_discounts_robust], or a named vector or list with
#'   one for each history. By default it is uniform from 0 to 1.
#' @return An `npp_model`, whose `variables` are those that can be a `quantity`. It holds its data,
#'   and after [readRDS()] it is built again with the same seed. `reticulate::r_to_py()` gives the
#'   PyMC model.
#' @examples
#' trial <- data.frame(arm = factor(c("placebo", "drug"), c("placebo", "drug")),
#'                     cured = c(12, 41), others = c(38, 59))
#' old <- list(pilot = data.frame(cured = 9, others = 21),
#'             registry = data.frame(cured = 42, others = 108))
#' npp_from_formula(cbind(cured, others) ~ arm, trial, old, family = binomial,
#'                  treatment = "arm", a0 = c(registry = 0.2, pilot = 0.8))
#' @export
npp_from_formula <- function(formula, data, historical = NULL, family, treatment = NULL,
                             control = NULL, separate = NULL, between = NULL, priors = NULL,
                             default_priors = "vague", balance = NULL, by = NULL, horizon = NULL,
                             breaks = NULL, effect_breaks = NULL, subject = NULL, visit = NULL,
                             vouch = NULL, ...) {
  arguments <- given()
  arguments$formula <- with_surv_spelled_out(arguments$formula, frames_among(arguments))
  arguments$family <- family_name(family, arguments$formula)
  if (length(unknown <- intersect(names(arguments), c("weights", "subset", "offset")))) {
    refuse(
      "There is no argument ", quoted(unknown), ". Subset the data frames first, write an offset ",
      "in the formula, and weight a history with npp_balance()."
    )
  }
  require_same_labels(c(arguments, list("covariates()" = some_covariates(data))))
  arguments$control <- control_of(data, historical, treatment, control)
  if (inherits(data, "npp_planned")) {
    arguments$data <- with_arms_as_in(data, historical, treatment)
  }
  make_model("from_formula", arguments)
}

#' @export
print.npp_model <- function(x, ...) {
  arguments <- recipe_of(x)$arguments
  writeLines(paste("A model of pymc_npp", if (!is.null(x$formula)) paste("for", x$formula)))
  for (name in intersect(c("family", "treatment", "control"), names(x))) {
    writeLines(paste0("  ", name, ": ", x[[name]]))
  }
  for (name in intersect(c("data", "historical", "a0"), names(arguments))) {
    writeLines(strwrap(paste0(name, ": ", as_code(arguments[[name]])), indent = 2, exdent = 4))
  }
  variables <- x$variables
  elements <- ifelse(nzchar(variables$elements), paste0("[", variables$elements, "]"), "")
  listed <- toString(paste0(rownames(variables), elements))
  writeLines(strwrap(paste("variables:", listed), indent = 2, exdent = 4))
  invisible(x)
}

#' Weight external patients so that they resemble the trial's
#'
#' The weights come from a logistic regression of being in the trial. It reads the covariates alone,
#' so it can be settled before any outcome is seen.
#'
#' @param current The trial, as a data frame with a row for each patient.
#' @param historical A data frame, or a named list of them. Each is balanced on its own.
#' @param covariates The names of columns, or a formula such as `~ ns(age, 3) + log(nodes)`.
#' @param method `"weights"` for the odds, scaled to sum to their effective size, or `"strata"`.
#' @param total The patients that the strata of each history share. By default, as many as the trial
#'   has.
#' @param subject For data in long form, the column of patients.
#' @inheritParams npp_from_formula
#' @return A [result][npp_result] to pass to [npp_from_formula()], with the `weights`, their sum
#'   `ess`, and a `table` of standardized differences before and after. It holds its data.
#' @examples
#' trial <- data.frame(age = rep(50:69, 3))
#' registry <- data.frame(age = rep(45:69, 4))
#' balance <- npp_balance(trial, registry, ~ age)
#' balance$table
#' @export
npp_balance <- function(current, historical, covariates, method = "weights", total = NULL,
                        subject = NULL, vouch = NULL) {
  arguments <- given()
  require_same_labels(arguments)
  make_shown_input("balance", arguments)
}

#' Borrow from an earlier fit
#'
#' `npp_earlier()` makes a history of posterior draws whose data are gone. `npp_borrow()` gives it
#' to a model that has no history yet. With `a0 = 1`, the posterior is then the prior.
#'
#' @param model From [npp_from_formula()], or a PyMC model written through reticulate.
#' @param historical An `npp_earlier()`, the name of an observed variable, or a named list of those.
#' @param a0 The discount, as for [npp_from_formula()].
#' @param normalizer One that [npp_normalizer_of()] gave for the same history and prior. By default
#'   it is fitted now, if `a0` needs one.
#' @param name The name of a0 in the new model.
#' @param ordered Whether a0 must rise from the first history to the last.
#' @param potentials For a model written in PyMC, `"prior"` or `"current"` by each Potential's name.
#' @param ... For the fit of the normalizer: `random_seed`, `progressbar`, `tolerance`, `max_draws`,
#'   `a0_min` and `method`.
#' @param draws From [npp_sample_posterior()].
#' @param var_names The parameters to borrow. By default, all that the two models share.
#' @return An `npp_model`, or for `npp_earlier()` a history.
#' @examples
#' model_of <- function(cured, others) {
#'   npp_from_formula(cbind(cured, others) ~ 1, data.frame(cured, others), family = "binomial")
#' }
#' last_year <- npp_sample_posterior(model_of(42, 108))
#' npp_borrow(model_of(12, 38), npp_earlier(last_year), a0 = 0.5)
#' @export
npp_borrow <- function(model, historical, a0 = NULL, normalizer = NULL, name = "a0",
                       ordered = FALSE, potentials = NULL, ...) {
  make_model("borrow", given())
}

#' @rdname npp_borrow
#' @export
npp_earlier <- function(draws, var_names = NULL) {
  make_input("earlier", given(), "npp_earlier")
}
