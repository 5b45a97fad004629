#' Show, tabulate and keep a result
#'
#' A result is a plain list with a class. It has each table, figure and text of Python's result
#' under the same name, so `names()` lists them. A figure that the draws cannot support is `NA`, and
#' a table that does not apply is `NULL`. Rows that have one label have it as their name, and rows
#' with several have them as their first columns.
#'
#' It survives [saveRDS()]. Its tables and text then need no Python, and open in every later
#' release. Its plots and its page are made by Python, and need the same minor versions of pymc_npp
#' and of Python. So for the record, save the page too.
#'
#' @param x,object A result.
#' @param path Where to write. A report or a design becomes one HTML file, and a normalizer a JSON
#'   file. A [plot][npp_plots] takes its format from the end of the path.
#' @param title For a page.
#' @param row.names,optional As for [as.data.frame()].
#' @param ... Not used.
#' @return `summary()` prints all that there is to say, where `print()` of a report gives only its
#'   conclusion and estimates. `as.data.frame()` gives the main table. `coef()` gives the
#'   posterior means of a report's coefficients. `npp_save()` returns the path, invisibly.
#' @examples
#' model <- npp_from_formula(cbind(cured, others) ~ 1, data.frame(cured = 12, others = 38),
#'                           data.frame(cured = 42, others = 108), family = "binomial", a0 = 0.5)
#' report <- npp_report(model, "Intercept")
#' summary(report)
#' coef(report)
#' as.data.frame(report)
#' npp_save(report, tempfile(fileext = ".html"))
#' @name npp_result
NULL

#' @rdname npp_result
#' @export
npp_save <- function(x, path, title = NULL) {
  path <- path.expand(path)
  if (inherits(x, "npp_plot")) {
    invoke("save_plot", list(plot = x, path = path))
  } else if (isTRUE(attr(x, "can_save"))) {
    invoke("method", c(list(value = x, name = "save", path = path), title = title))
  } else {
    refuse("npp_save() takes a report, a design, a normalizer or a plot. Use saveRDS().")
  }
  invisible(path)
}

require_class <- function(x, class, maker) {
  if (!inherits(x, class)) {
    refuse("This takes the result of ", maker, ", and not ", quoted(class(x)[1]), ".")
  }
}

#' @rdname npp_result
#' @export
print.npp_result <- function(x, ...) {
  writeLines(attr(x, "shown"))
  invisible(x)
}

#' @export
print.npp_report <- function(x, ...) {
  asked <- x$sensitivity
  writeLines(c(x$title, strwrap(x$conclusion), ""))
  writeLines(paste0(asked$quantity, ", with ", 100 * asked$interval, "% intervals:"))
  figures <- as.matrix(x$estimates[c(asked$point_estimate, "lower", "upper")])
  shown <- formatC(figures, digits = digits_for(figures["borrowing", ]), format = "g", flag = "#")
  shown[figures %in% Inf & startsWith(asked$quantity, "median")] <- "not reached"
  shown <- as.data.frame(shown)
  for (criterion in asked$criteria) {
    shown[[paste0("P(", criterion$claim, ")")]] <- as_chances(x$estimates[[criterion$column]])
  }
  print(shown)
  writeLines(c(strwrap(sprintf("Warning: %s", x$problems)), "", "summary() has the rest."))
  invisible(x)
}

# Enough to tell the ends of an interval apart, however far from 0 it lies.
digits_for <- function(figures) {
  more <- floor(log10(max(abs(figures)) / diff(range(figures))))
  3 + if (is.finite(more)) max(more, 0) else 0
}

as_chances <- function(chances) {
  texts <- sprintf("%.4f", chances)
  texts[texts == "1.0000"] <- "> 0.9999"
  texts[texts == "0.0000"] <- "< 0.0001"
  texts
}

#' @rdname npp_result
#' @export
summary.npp_result <- function(object, ...) {
  structure(
    c(unclass(object), list(text = attr(object, "shown"))),
    class = "summary.npp_result"
  )
}

#' @export
print.summary.npp_result <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

# The first of these that a result has is its main table.
main_tables <- c("estimates", "trade_off", "table", "components", "patients", "terms")

#' @rdname npp_result
#' @export
as.data.frame.npp_result <- function(x, row.names = NULL, # nolint: object_name_linter.
                                     optional = FALSE, ...) {
  tables <- Filter(is.data.frame, unclass(x)[main_tables])
  is_figure <- function(field) is.atomic(field) && length(field) == 1
  table <- if (length(tables)) tables[[1]] else list2DF(Filter(is_figure, c(unclass(x), x$figures)))
  as.data.frame(table, row.names = row.names)
}

#' @rdname npp_result
#' @export
coef.npp_result <- function(object, ...) {
  if (inherits(object, "npp_estimate")) {
    return(c(estimate = object$estimate))
  }
  require_class(object, "npp_report", "npp_report()")
  table <- object$tables[["coefficients"]] %||% object$parameters
  stats::setNames(table$mean, table[["parameter"]] %||% rownames(table))
}

#' @export
coef.npp_model <- function(object, ...) {
  refuse("A model is not yet fitted. Take coef() of npp_report() or of npp_sample_posterior().")
}

#' @export
plot.npp_model <- function(x, ...) {
  refuse("A model is not yet fitted. Take plot() of npp_report() or of npp_sample_posterior().")
}

#' @export
summary.npp_model <- function(object, ...) {
  object
}

#' @export
print.npp_input <- function(x, ...) {
  writeLines(attr(x, "shown") %||% strwrap(as_code(x), exdent = 2))
  invisible(x)
}

# As the user would write it, but for data.
as_code <- function(x) {
  if (is.data.frame(x)) {
    return(paste0("<", nrow(x), if (nrow(x) == 1) " row>" else " rows>"))
  }
  if (!is.null(attr(x, "shown"))) {
    return(toString(attr(x, "shown"), width = 100))
  }
  if (!is.list(x)) {
    return(toString(gsub("\\s+", " ", deparse1(x)), width = 100))
  }
  verb <- "list"
  if (inherits(x, "npp_input")) {
    verb <- paste0("npp_", sub(".", "_", recipe_of(x)$verb, fixed = TRUE))
    x <- unclass(x)
  }
  if (verb == "npp_dist") {
    x <- c(x$distribution, x$parameters, x[-(1:2)])
  }
  labels <- names(x) %||% character(length(x))
  entries <- paste0(labels, ifelse(nzchar(labels), " = ", ""), vapply(x, as_code, ""))
  paste0(verb, "(", toString(entries), ")")
}
