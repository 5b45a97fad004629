#' A paper's table of results by arm, as a history
#'
#' @param table A data frame with a row for each arm: `n` with `mean` and `sd`, or with `events`, or
#'   for a constant rate `events` and `exposure`. The trial's treatment column names the arm, and
#'   without it all are controls. A covariate's column holds its mean, or for a 0/1 covariate its
#'   share. Name the share of a level as `sex[F]`, and any other mean as the formula would.
#' @param study The name of the column that tells several studies apart.
#' @return A history for [npp_from_formula()], or with `study` a named list of them. Join that to
#'   other histories with `c(papers, list(registry = registry))`.
#' @family published histories
#' @examples
#' papers <- data.frame(trial = c("Alpha", "Beta"), n = c(107, 44), events = c(23, 12))
#' npp_published_arms(papers, study = "trial")
#' @export
npp_published_arms <- function(table, study = NULL) {
  arguments <- given()
  if (is.data.frame(table)) {
    usable_columns(table, "table", c("n", "mean", "sd", "events", "exposure"))
  }
  made <- invoke("published.arms", arguments, "fields")
  as_study <- function(arms, entry = NULL) {
    attr(arms, "shown") <- vapply(arms, attr, "", "shown")
    with_recipe(arms, "npp_published_arms", "published.arms", arguments, entry)
  }
  if (is.null(study)) as_study(made) else Map(as_study, made, seq_along(made))
}

#' A paper's estimate of the treatment's effect, as a history
#'
#' It informs the effect alone.
#'
#' @param ... The estimate of treated against control, under one of the names `effect`, which is on
#'   the link scale, `mean_difference`, `odds_ratio`, `rate_ratio` and `hazard_ratio`.
#' @param interval Its confidence interval, on its own scale.
#' @param se Or its standard error, on the link scale: for a ratio, that of its log.
#' @param level That of the interval.
#' @param n Its patients, in both arms together.
#' @param arm The treated arm, if the trial has several.
#' @return A history for [npp_from_formula()].
#' @family published histories
#' @examples
#' npp_published_estimate(hazard_ratio = 0.72, interval = c(0.58, 0.89), n = 640)
#' @export
npp_published_estimate <- function(..., interval = NULL, se = NULL, level = 0.95, n = NULL,
                                   arm = NULL) {
  make_shown_input("published.estimate", given())
}

#' A digitized Kaplan-Meier curve, as a history
#'
#' @param times,survival The points of one arm's curve, as shares or percentages. Times are in the
#'   trial's unit.
#' @param at_risk The numbers at risk, named by their times from 0. A single number is that at 0.
#' @param events How many there were in all, if the paper says.
#' @param means The arm's mean covariates, by name.
#' @param arm By default it is the control.
#' @return A history for [npp_from_formula()], with the rebuilt `patients`, and the largest
#'   `distance` of their curve from the given one.
#' @family published histories
#' @examples
#' curve <- npp_published_curve(c(0, 6, 12, 18, 24), c(100, 78, 61, 49, 40),
#'                              at_risk = c("0" = 200, "12" = 110, "24" = 52), means = c(age = 58))
#' head(curve$patients)
#' @export
npp_published_curve <- function(times, survival, at_risk, events = NULL, means = NULL, arm = NULL) {
  times <- unname(times)
  survival <- unname(survival)
  make_shown_input("published.curve", given())
}
