# The user's functions, as Python calls them.

encode_function <- function(f, where, read) {
  force(f)
  force(where)
  force(read)
  call <- function(arguments, named, seed) {
    sheltered({
      arguments <- lapply(c(decode(arguments), decode(named)), with_strict_names)
      value <- under_seed(seed, do.call("f", arguments))
      # A comparison with a quantile has a name, which means nothing.
      encode(if (is.atomic(value)) unname(value) else value, paste0(where, "()"), read)
    })
  }
  list(
    kind = "function", call = call, source = source_of(f),
    parameters = as.list(names(formals(f))),
    # The header names the version of R.
    reads = serialize(values_read(f), NULL, version = 2)[-(1:14)]
  )
}

# Python learns what a function reads by taking variables away, so a missing one must be an error.
with_strict_names <- function(x) {
  if (inherits(x, "npp_draws")) structure(x, class = c("npp_strict", class(x))) else x
}

#' @export
`[[.npp_strict` <- function(x, i, ...) {
  if (is.character(i) && ...length() == 0 && !all(i %in% names(x))) {
    refuse("The draws have no ", quoted(i), ". Choose from: ", quoted(names(x)), ".")
  }
  NextMethod()
}

#' @export
`$.npp_strict` <- function(x, name) {
  x[[name]]
}

under_seed <- function(seed, code) {
  if (is.null(seed)) {
    return(code)
  }
  # As Python returns, Rcpp overwrites .Random.seed with the state in C. This reloads that state.
  on.exit(sample.int(1, 0))
  withr::with_seed(seed, code)
}

# R must not jump over Python's frames to a handler. So conditions wait for the end of the call.
sheltered <- function(code) {
  signalled <- the$signalled
  outcome <- NULL
  # A return on exit stops any other jump, such as to a handler of messages.
  on.exit(return(outcome %||% list(error = "An R function was left by a jump, with no value.")))
  signalled$error <- NULL
  outcome <- tryCatch(
    withCallingHandlers(list(value = allowInterrupts(code)), warning = function(condition) {
      signalled$warnings[[paste0(":", conditionMessage(condition))]] <- condition
      tryInvokeRestart("muffleWarning")
    }),
    interrupt = function(condition) list(interrupt = TRUE),
    error = function(condition) {
      signalled$error <- condition
      list(error = conditionMessage(condition))
    }
  )
}

# Without its comments and layout.
source_of <- function(f) {
  lines <- deparse(f, control = c("keepNA", "keepInteger", "niceNames"))
  enc2utf8(paste(trimws(lines, "right"), collapse = "\n"))
}

# The data and the user's functions that a function reads from outside, so that a checkpoint is
# refused when they change. `outer` has the functions that led here, so that recursion ends.
values_read <- function(x, outer = list()) {
  if (is.atomic(x)) {
    return(x)
  }
  if (is.list(x)) {
    return(lapply(if (inherits(x, "npp_input")) recipe_of(x) else unclass(x), values_read, outer))
  }
  if (!is_users_function(x) || any(vapply(outer, identical, NA, x))) {
    return(NULL)
  }
  outside <- setdiff(unlist(lapply(c(formals(x), body(x)), free_names)), names(formals(x)))
  values <- lapply(stats::setNames(nm = outside), users_value, environment(x))
  c(source_of(x), lapply(Filter(Negate(is.null), values), values_read, c(outer, x)))
}

is_users_function <- function(x) {
  typeof(x) == "closure" && !isNamespace(environment(x)) && !inherits(x, "python.builtin.object")
}

# NULL for what only a package has, and for an argument that was never given.
users_value <- function(name, environment) {
  while (!exists(name, environment, inherits = FALSE)) {
    if (identical(environment, globalenv()) || identical(environment, emptyenv())) {
      return(NULL)
    }
    environment <- parent.env(environment)
  }
  if (!isNamespace(environment)) tryCatch(get(name, environment), error = function(error) NULL)
}

# The names that some code may read before it sets them.
free_names <- function(code) {
  if (!is.call(code)) {
    return(if (is.name(code)) setdiff(as.character(code), ""))
  }
  parts <- as.list(code)
  switch(if (is.name(parts[[1]])) as.character(parts[[1]]) else "",
    "~" = ,
    "::" = NULL,
    "$" = free_names(parts[[2]]),
    "function" = setdiff(free_names(parts[[3]]), names(parts[[2]])),
    "<-" = ,
    "=" = c(if (is.call(parts[[2]])) free_names(parts[[2]]), free_names(parts[[3]])),
    "{" = Reduce(function(line, later) {
      c(free_names(line), setdiff(later, name_set_by(line)))
    }, parts[-1], NULL, right = TRUE),
    unlist(lapply(parts, free_names))
  )
}

name_set_by <- function(line) {
  is_assignment <- is.call(line) && deparse1(line[[1]]) %in% c("<-", "=")
  if (is_assignment && is.name(line[[2]])) as.character(line[[2]])
}
