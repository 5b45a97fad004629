# Call a verb of pymc_npp, and signal what it signalled.

# The arguments of the function that calls this. One that is NULL is left to Python's default.
given <- function() {
  frame <- parent.frame()
  defaults <- formals(sys.function(sys.parent()))
  formal <- names(defaults)
  arguments <- list()
  for (name in setdiff(formal, "...")) {
    is_required <- identical(as.character(defaults[name]), "") && is.name(defaults[[name]])
    arguments[[name]] <- if (is_required) required(name, frame) else get(name, frame)
  }
  if ("..." %in% formal) {
    further <- eval(quote(list(...)), frame)
    if (sum(nzchar(names(further))) < length(further)) {
      refuse("An argument has no name, where one is needed. Write it as name = value.")
    }
    arguments <- c(arguments, further)
  }
  arguments <- lapply(Filter(Negate(is.null), arguments), formula_as_text)
  if ("random_seed" %in% formal) seeded(arguments) else arguments
}

required <- function(name, frame) {
  value <- if (!eval(call("missing", as.name(name)), frame)) get(name, frame)
  if (is.null(value)) {
    refuse("The argument ", name, " is missing, or NULL. It has no default.")
  }
  if (name == "model") {
    require_class(value, c("npp_model", "python.builtin.object"), "npp_from_formula()")
  }
  value
}

# As text, a formula does not take its environment into a saved file.
formula_as_text <- function(x) {
  is_formula <- is.call(x) && identical(x[[1]], as.name("~"))
  if (!is_formula) {
    return(x)
  }
  # A value that bquote() put in needs all its digits, and none of its names.
  code <- with_signs_bracketed(x)
  written <- function(control) paste(trimws(deparse(code, 500L, control = control)), collapse = " ")
  short <- written("keepNA")
  exact <- written(c("keepNA", "digits17"))
  if (identical(str2lang(short), str2lang(exact))) short else exact
}

# As text, the square of -2 would read as -2^2.
with_signs_bracketed <- function(code) {
  if (is.call(code)) {
    return(as.call(lapply(unclass(code), with_signs_bracketed)))
  }
  if (is.numeric(code) && length(code) == 1 && isTRUE(code < 0)) call("(", code) else code
}

# A checkpoint that exists has a seed of its own.
seeded <- function(arguments) {
  if (is.null(arguments[["random_seed"]])) {
    seed <- sample.int(.Machine$integer.max, 1)
    checkpoint <- arguments[["checkpoint"]]
    if (!(is.character(checkpoint) && isTRUE(file.size(checkpoint) > 0))) {
      arguments$random_seed <- seed
    }
  }
  arguments
}

# `returns` names the function of to_r.py that converts the value.
invoke <- function(verb, arguments, returns = "result") {
  call <- encode_call(verb, arguments, columns_read(arguments))
  python <- bridge()
  outer <- the$signalled
  signalled <- the$signalled <- new.env()
  on.exit(the$signalled <- outer)
  outcome <- run_until_interrupted(python, call, returns)
  for (condition in signalled$warnings) {
    warning(condition)
  }
  for (each in outcome$warnings) {
    caution(each$message, class = if (each$is_accuracy) "npp_accuracy_warning")
  }
  error <- outcome$error
  if (isTRUE(error$is_from_r) && !is.null(signalled$error)) {
    tell(error$notes)
    stop(signalled$error)
  }
  if (!is.null(error)) {
    refuse(error$message, traceback = error$traceback)
  }
  decode(outcome$value)
}

# Python takes an interrupt first, so that a design can keep its trials and say where.
run_until_interrupted <- function(python, call, returns) {
  suspendInterrupts({
    outcome <- python$run(call, returns)
    if (!is.null(outcome$interrupt)) {
      try(python$interrupt(), silent = TRUE) # it has no value, which reticulate 1.28 takes amiss
      tell(outcome$interrupt)
    }
  })
  if (!is.null(outcome$interrupt)) {
    Sys.sleep(0.1) # in which R takes the interrupt, unless the caller has suspended it too
    refuse("The call was interrupted.")
  }
  outcome
}

tell <- function(text) {
  if (nzchar(text)) message(text)
}
