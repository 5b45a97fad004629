#' Normalized power priors for clinical trials
#'
#' Each function is a verb of the Python package pymc_npp, with `npp_` before its name and the same
#' arguments. All the statistics are done there, and its manual has the methods.
#'
#' @section The job:
#' * Write a model: [npp_from_formula()], with [npp_published_arms()] and its kin,
#'   [npp_balance()], [npp_discounts_robust()] and its kin, and [npp_dist()].
#' * Design a trial: [npp_planned()], [npp_like_history()], [npp_operating_characteristics()],
#'   [npp_find_design()], [npp_approximate_prior()] and [npp_predictive_probability()].
#' * Analyse it: [npp_report()], [npp_sensitivity()] and [npp_sample_posterior()].
#' * Show and keep [results][npp_result], and [their plots][npp_plots].
#' * See what is installed: [npp_status()].
#'
#' @section R's habits:
#' * Names count. `c(drug = 2, placebo = 1)` means the same in either order.
#' * `NA` is missing, in every type of column. A column with value labels counts as its values.
#' * [set.seed()] fixes every result, unless the call has a `random_seed` of its own.
#' * Errors have the class `npp_error`, and warnings `npp_warning`. A doubt about accuracy is also
#'   an `npp_accuracy_warning`.
#' * An interrupt stops a call. A design then says how to resume it.
#'
#' @keywords internal
"_PACKAGE"

# The state of the session: the Python half once it is loaded, and what the user's functions have
# signalled during the call in progress.
the <- new.env()

oldest_python <- "3.11"

# pymc_npp is in no registry, where its name might be a stranger's. So an installation from a clone
# takes a copy of its source along. This runs then, in the package's folder, and not on loading.
local({
  installed <- Sys.getenv("R_PACKAGE_DIR")
  parts <- file.path("..", c("pymc_npp", "pyproject.toml", "README.md", "LICENSE"))
  if (nzchar(installed) && all(file.exists(parts))) {
    copy <- file.path(installed, "source")
    dir.create(copy, showWarnings = FALSE)
    stopifnot(file.copy(parts, copy, recursive = TRUE))
    folders <- list.dirs(copy)
    unlink(folders[basename(folders) == "__pycache__"], recursive = TRUE)
  }
})

# Empty if the package was built apart from its clone.
python_source <- function() {
  system.file("source", package = "pymcnpp")
}

can_provide_python <- function() {
  "py_require" %in% getNamespaceExports("reticulate")
}

.onLoad <- function(libname, pkgname) {
  if (is.null(chosen_python()) && can_provide_python() && nzchar(python_source())) {
    path <- sub("^/*", "/", normalizePath(python_source(), winslash = "/"))
    py_require <- getExportedValue("reticulate", "py_require")
    py_require(
      paste0("pymc_npp@file://", utils::URLencode(path, repeated = TRUE)),
      python_version = paste0(">=", oldest_python)
    )
  }
}

# The call is that of the user's npp_ function, without its arguments, which may be long.
user_call <- function() {
  for (frame in rev(seq_len(sys.nframe()))) {
    called <- sys.call(frame)[[1]]
    if (is.language(called) && grepl("^(pymcnpp::)?npp_\\w+$", deparse1(called))) {
      return(as.call(list(called)))
    }
  }
  NULL
}

refuse <- function(..., class = NULL, traceback = NULL) {
  stop(errorCondition(
    paste0(...),
    traceback = traceback, class = c(class, "npp_error"), call = user_call()
  ))
}

caution <- function(..., class = NULL) {
  warning(warningCondition(paste0(...), class = c(class, "npp_warning"), call = user_call()))
}

quoted <- function(labels) {
  toString(sQuote(labels, FALSE), width = 200)
}

`%||%` <- function(x, otherwise) {
  if (is.null(x)) otherwise else x
}
