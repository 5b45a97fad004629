#' Draws from the posterior, or from the power prior
#'
#' The draws are resampled from a weighted pool, so they form one chain and have no R-hat. The
#' pool's own checks warn instead. The power prior is what the history says, without the trial.
#'
#' @inheritParams npp_report
#' @param draws How many.
#' @return A data frame with a row for each draw, which the package posterior takes. Each column has
#'   the name by which `quantity` asks for it, and the last are `.chain`, `.iteration` and `.draw`.
#'   Its attribute `pool_ess` is what the draws are worth. For the prior, the attribute
#'   `prior_predictive` is such a frame of new outcomes.
#'
#'   The frame, or some of its rows, serves as a scenario of a design and in [npp_earlier()].
#' @examples
#' trial <- data.frame(arm = 0:1, cured = c(12, 41), others = c(38, 59))
#' registry <- data.frame(cured = 42, others = 108)
#' model <- npp_from_formula(cbind(cured, others) ~ arm, trial, registry,
#'                           family = "binomial", treatment = "arm", a0 = 0.5)
#' draws <- npp_sample_posterior(model)
#' quantile(draws$risk_difference, c(0.025, 0.5, 0.975))
#' summary(plogis(npp_sample_prior(model, 200)$Intercept))
#' @export
npp_sample_posterior <- function(model, draws = 4000, name = NULL, potentials = NULL,
                                 max_draws = NULL, random_seed = NULL,
                                 progressbar = interactive()) {
  invoke("sample_posterior", given(), "groups")[["posterior"]]
}

#' @rdname npp_sample_posterior
#' @export
npp_sample_prior <- function(model, draws = 1000, name = NULL, potentials = NULL, max_draws = NULL,
                             random_seed = NULL, progressbar = interactive()) {
  groups <- invoke("sample_prior", given(), "groups")
  structure(groups[["prior"]], prior_predictive = groups[["prior_predictive"]])
}

# The layout says which columns are one variable, when the draws go back to Python.
#' @export
`[.npp_draws` <- function(x, ...) {
  part <- NextMethod()
  if (!is.data.frame(part)) {
    return(part)
  }
  structure(part, layout = attr(x, "layout"), pool_ess = attr(x, "pool_ess"))
}

draws_of_variables <- function(draws) {
  as.data.frame(draws)[setdiff(names(draws), c(".chain", ".iteration", ".draw"))]
}

#' @export
coef.npp_draws <- function(object, ...) {
  vapply(draws_of_variables(object), stats::median, 0)
}

#' @export
summary.npp_draws <- function(object, ...) {
  summary(draws_of_variables(object), ...)
}

# A data frame's own plot would pair every column with every other.
#' @export
plot.npp_draws <- function(x, y = utils::head(names(draws_of_variables(x)), 12), ...) {
  if (length(unknown <- setdiff(y, names(x)))) {
    refuse("The draws have no ", quoted(unknown), ". Choose from: ", quoted(names(x)), ".")
  }
  withr::local_par(mfrow = grDevices::n2mfrow(length(y)), mar = c(2.5, 2.5, 2, 0.5))
  for (name in y) {
    graphics::hist(x[[name]], 40, freq = FALSE, main = name, xlab = NULL, ylab = NULL, ...)
  }
  invisible(x)
}
