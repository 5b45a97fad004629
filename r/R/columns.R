# Which columns of a data frame can go to Python, and what their values are.

# Arguments that name columns, or hold a formula.
naming_columns <- c(
  "formula", "covariates", "treatment", "subject", "visit", "by", "study", "at_risk"
)

# Any other class may give its numbers a meaning, as Date and integer64 do.
plain_classes <- c(
  "logical", "integer", "numeric", "double", "character", "factor", "ordered", "matrix", "array",
  "table", "xtabs", "AsIs", "glue", "impute", "labelled", "haven_labelled", "haven_labelled_spss",
  "vctrs_vctr"
)

texts_given_as <- function(argument_names, arguments) {
  found <- Filter(is.character, leaves(arguments))
  unlist(found[sub(".*[$]", "", names(found)) %in% argument_names], use.names = FALSE)
}

columns_read <- function(arguments) {
  named <- texts_given_as(naming_columns, arguments)
  formulas <- lapply(grep("~", named, value = TRUE), parsed_formula)
  c(named, unlist(lapply(formulas, all.vars)))
}

# Python says what is wrong with one that cannot be read.
parsed_formula <- function(text) {
  tryCatch(str2lang(text), error = function(error) NULL)
}

# What keeps a vector from being converted, with the remedy, or NULL.
vector_problem <- function(x) {
  if (inherits(x, c("Date", "POSIXt"))) {
    return("holds dates. Make it a number, such as as.numeric(end - start, units = \"days\").")
  }
  if (inherits(x, "difftime")) {
    return("is a difftime, whose unit may vary. Write as.numeric(x, units = \"days\").")
  }
  if (inherits(x, "Surv")) {
    return("is a Surv. Only one of right-censored times can be used, alone on the left of ~.")
  }
  if (!typeof(x) %in% c("logical", "integer", "double", "character")) {
    return(paste0("is of type ", typeof(x), ". Make it numbers, logicals, text or a factor."))
  }
  if (length(unknown <- setdiff(oldClass(x), plain_classes))) {
    return(paste0("has the class ", quoted(unknown), ". Convert it with as.numeric() or factor()."))
  }
  text <- if (is.character(x)) as.character(unclass(x)) else as.character(levels(x))
  if (!all(validEnc(text))) {
    return("holds text that is not valid in its encoding. Convert it with iconv().")
  }
  NULL
}

column_problem <- function(x) {
  problem <- vector_problem(x)
  if (is.null(problem) && length(x) != NROW(x)) {
    return("is a matrix. Give each of its columns a column of its own.")
  }
  problem
}

# As in lm(), labelled values count as values, and what SPSS declares missing is missing.
without_labels <- function(x) {
  values <- as.vector(unclass(x))
  range <- attr(x, "na_range")
  values[values %in% attr(x, "na_values")] <- NA
  if (!is.null(range)) {
    values[which(values >= range[1] & values <= range[2])] <- NA
  }
  values
}

is_right_censored <- function(x) {
  inherits(x, "Surv") && identical(attr(x, "type"), "right")
}

surv_parts <- function(name) {
  paste0(name, c("[time]", "[status]"))
}

# A column that cannot be converted is left out, unless the call reads it.
usable_columns <- function(frame, where, read) {
  columns <- as.list(frame)
  problems <- lapply(columns, column_problem)
  is_usable <- vapply(problems, is.null, NA)
  for (at in which(!is_usable & trimws(names(columns)) %in% read)) {
    refuse("The column ", quoted(names(columns)[at]), " of ", where, " ", problems[[at]])
  }
  usable <- columns[is_usable]
  for (name in names(Filter(is_right_censored, columns))) {
    if (all(surv_parts(name) %in% read)) {
      times <- unclass(columns[[name]])
      usable[surv_parts(name)] <- list(times[, "time"], times[, "status"])
    }
  }
  usable
}
