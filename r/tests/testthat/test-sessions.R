test_that("results and models outlive the session, and a bare import is pointed here", {
  restarted <- function(report, model, python) {
    library(pymcnpp)
    found <- list(table = as.data.frame(report), text = capture.output(summary(report)))
    found$has_started_python <- reticulate::py_available()

    Sys.setenv(RETICULATE_PYTHON = python)
    npp <- reticulate::import("pymc_npp")
    frame <- reticulate::py_eval("__import__('pandas').DataFrame({'y': [0, 1]})", convert = FALSE)
    found$bare <- tryCatch(
      npp$from_formula("y ~ 1", frame, family = "bernoulli"),
      error = conditionMessage
    )

    pdf(NULL)
    plot(report$sensitivity)
    found$page <- readLines(npp_save(report, tempfile(), title = "Restored"), warn = FALSE)
    found$draws <- npp_sample_posterior(model, 100, random_seed = 1, progressbar = TRUE)
    found
  }
  # RStudio sends Python's output through R in this way.
  session <- in_new_session(
    restarted, report, model, reticulate::py_config()$python,
    variables = c(RETICULATE_REMAP_OUTPUT_STREAMS = "1", TERM = "xterm")
  )
  found <- session$value
  expect_false(found$has_started_python)
  expect_identical(found$table, report$estimates)
  expect_identical(found$text, capture.output(summary(report)))
  expect_match(found$page, "<title>Restored", all = FALSE)
  expect_equal(found$draws, npp_sample_posterior(model, 100, random_seed = 1))
  expect_match(session$printed, "UserWarning: From R, use the R package pymcnpp")
  expect_match(found$bare, "From R, use the R package pymcnpp")
})

test_that("a result is plain R, and one from other software says what it can still do", {
  expect_identical(unserialize(serialize(report, NULL)), report)
  old <- report
  attr(old, "kept")$software <- "pymc_npp 0.1 on Python 3.9"
  expect_error(npp_save(old, tempfile()), "from pymc_npp 0.1 on Python 3.9.*tables and text are")
})

test_that("what the first release saved still opens", {
  # Never regenerate this file: it stands for those that users have saved.
  saved <- readRDS(test_path("saved-0.5.0.rds"))
  expect_output(print(saved$report), "no borrowing")
  expect_output(print(summary(saved$report)), "Seeds")
  expect_equal(coef(saved$report)[["Intercept"]], as.data.frame(saved$report)["borrowing", "mean"],
    tolerance = 0.02
  )
  expect_risk(npp_sample_posterior(saved$model, random_seed = 1), 12 + 21, 38 + 54)
  expect_identical(through("f = lambda x: x.arms", x = saved$plan), c("drug", "placebo"))
})

test_that("where Python's output goes through R, no other thread writes to it", {
  writers <- through(c(
    "import contextlib, io, threading, time",
    "from pymc_npp.basics.progress import progress_bar",
    "from pymcnpp_bridge.guards import progress_from_one_thread",
    "class Console(io.StringIO):",
    "  writers = set()",
    "  isatty = lambda self: True",
    "  write = lambda self, text: self.writers.add(threading.current_thread().name)",
    "def f():",
    "  with contextlib.redirect_stderr(Console()), progress_from_one_thread():",
    "    with progress_bar('Title', True): time.sleep(0.3)",
    "  return list(Console.writers)"
  ))
  expect_identical(writers, "MainThread")
})

test_that("the status has the versions", {
  status <- npp_status()
  expect_true(status$ok)
  expect_output(print(status), "reticulate +1.*pymc +[56].*All is in order")
})

test_that("a Python that is missing or unfit is named, with the remedy", {
  skip_on_os("windows")
  folder <- withr::local_tempdir()
  for (name in c("old", "other")) {
    said <- c(old = "Python 3.9.2", other = "Perl")[[name]]
    writeLines(c("#!/bin/sh", paste("echo", said)), file.path(folder, name))
    Sys.chmod(file.path(folder, name))
  }
  tried <- function(paths) {
    lapply(paths, function(path) {
      Sys.setenv(RETICULATE_PYTHON = path)
      error <- tryCatch(pymcnpp::npp_planned(10), npp_setup_error = conditionMessage)
      list(error = error, status = pymcnpp::npp_status())
    })
  }
  found <- in_new_session(tried, file.path(folder, c("absent", "old", "other")))$value
  causes <- c("absent', which does not exist", "Python 3.9. That is too old", "not run as Python")
  for (at in 1:3) {
    expect_match(found[[at]]$error, paste0(causes[at], ".*set RETICULATE_PYTHON"))
    expect_false(found[[at]]$status$ok)
    expect_identical(found[[at]]$status$problem, found[[at]]$error)
  }
})

test_that("a Python package that cannot be imported, or is of another release, is refused", {
  bridge()
  tried <- function() {
    said <- function() tryCatch(pymcnpp::npp_planned(10), npp_setup_error = conditionMessage)
    reticulate::py_run_string("import sys, types; sys.modules['pymc_npp'] = None")
    absent <- said()
    reticulate::py_run_string("old = sys.modules['pymc_npp'] = types.ModuleType('pymc_npp')")
    reticulate::py_run_string("old.__version__ = '0.4.0'")
    c(absent, said())
  }
  python <- c(RETICULATE_PYTHON = reticulate::py_config()$python)
  said <- in_new_session(tried, variables = python)$value
  expect_match(said[1], "cannot import pymc_npp .*-m pip install")
  expect_match(said[2], "needs version .* has version 0.4.0.*-m pip install")
})
