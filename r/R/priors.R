#' A distribution, as a prior
#'
#' It serves in `priors`, as `a0`, in `between`, and as a true value that varies in a scenario.
#'
#' @param distribution PyMC's name for it, such as `"Normal"`, `"HalfNormal"`, `"StudentT"`,
#'   `"LogNormal"`, `"Gamma"` or `"Beta"`.
#' @param ... Its parameters, in PyMC's order or by PyMC's names. A normal has `mu` and `sigma`, its
#'   sd. A gamma has `alpha` and `beta`, its shape and its rate. `shape` is the length of a vector.
#' @return An `npp_dist`.
#' @examples
#' npp_dist("Beta", 1, 4)
#' list(effect = npp_dist("StudentT", nu = 3, sigma = 2.5))
#' @export
npp_dist <- function(distribution, ...) {
  for (value in list(...)) {
    if (length(value) > 1 && length(c(names(value), unlist(dimnames(value))))) {
      refuse(
        "The parameters of a distribution go by position, so their names cannot be matched. Give ",
        "them with no names, in the order that print(model) shows. For a0, give a named list of ",
        "distributions."
      )
    }
  }
  values <- lapply(list(...), function(value) if (is.atomic(value)) unname(value) else value)
  is_named <- nzchar(names(values) %||% character(length(values)))
  arguments <- list(distribution = distribution, parameters = unname(values[!is_named]))
  arguments <- c(arguments, values[is_named])
  make_input("dist", arguments, "npp_dist")
}

#' Discounts that let go of a history in conflict
#'
#' Pass one as `a0` to [npp_from_formula()], or in a design's `compare`.
#'
#' `npp_discounts_robust()` is the robust mixture, as an a0 that takes one of two values.
#' `npp_discounts_empirical_bayes()` is the fixed a0 at which the current data are most likely.
#' `npp_discounts_by_conflict()` finds a fixed a0 from the p-value of the report's conflict check.
#'
#' @param weight The prior probability that a history has the discount `informative`. RBesT's
#'   `robustify()` weighs the vague part instead: its 0.2 is 0.8 here.
#' @param informative A number, or an [npp_dist()].
#' @param vague The discount otherwise. One over the history's size is worth one patient.
#' @param function. A function from a p-value to an a0.
#' @return An `npp_discount`.
#' @examples
#' npp_discounts_robust(0.8)
#' npp_discounts_empirical_bayes()
#' npp_discounts_by_conflict(function(p) p > 0.1)
#' @export
npp_discounts_robust <- function(weight, informative = 1, vague = 0) {
  make_input("discounts.robust", given(), "npp_discount")
}

#' @rdname npp_discounts_robust
#' @export
npp_discounts_empirical_bayes <- function() {
  make_input("discounts.empirical_bayes", list(), "npp_discount")
}

#' @rdname npp_discounts_robust
#' @export
npp_discounts_by_conflict <- function(function.) { # nolint: object_name_linter.
  make_input("discounts.by_conflict", list("function" = function.), "npp_discount")
}

#' The power prior of one quantity, as a mixture that a protocol can state
#'
#' @inheritParams npp_report
#' @param family `"beta"`, `"normal"` or `"gamma"`. By default it follows from the quantity's range.
#' @param max_components The mixture has the fewest that fit.
#' @param sd One patient's sd, which the sample size of a normal mixture needs.
#' @param exposure One patient's exposure, which the sample size of a gamma mixture needs.
#' @return A [result][npp_result] with the `components`, their `distance` from the power prior, the
#'   sample size `ess` where it is defined, and as `rbest` the call that makes it in RBesT.
#' @examples
#' model <- npp_from_formula(cbind(cured, others) ~ 1, data.frame(cured = 12, others = 38),
#'                           data.frame(cured = 42, others = 108), family = "binomial", a0 = 0.5)
#' npp_approximate_prior(model, function(draws) plogis(draws$Intercept), family = "beta")
#' @export
npp_approximate_prior <- function(model, quantity, family = NULL, max_components = 4, sd = NULL,
                                  exposure = NULL, name = NULL, potentials = NULL,
                                  max_draws = NULL, random_seed = NULL,
                                  progressbar = interactive()) {
  invoke("approximate_prior", given())
}

#' The normalizing function of a random a0
#'
#' A random a0 needs a function C(a0), which is fitted with the model. Pass it as `normalizer` to a
#' model with the same history and prior, as in a design's `build`, so that it is fitted only once.
#' [npp_save()] writes it to a file that every later release opens, with `npp_normalizer_load()`.
#' `npp_normalizer_export()` writes log C for other software.
#'
#' @inheritParams npp_report
#' @param name Which a0, if a model written in PyMC has several.
#' @param path That of a saved normalizer.
#' @param normalizer From `npp_normalizer_of()` or `npp_normalizer_load()`.
#' @param language `"stan"`, `"jags"` or `"csv"`.
#' @return A [result][npp_result] with the record of the fit, or for `npp_normalizer_export()` text.
#' @examples
#' model <- npp_from_formula(cbind(cured, others) ~ 1, data.frame(cured = 12, others = 38),
#'                           data.frame(cured = 42, others = 108), family = "binomial")
#' path <- npp_save(npp_normalizer_of(model), tempfile(fileext = ".json"))
#' normalizer <- npp_normalizer_load(path)
#' cat(npp_normalizer_export(normalizer, "jags"))
#' @export
npp_normalizer_of <- function(model, name = NULL) {
  invoke("normalizer_of", given())
}

#' @rdname npp_normalizer_of
#' @export
npp_normalizer_load <- function(path) {
  invoke("Normalizer.load", list(path = path.expand(path)))
}

#' @rdname npp_normalizer_of
#' @export
npp_normalizer_export <- function(normalizer, language) {
  require_class(normalizer, "npp_normalizer", "npp_normalizer_of()")
  invoke("method", list(value = normalizer, name = "export", language = language))
}
