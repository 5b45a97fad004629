# Make nodes of R's values, for from_r.py. `where` names a value in a message, and `read` lists the
# columns that the call reads.

# Arguments that have an entry for each analysis of a design, with NA where there is no stop.
by_analysis <- c("threshold", "success", "futility", "claim")
# Arguments whose names are numbers, as are those of any with the attribute by_number.
by_number <- c("accrual", "at_risk", "drift")

encode_call <- function(verb, arguments, read, entry = NULL, kind = "call") {
  stops <- names(arguments) %in% by_analysis
  arguments[stops] <- lapply(arguments[stops], gaps_as_null)
  node <- encode_list(arguments, NULL, read)
  is_marked <- vapply(arguments, function(x) isTRUE(attr(x, "by_number")), NA)
  for (at in which(names(arguments) %in% by_number | is_marked)) {
    node$items[[at]]$keys <- names_as_numbers(arguments[[at]], names(arguments)[at])
  }
  list(kind = kind, verb = verb, arguments = node, entry = entry)
}

gaps_as_null <- function(x) {
  is_gap <- function(each) is.atomic(each) && length(each) == 1 && is.na(each)
  if (is.list(x) || (is.atomic(x) && length(x) > 1 && anyNA(x))) {
    return(lapply(x, function(each) if (!is_gap(each)) gaps_as_null(each)))
  }
  x
}

names_as_numbers <- function(x, where) {
  if (is.null(names(x))) {
    return(NULL)
  }
  numbers <- suppressWarnings(as.double(names(x)))
  if (anyNA(numbers)) {
    refuse(
      "The names of ", where, " must be numbers, as in c(\"0\" = 50, \"6\" = 20), and not ",
      quoted(names(x)[is.na(numbers)]), "."
    )
  }
  as.list(numbers)
}

encode <- function(x, where, read) {
  if (is.null(x)) {
    list(kind = "null")
  } else if (inherits(x, c("python.builtin.object", "npp_input", "npp_result"))) {
    encode_object(x, read)
  } else if (is.function(x)) {
    encode_function(x, where, read)
  } else if (inherits(x, "npp_draws")) {
    encode_draws(x, where)
  } else if (is.data.frame(x)) {
    encode_frame(x, where, read)
  } else if (is.list(x) && !is.object(x)) {
    encode_list(x, where, read)
  } else {
    encode_vector(x, where)
  }
}

encode_object <- function(x, read) {
  recipe <- if (inherits(x, "npp_input")) recipe_of(x)
  if (inherits(x, "npp_model")) {
    list(kind = "python", object = python_model(x))
  } else if (!is.null(recipe)) {
    kind <- if (inherits(x, "npp_plot")) "plot" else "call"
    encode_call(recipe$verb, recipe$arguments, read, recipe$entry, kind)
  } else if (inherits(x, "python.builtin.object")) {
    list(kind = "python", object = x)
  } else {
    attr(x, "kept") %||% refuse("Pass the whole of what the call returned, and not a part of it.")
  }
}

# reticulate would make a scalar of a vector with one entry.
texts <- function(x) {
  if (!is.null(x)) as.list(enc2utf8(replace(as.character(x), is.na(x), "")))
}

encode_list <- function(x, where, read) {
  items <- Map(encode, x, paths_of(x, where), list(read)[length(x) > 0])
  list(kind = "list", items = unname(items), names = texts(names(x)), where = where %||% "the call")
}

encode_vector <- function(x, where) {
  problem <- vector_problem(x)
  if (!is.null(problem)) {
    refuse(where, " ", problem)
  }
  node <- encode_values(x)
  is_array <- length(dim(x)) > 1
  c(node, list(
    names = if (!is_array) texts(names(x)),
    dim = if (is_array) as.list(dim(x)),
    dimnames = if (is.matrix(x) && is.numeric(x)) unname(lapply(dimnames(x), texts)),
    where = where
  ))
}

encode_values <- function(x) {
  levels <- NULL
  if (is.factor(x)) {
    type <- if (is.ordered(x)) "ordered" else "factor"
    levels <- ifelse(is.na(levels(x)), "<NA>", levels(x))
  } else {
    x <- without_labels(x)
    type <- if (is.numeric(x)) "double" else typeof(x)
  }
  if (type == "character") {
    levels <- unique(x[!is.na(x)])
    x <- match(x, levels)
  }
  bytes <- writeBin(as.double(unclass(x)), raw(), endian = "little")
  list(kind = "vector", type = type, bytes = bytes, levels = texts(levels))
}

encode_frame <- function(x, where, read) {
  columns <- usable_columns(x, where, read)
  list(
    kind = "frame",
    columns = unname(lapply(columns, encode_values)),
    names = as.list(texts(names(columns))),
    rows = encode_values(attr(x, "row.names"))
  )
}

encode_draws <- function(x, where) {
  list(
    kind = "draws",
    frame = encode_frame(x, where, names(x)),
    layout = encode_list(as.list(attr(x, "layout")), where, NULL),
    pool_ess = attr(x, "pool_ess")
  )
}
