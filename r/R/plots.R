#' Plots
#'
#' Each is drawn on R's current device, as an image that fits the figure region. For vector
#' graphics, pass what it returns to [npp_save()], with a path that ends in `.pdf` or `.svg`.
#'
#' `plot(x)` draws a result's main plot. `plot(x, "sensitivity")` is `npp_plots_sensitivity(x)`, and
#' so on, with any further arguments. It takes the name of one of a report's `pictures` too.
#'
#' | Plot | Of | Shows |
#' |---|---|---|
#' | `forest` | A report | No borrowing, borrowing and pooling |
#' | `picture` | A report | One of its `pictures`, such as `"survival"` or `"subgroups"` |
#' | `discount` | A report | The prior and the posterior of a0 |
#' | `sensitivity` | A report, or a sensitivity | The quantity and the claim, against the setting |
#' | `balance` | A balance | The standardized differences, and the overlap |
#' | `approximate_prior` | Such a prior | The mixture over the power prior |
#' | `normalizer` | One normalizer, or a list | log C and its error |
#' | `operating_characteristics` | Those, or their table | One column against another |
#' | `comparison` | Operating characteristics | Type I error and power, for each analysis |
#' | `design_search` | A search | Power and type I error at each size |
#' | `trade_off` | A search | Type I error and power against drift, for each analysis |
#'
#' @param report,result,prior,found,fits,table The result to draw, as in the table.
#' @param x,y The names of the columns on the two axes. For `plot()`, the result and the name of the
#'   plot.
#' @param name One of `names(report$pictures)`.
#' @param by The name of a column that tells several lines apart.
#' @param a0 The values at which to draw.
#' @param ... For that plot.
#' @return Invisibly, an `npp_plot` for [npp_save()].
#' @examples
#' npp_plots_balance(npp_balance(data.frame(age = 41:90), data.frame(age = 36:85), ~ age))
#'
#' registry <- data.frame(cured = rep(0:1, c(70, 30)))
#' model <- npp_from_formula(cured ~ 1, data.frame(cured = rep(0:1, c(38, 12))), registry, binomial)
#' report <- npp_report(model, "Intercept", claim = "< -0.5")
#' npp_plots_forest(report)
#' npp_plots_discount(report)
#' npp_plots_sensitivity(report)
#' npp_plots_picture(report, "hidden bias")
#' npp_plots_normalizer(npp_normalizer_of(model))
#' npp_plots_approximate_prior(npp_approximate_prior(model, "Intercept", max_components = 2))
#' npp_save(plot(report), tempfile(fileext = ".pdf"))
#'
#' build <- function(size) {
#'   npp_from_formula(cured ~ arm, npp_planned(size), registry, binomial, "arm", a0 = 0.5)
#' }
#' both <- list(null = c(Intercept = -0.85, effect = 0), hoped = c(Intercept = -0.85, effect = 2.5))
#' found <- npp_find_design(build, 16, both$null, both$hoped, "effect", "> 0", 0.05, 0.7)
#' npp_plots_design_search(found)
#' npp_plots_trade_off(found)
#' result <- npp_operating_characteristics(build(16), both, "effect", "> 0", method = "exact",
#'                                         compare = list(pooled = 1))
#' npp_plots_operating_characteristics(result, "true_effect")
#' npp_plots_comparison(result, "true_Intercept")
#' @name npp_plots
NULL

draw <- function(name, arguments) {
  picture <- with_recipe(list(), "npp_plot", paste0("plots.", name), arguments)
  print(picture)
}

#' @export
print.npp_plot <- function(x, ...) {
  # Twice the device's own pixels, for sharp text on a dense screen.
  pixels <- 2 * grDevices::dev.size("px")[1]
  image <- png::readPNG(invoke("png", list(plot = x, pixels = pixels), "raw"), native = TRUE)
  withr::local_par(mar = c(0, 0, 0, 0))
  graphics::plot.new()
  graphics::plot.window(c(0, ncol(image)), c(0, nrow(image)), asp = 1, xaxs = "i", yaxs = "i")
  graphics::rasterImage(image, 0, 0, ncol(image), nrow(image))
  invisible(x)
}

main_plot <- function(x) {
  switch(class(x)[1],
    npp_report = "forest",
    npp_operating_characteristics = {
      if (is.null(x$comparison)) "operating_characteristics" else "comparison"
    },
    npp_found_design = if (is.null(x$by_drift)) "design_search" else "trade_off",
    sub("^npp_", "", class(x)[1])
  )
}

#' @rdname npp_plots
#' @export
plot.npp_result <- function(x, y = NULL, ...) {
  if (isTRUE(y %in% names(x[["pictures"]]))) {
    return(npp_plots_picture(x, y, ...))
  }
  plots <- grep("^npp_plots_", getNamespaceExports("pymcnpp"), value = TRUE)
  name <- paste0("npp_plots_", y %||% main_plot(x))
  if (is.null(y) && !name %in% plots) {
    refuse("An ", class(x)[1], " has no plot. Print it, or see help(npp_plots).")
  }
  if (!isTRUE(name %in% plots)) {
    choices <- c(names(x[["pictures"]]), sort(sub("npp_plots_", "", plots)))
    refuse("There is no such plot. Choose from: ", toString(sQuote(choices, FALSE)), ".")
  }
  getExportedValue("pymcnpp", name)(x, ...)
}

#' @rdname npp_plots
#' @export
npp_plots_forest <- function(report) draw("forest", given())

#' @rdname npp_plots
#' @export
npp_plots_picture <- function(report, name) draw("picture", given())

#' @rdname npp_plots
#' @export
npp_plots_discount <- function(report) draw("discount", given())

#' @rdname npp_plots
#' @export
npp_plots_sensitivity <- function(result) draw("sensitivity", given())

#' @rdname npp_plots
#' @export
npp_plots_balance <- function(result) draw("balance", given())

#' @rdname npp_plots
#' @export
npp_plots_approximate_prior <- function(prior) draw("approximate_prior", given())

#' @rdname npp_plots
#' @export
npp_plots_normalizer <- function(fits, a0 = NULL) draw("normalizer", given())

#' @rdname npp_plots
#' @export
npp_plots_operating_characteristics <- function(table, x = NULL, # nolint: object_length_linter.
                                                y = "success", by = NULL) {
  arguments <- given()
  arguments$x <- x %||% varying_truth(if (is.data.frame(table)) table else table$table)
  draw("operating_characteristics", arguments)
}

# The true value that tells the most scenarios apart.
varying_truth <- function(table) {
  truths <- table[grepl("^true_", names(table)) & !grepl("_mcse$|_given_", names(table))]
  if (!length(truths)) {
    refuse("The table has no true values. Name the column for the horizontal axis as x.")
  }
  names(which.max(lengths(lapply(truths, unique))))
}

#' @rdname npp_plots
#' @export
npp_plots_comparison <- function(result, x = NULL) draw("comparison", given())

#' @rdname npp_plots
#' @export
npp_plots_design_search <- function(found) draw("design_search", given())

#' @rdname npp_plots
#' @export
npp_plots_trade_off <- function(found) draw("trade_off", given())
