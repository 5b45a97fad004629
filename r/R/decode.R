# Make R's values of the nodes of to_r.py.

decode <- function(node) {
  switch(node$kind,
    null = NULL,
    python = node$object,
    raw = node$bytes,
    vector = decode_vector(node),
    list = stats::setNames(lapply(node$items, decode), unlist(node$names)),
    frame = decode_frame(node),
    draws = decode_draws(node),
    record = decode_record(node)
  )
}

doubles <- function(bytes) {
  numbers <- readBin(bytes, "double", length(bytes) / 8, endian = "little")
  numbers[is.nan(numbers)] <- NA
  numbers
}

decode_vector <- function(node) {
  numbers <- doubles(node$bytes)
  levels <- as.character(node$levels)
  x <- switch(node$type,
    character = levels[numbers],
    factor = ,
    ordered = factor(levels[numbers], levels, ordered = node$type == "ordered"),
    as.vector(numbers, node$type)
  )
  dim(x) <- unlist(node$dim)
  names(x) <- unlist(node$names)
  x
}

decode_frame <- function(node) {
  columns <- decode(node$columns)
  names(columns) <- make.unique(as.character(names(columns)))
  rows <- unlist(node$rows) %||% .set_row_names(node$count)
  structure(columns, class = "data.frame", row.names = rows)
}

decode_draws <- function(node) {
  values <- matrix(doubles(node$bytes), ncol = length(node$names))
  count <- nrow(values)
  each <- count %/% node$chains
  columns <- lapply(seq_len(ncol(values)), function(at) values[, at])
  places <- list(
    .chain = rep(seq_len(node$chains), each = each),
    .iteration = rep(seq_len(each), node$chains),
    .draw = seq_len(count)
  )
  structure(
    c(stats::setNames(columns, node$names), places),
    class = c("npp_draws", "data.frame"), row.names = .set_row_names(count),
    layout = decode(node$layout), pool_ess = decode(node$pool_ess)
  )
}

decode_record <- function(node) {
  structure(
    decode(node$fields),
    class = c(node$class, "npp_result"),
    shown = node$shown, can_save = node$can_save, kept = node$kept
  )
}
