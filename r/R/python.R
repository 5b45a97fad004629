# Start Python, or say why it cannot be started.

bridge <- function() {
  if (is.null(the$bridge)) {
    start_python()
    require_release(python_package_version())
    folder <- system.file("python", package = "pymcnpp")
    the$bridge <- reticulate::import_from_path("pymcnpp_bridge", folder)
  }
  the$bridge
}

refuse_setup <- function(...) {
  refuse(..., class = "npp_setup_error")
}

chosen_python <- function() {
  path <- Sys.getenv("RETICULATE_PYTHON", unset = "managed")
  if (path != "managed") path
}

start_python <- function() {
  if (reticulate::py_available()) {
    return(invisible())
  }
  if (!is.null(chosen_python())) {
    require_runnable(chosen_python())
  }
  # Among several Pythons, reticulate then prefers one that has the package.
  reticulate::import("pymc_npp", delay_load = TRUE)
  # Its own check would take any pymc_npp but our copy for missing.
  withr::local_envvar(RETICULATE_CHECK_REQUIRED_PACKAGES = "false")
  tryCatch(reticulate::py_config(), error = function(error) {
    refuse_setup(
      "reticulate could not start Python: ", trimws(conditionMessage(error)), "\n", python_remedy()
    )
  })
}

python_remedy <- function() {
  versions <- if (loads_new_python()) "3.11 or later" else "3.11"
  paste0(
    "Install pymc_npp for Python ", versions, ", with 'pip install .' in its clone, and set ",
    "RETICULATE_PYTHON to that Python's path.",
    if (!can_provide_python()) " Or update reticulate, which from 1.41 provides Python itself."
  )
}

loads_new_python <- function() {
  utils::packageVersion("reticulate") >= "1.33"
}

# reticulate would pass over a Python that fails to run, and take another.
require_runnable <- function(path) {
  if (dir.exists(path)) {
    return(invisible())
  }
  setting <- paste0("RETICULATE_PYTHON is ", quoted(path), ", ")
  if (!file.exists(path)) {
    refuse_setup(setting, "which does not exist. ", python_remedy())
  }
  said <- tryCatch(
    suppressWarnings(system2(path.expand(path), "--version", stdout = TRUE, stderr = TRUE)),
    error = function(error) ""
  )
  found <- regmatches(said, regexpr("(?<=^Python )\\d+\\.\\d+", said, perl = TRUE))
  if (length(found) != 1) {
    refuse_setup(setting, "which does not run as Python. ", python_remedy())
  }
  setting <- paste0(setting, "which is Python ", found, ". ")
  if (numeric_version(found) < oldest_python) {
    refuse_setup(setting, "That is too old. ", python_remedy())
  }
  if (numeric_version(found) >= "3.12" && !loads_new_python()) {
    refuse_setup(
      setting, "reticulate ", utils::packageVersion("reticulate"), " cannot load that. ",
      python_remedy()
    )
  }
}

install_remedy <- function() {
  source <- if (nzchar(python_source())) shQuote(python_source()) else "<the clone>"
  paste0(
    "Run: ", shQuote(reticulate::py_config()$python), " -m pip install ", source,
    "\nOr set RETICULATE_PYTHON to a Python that has it. Then restart R."
  )
}

python_package_version <- function() {
  tryCatch(
    reticulate::py_eval("getattr(__import__('pymc_npp'), '__version__', 'none')"),
    error = function(error) {
      config <- reticulate::py_config()
      refuse_setup(
        "Python ", format(config$version), " at ", quoted(config$python), " cannot import ",
        "pymc_npp (", sub("\n.*", "", conditionMessage(error)), ").\n", install_remedy()
      )
    }
  )
}

# The two packages are released together. A checkout that was never installed knows no version.
require_release <- function(found) {
  own <- utils::packageVersion("pymcnpp")
  release <- paste0(own$major, ".", own$minor)
  if (found != "unknown" && !startsWith(found, paste0(release, "."))) {
    refuse_setup(
      "pymcnpp ", own, " needs version ", release, " of the Python package pymc_npp, but ",
      quoted(reticulate::py_config()$python), " has version ", found, ". Install both from one ",
      "clone.\n", install_remedy()
    )
  }
}

#' What is installed, and what is wrong
#'
#' This starts Python, as the first call of any other function does, and never stops with an error.
#'
#' The Python is the one that the environment variable `RETICULATE_PYTHON` names. Without that,
#' reticulate chooses: an active virtual environment, for one. If it finds none, reticulate 1.41 or
#' later provides Python and all that pymc_npp needs, which takes some minutes the first time. For
#' that, install this package straight from its clone, with `R CMD INSTALL r`.
#'
#' @return A list with `ok`, the `versions` that were found, the path of `python`, and the
#'   `problem` with its remedy, or `NULL`.
#' @examples
#' npp_status()
#' @export
npp_status <- function() {
  problem <- tryCatch(
    {
      bridge()
      NULL
    },
    error = conditionMessage
  )
  versions <- c(R = format(getRversion()))
  for (package in c("pymcnpp", "reticulate")) {
    versions[package] <- format(utils::packageVersion(package))
  }
  python <- chosen_python()
  if (reticulate::py_available()) {
    python <- reticulate::py_config()$python
    versions["Python"] <- reticulate::py_eval("__import__('platform').python_version()")
  }
  if (is.null(problem)) {
    versions <- c(versions, unlist(invoke("basics.versions.package_versions", list())))
  }
  status <- list(ok = is.null(problem), versions = versions, python = python, problem = problem)
  structure(status, class = "npp_status")
}

#' @export
print.npp_status <- function(x, ...) {
  writeLines(paste(format(names(x$versions)), x$versions))
  if (!is.null(x$python)) {
    writeLines(paste("Python's path:", x$python))
  }
  writeLines(if (x$ok) "All is in order." else c("", x$problem))
  invisible(x)
}
