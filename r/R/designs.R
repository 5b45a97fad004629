#' Patients yet to come
#'
#' Pass the plan as `data` to [npp_from_formula()]. Times are in the history's unit.
#'
#' @param size The number of patients.
#' @param allocation A ratio, named by arm or else with the control first. `c(0, 1)` is a single
#'   arm.
#' @param covariates A data frame to resample in each trial, by default the history. Or a function
#'   from a count to a data frame, which draws with R's random numbers. Those are seeded for each
#'   trial, and then put back as they were.
#' @param accrual The length of a uniform entry. Or rates in patients for each unit of time: for one
#'   unit after another, or named by the time at which each starts. The last rate goes on.
#' @param follow_up The trial ends so long after the last entry. For counts, it is each patient's
#'   exposure.
#' @param events A survival trial ends at so many events, if that comes first.
#' @param dropout For survival, a hazard. Otherwise the share that is lost by the last visit.
#' @param shuffle Whether the patients of a function enter in random order.
#' @return An `npp_planned`.
#' @examples
#' npp_planned(400, allocation = c(drug = 2, placebo = 1), accrual = c("0" = 10, "6" = 25),
#'             events = 200, covariates = function(n) data.frame(age = rnorm(n, 60, 8)))
#' @export
npp_planned <- function(size, allocation = c(1, 1), covariates = NULL, accrual = NULL,
                        follow_up = NULL, events = NULL, dropout = 0, shuffle = TRUE) {
  make_input("planned", given(), "npp_planned")
}

#' Scenarios for a design
#'
#' A scenario is a named list of true values. Each is a number, a vector of draws or an
#' [npp_dist()]. The draws of [npp_sample_prior()] are a scenario too.
#'
#' `npp_like_history()` puts each parameter at its posterior mean, given the history alone.
#' `npp_restrict()` cuts a scenario whose values vary down to where a design's claim is false, or to
#' where it is true.
#'
#' @param model One that borrows.
#' @param ... True values in place of the history's, and for what it does not show. The treatment's
#'   effect is given as `effect`, or as any one estimand, such as `hazard_ratio = 0.7`.
#' @param control_level The control arm's mean, risk, rate or median, if not the history's.
#' @param drift A shift of the current trial's linear predictor.
#' @param scenario One with draws or distributions.
#' @param to `"null"` or `"alternative"`.
#' @return A scenario.
#' @examples
#' model <- npp_from_formula(cured ~ arm, npp_planned(60), data.frame(cured = rep(0:1, c(70, 30))),
#'                           family = "bernoulli", treatment = "arm", a0 = 0.5)
#' hoped <- npp_like_history(model, risk_difference = 0.2, control_level = 0.3)
#' hoped$effect <- npp_dist("Normal", 0.8, 0.5)
#' npp_restrict(hoped, "alternative")
#' @export
npp_like_history <- function(model, ..., control_level = NULL, drift = 0) {
  arguments <- given()
  # One number may have a name from where it came, as exp(coef(fit)) has.
  vectors <- if (inherits(model, "npp_model")) rownames(model$variables)[!model$variables$is_scalar]
  is_number <- vapply(arguments, is.numeric, NA) & lengths(arguments) == 1
  is_number[names(arguments) %in% vectors] <- FALSE
  arguments[is_number] <- lapply(arguments[is_number], unname)
  invoke("like_history", arguments)
}

#' @rdname npp_like_history
#' @export
npp_restrict <- function(scenario, to) {
  make_input("restrict", given(), "npp_restricted")
}

#' Power, type I error and the like
#'
#' Many trials are analysed under each scenario, with the history as it is.
#'
#' @param model From [npp_from_formula()], usually with [a plan][npp_planned] as its data.
#' @param scenarios A named list of [scenarios][npp_like_history].
#' @param quantity The name of a variable or of an element. A vector makes a claim of each element,
#'   and success means any.
#' @param claim A comparison such as `"< 1"`, whose probability must reach `threshold`. Or criteria
#'   that must all hold, as in `c("> 0" = 0.975, "> 50" = 0.5)`. With looks those may be a list,
#'   with a probability for each analysis.
#' @param threshold By default 0.95. With looks, it may have one for each analysis, and `NA` where
#'   there is no stop.
#' @param success A function from a data frame of posterior draws to `TRUE` or `FALSE`, in place of
#'   `claim` and `threshold`. Or a list with one for each analysis.
#' @param trials How many for each scenario. `method = "exact"` needs none.
#' @param method `"auto"` simulates, and reweights wherever that is sound. `"exact"` sums over all
#'   outcomes, if they are a few counts. `"nuts"` runs NUTS on every trial.
#' @param compare A named list of other discounts or models, which analyse the same trials.
#' @param looks The share of the plan's events, or else of its patients, at each interim analysis.
#' @param futility Stop if the claim's probability is below this number, if this function of the
#'   draws returns `TRUE`, or if all these criteria hold, as in `c("< 40" = 0.9)`. With looks, it
#'   may have one for each analysis, and `NA` where there is no stop.
#' @param simulate For a model with no plan: a function from a list of true values to a named list
#'   of outcomes, which draws with R's random numbers.
#' @param n The patients so far at each analysis, if the model does not show them.
#' @param draws The posterior draws for a rule that is a function, and for NUTS.
#' @param executor A number of processes to share the trials. The table is the same. R's functions
#'   cannot go to them, so `covariates`, the discounts and the rules must have none.
#' @param checkpoint A file that keeps finished trials. The same call resumes from it, with the
#'   file's own seed. It is refused if the design has changed, or the code of your functions, or the
#'   values that they read.
#' @inheritParams npp_report
#' @return A [result][npp_result]. Its `table` has a row for each scenario, `trials` one for each
#'   trial, and `comparison` one for each scenario and compared analysis. A column that ends in
#'   `_mcse` is the Monte Carlo error of the one before it.
#' @examples
#' plan <- npp_planned(90, allocation = c(drug = 2, placebo = 1))
#' model <- npp_from_formula(cured ~ arm, plan, data.frame(cured = rep(0:1, c(70, 30))),
#'                           family = "bernoulli", treatment = "arm", control = "placebo", a0 = 0.5)
#' scenarios <- list(null = npp_like_history(model, effect = 0),
#'                   hoped = npp_like_history(model, effect = 1))
#' result <- npp_operating_characteristics(model, scenarios, quantity = "effect", claim = "> 0",
#'                                         threshold = 0.975, trials = 100)
#' result$table[c("success", "success_mcse")]
#' @export
npp_operating_characteristics <- function(model, scenarios, quantity = NULL, claim = NULL,
                                          threshold = NULL, success = NULL, trials = NULL,
                                          method = "auto", compare = NULL, looks = NULL,
                                          futility = NULL, simulate = NULL, n = NULL,
                                          interval = 0.95, draws = 4000, executor = NULL,
                                          checkpoint = NULL, cross_check = FALSE, name = NULL,
                                          potentials = NULL, random_seed = NULL,
                                          progressbar = interactive()) {
  invoke("operating_characteristics", given())
}

#' The smallest trial that meets its targets, and what borrowing saves and risks
#'
#' @param build A function from a size to a model. With a random a0, give every model the same
#'   [normalizer][npp_normalizer_of].
#' @param sizes The candidates.
#' @param null A [scenario][npp_like_history], or a list of them. The type I error is the worst's.
#' @param alternative A scenario.
#' @param alpha,power The targets.
#' @param threshold By default it is calibrated to `alpha`, at each size.
#' @param spending `"obrien_fleming"`, `"pocock"` or the cumulative errors, by which a threshold is
#'   calibrated for each analysis.
#' @param a0 Candidates for the discount, in place of the model's own.
#' @param compare A named list of other discounts or models. Each gets a row of the `trade_off`, at
#'   its own size.
#' @param drift The two limits of a shift in the current trial's linear predictor, or `FALSE` for
#'   none. A planned model with a history has a wide range by default. Any other model takes a list
#'   of pairs of scenarios, named by their drifts.
#' @param trials The most for each scenario at one size, and the number that confirms the answer.
#' @param method By default, outcomes that are a few counts are summed over, and others simulated.
#' @param looks As for [npp_operating_characteristics()], or a function from the size to that.
#' @param binding If `FALSE`, the type I error is held even if no trial stops for futility.
#' @inheritParams npp_operating_characteristics
#' @return A [result][npp_result] with the `size`, which is `NULL` if no design meets the targets,
#'   its `threshold`, the `conclusion`, a `table` of the search and the `characteristics` of the
#'   design. `trade_off` has each analysis's size and worst type I error, and `by_drift` its curves.
#' @examples
#' registry <- data.frame(cured = rep(0:1, c(70, 30)))
#' build <- function(size) {
#'   npp_from_formula(cured ~ arm, npp_planned(size), registry, family = "bernoulli",
#'                    treatment = "arm", a0 = 0.5)
#' }
#' model <- build(20)
#' npp_find_design(build, c(12, 20), null = npp_like_history(model, risk_difference = 0),
#'                 alternative = npp_like_history(model, risk_difference = 0.55),
#'                 quantity = "risk_difference", claim = "> 0", alpha = 0.05, power = 0.8)
#' @export
npp_find_design <- function(build, sizes, null, alternative, quantity, claim, alpha, power,
                            threshold = NULL, spending = NULL, a0 = NULL, compare = NULL,
                            drift = NULL, trials = 10000, method = "auto", looks = NULL,
                            futility = NULL, binding = TRUE, simulate = NULL, draws = 4000,
                            executor = NULL, checkpoint = NULL, name = NULL, potentials = NULL,
                            random_seed = NULL, progressbar = interactive()) {
  if (is.numeric(drift)) {
    drift <- unname(drift) # two limits, and not pairs of scenarios
  }
  invoke("find_design", given())
}

#' The chance that a trial under way will end in success
#'
#' @param model That of the planned trial, at its final size.
#' @param seen A data frame of the patients so far.
#' @param quantity,claim,threshold,success The rule of the final analysis, as for
#'   [npp_operating_characteristics()].
#' @param trials How many times the trial is completed.
#' @param at_risk Who is still followed, of those with no event or no outcome yet: the name of a
#'   column, a flag for each patient, or `TRUE` for all. A plan with dropout must be told.
#' @inheritParams npp_operating_characteristics
#' @return A [result][npp_result] with the `estimate` and its `stderr`.
#' @examples
#' model <- npp_from_formula(cured ~ arm, npp_planned(60), data.frame(cured = rep(0:1, c(70, 30))),
#'                           family = "bernoulli", treatment = "arm", a0 = 0.5)
#' so_far <- data.frame(arm = rep(0:1, each = 15), cured = rep(c(1, 0, 1, 0), c(4, 11, 8, 7)))
#' npp_predictive_probability(model, so_far, quantity = "effect", claim = "> 0", trials = 100)
#' @export
npp_predictive_probability <- function(model, seen, quantity = NULL, claim = NULL, threshold = NULL,
                                       success = NULL, trials = 10000, simulate = NULL,
                                       at_risk = NULL, draws = 4000, executor = NULL, name = NULL,
                                       potentials = NULL, random_seed = NULL,
                                       progressbar = interactive()) {
  at_risk <- unname(at_risk)
  arguments <- given()
  require_same_labels(arguments)
  invoke("predictive_probability", arguments)
}
