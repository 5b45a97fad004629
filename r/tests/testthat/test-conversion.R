test_that("a frame of any types, with any gaps, comes back as it went", {
  withr::local_seed(1)
  words <- c("NA", "", "a b", "\u00e9t\u00e9", "nan", "None", "1", "\u4e2d")
  for (count in c(1, 2, 7, 40)) {
    gaps <- function(x) replace(x, runif(count) < 0.3, NA)
    frame <- data.frame(
      flag = gaps(runif(count) < 0.5),
      number = gaps(sample(c(rnorm(count), Inf, -2^31, 1e-300), count)),
      text = gaps(sample(words, count, TRUE)),
      factor = gaps(factor(sample(words, count, TRUE), sample(words))),
      ordered = gaps(ordered(sample(words, count, TRUE), sample(words))),
      row.names = paste0("\u00e9", seq_len(count))
    )
    names(frame)[3] <- "\u00e2ge au d\u00e9but"
    expect_identical(there_and_back(frame), frame)
  }
})

test_that("Python sees R's NA as missing, the text NA as text, and R's own row numbers", {
  frame <- data.frame(a = c(1L, NA, 3L), b = c("x", NA, "NA"), c = c(TRUE, NA, FALSE))[-1, ]
  seen <- through("f = lambda x: [x.isna().sum(axis=1).tolist(), list(x.index)]", x = frame)
  expect_identical(seen, list(c(3L, 0L), 2:3))
})

test_that("a column that cannot be converted is refused by name, if it is read", {
  skip_if_not_installed("survival")
  columns <- list(
    "holds dates" = Sys.Date() + 1:2,
    "holds dates" = as.POSIXlt(Sys.time() + 1:2),
    "is a difftime" = as.difftime(1:2, units = "weeks"),
    "is a Surv" = survival::Surv(0:1, 2:3, 0:1),
    "is of type list" = list(1, 2:3),
    "is of type list" = data.frame(a = 1:2),
    "is of type complex" = c(1i, 2i),
    "is a matrix" = diag(2),
    "has the class 'integer64'" = structure(c(1, 2), class = "integer64"),
    "holds text that is not valid" = `Encoding<-`(c("a", "\xe9"), "UTF-8")
  )
  for (at in seq_along(columns)) {
    frame <- data.frame(y = 1:2)
    frame$odd <- columns[[at]]
    expect_named(there_and_back(frame), "y")
    expect_error(
      npp_from_formula(y ~ log(odd), data.frame(y = 1:2), list(old = frame), "gaussian"),
      paste("The column 'odd' of historical$old", names(columns)[at]),
      fixed = TRUE
    )
  }
  # Were it left out, the history would count as all controls.
  expect_error(binary_model(two_arms(), patients(1, 1, arm = Sys.Date())), "'arm' of historical")
  expect_error(npp_published_arms(data.frame(events = 1:2, exposure = columns[[3]])), "'exposure'")
})

test_that("labelled and scaled columns count as their values", {
  skip_if_not_installed("haven")
  frame <- tibble::tibble(
    spss = haven::labelled_spss(c(1, 9, 98), c(yes = 1), na_values = 9, na_range = c(90, 99)),
    stata = haven::labelled(c(1, haven::tagged_na("a"), 2), c(yes = 1)),
    text = haven::labelled(c("M", "F", NA), c(male = "M")),
    hmisc = structure(1:3, label = "Age", class = c("labelled", "integer")),
    scaled = scale(1:3)
  )
  expect_identical(there_and_back(frame), data.frame(
    spss = c(1, NA, NA), stata = c(1, NA, 2), text = c("M", "F", NA), hmisc = c(1, 2, 3),
    scaled = c(-1, 0, 1)
  ))
})

test_that("a vector means what its argument takes", {
  takes <- function(annotation, x) {
    through(sprintf("def f(x: %s): return repr(x)", annotation), x = x)
  }
  expect_identical(takes("Sequence[float] | None", 6), "[6.0]")
  expect_identical(takes("float | Sequence[float]", 6), "6.0")
  expect_identical(takes("Sequence[float]", quantile(1:3, c(0, 1))), "[1.0, 3.0]")
  expect_identical(takes("Sequence[float]", matrix(1:2, 1)), "[1.0, 2.0]")
  expect_identical(takes("float", c(armdrug = 0.7)), "0.7")
  expect_identical(takes("float | Mapping[str, float]", c(old = 0.7)), "{'old': 0.7}")
  expect_identical(takes("str | Sequence[str]", character()), "[]")
  expect_error(takes("bool", NA), "x must be TRUE or FALSE")
  expect_identical(as_python_shows(table(c("b", "a", "b"))), "{'a': 1.0, 'b': 2.0}")
  expect_identical(there_and_back(matrix(c(1, 2, 3, 4, 5, 6), 2)), matrix(c(1, 2, 3, 4, 5, 6), 2))
  expect_error(as_python_shows(c(a = 1, 2)), "Only some entries of x have names")
  expect_error(as_python_shows(list(a = 1, a = 2)), "x has the name 'a' twice")
  expect_error(npp_planned(90, accrual = c(early = 5, late = 9)), "must be numbers")
})

test_that("NA means no stop in a rule, and is never taken for a default", {
  rule <- through(
    "f = lambda **rule: repr(rule)",
    threshold = c(NA, 0.9), claim = list("> 0" = c(NA, 0.9), "> 1" = 0.5)
  )
  expect_identical(rule, "{'threshold': [None, 0.9], 'claim': {'> 0': [None, 0.9], '> 1': 0.5}}")
  expect_error(binary_model(two_arms(), a0 = NA), "a0 must lie in")
  old <- list(a = patients(5, 9), b = patients(6, 9))
  expect_error(binary_model(two_arms(), old, a0 = c(a = NA, b = 0.5)), "a0 must lie in")
})

test_that("any public attribute of a result comes to R", {
  result <- through(c(
    "import dataclasses",
    "@dataclasses.dataclass(frozen=True)",
    "class Fuller(npp.Estimate):",
    "  tables: dict",
    "  bounds: list",
    "  absent: None = None",
    "  rule: object = len",
    "  _own: int = 1",
    "  note = property(lambda self: ('One.', 'Two.'))",
    "def f():",
    "  rows = pd.MultiIndex.from_product([['drug'], [12, 24]], names=['arm', 'horizon'])",
    "  columns = {'median': [np.inf, np.nan], 'met': pd.array([True, None]), 'a0': [0.5, 'model']}",
    "  return Fuller(1.5, 0.1, {'arms': pd.DataFrame(columns, rows)}, [None, 0.9])"
  ))
  expect_named(result, c("estimate", "stderr", "tables", "bounds", "absent", "note"))
  expect_identical(result$tables$arms, data.frame(
    arm = "drug", horizon = c(12L, 24L), median = c(Inf, NA), met = c(TRUE, NA),
    a0 = c("0.5", "model")
  ))
  expect_identical(result$bounds, c(NA, 0.9))
  expect_identical(result$note, c("One.", "Two."))
  expect_identical(as.data.frame(result), data.frame(estimate = 1.5, stderr = 0.1))
})

test_that("draws keep their labels, there and back", {
  draws <- through(c(
    "import xarray as xr",
    "def f():",
    "  b = (('chain', 'draw', 'arm', 'day'), np.arange(12.).reshape(1, 3, 2, 2))",
    "  labels = {'arm': ['low, x', 'high'], 'day': [12.0, 24.0]}",
    "  return xr.Dataset({'b': b, 'c': (('chain', 'draw'), [[7, 8, 9]])}, labels)"
  ))
  expect_identical(draws$`b[high,12]`, c(2, 6, 10))
  picked <- "f = lambda x: [x['b'].sel(arm='low, x', day=24).values[0], x['c'].values[0]]"
  expect_identical(through(picked, x = subset(draws, c > 7)), list(c(5, 9), c(8, 9)))
  expect_error(through(picked, x = draws[-1]), "The draws lack 'b[low, x,12]'", fixed = TRUE)
})

test_that("a remedy is put in R's terms, and the user's text is not", {
  said <- function(text) {
    tryCatch(through("def f(text): raise ValueError(text)", text = text), error = conditionMessage)
  }
  expect_identical(
    said("The trial's arm 'None' isn't True. Give a dict, such as {0: 213, 'a': {'p': None}}."),
    paste(
      "The trial's arm 'None' isn't TRUE. Give a named list, such as",
      'list("0" = 213, "a" = list("p" = NULL)).'
    )
  )
})
