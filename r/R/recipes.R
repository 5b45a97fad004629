# What a later call takes, such as a plan or a model, keeps the call that made it: its recipe.
# That is plain R, so it outlives the session and the release. Python follows it again at each use,
# except for a model, which is slow to make and so is kept while the session lasts.

recipe_of <- function(x) {
  attr(x, "recipe", exact = TRUE)
}

# `entry` picks one of the things that the call makes.
with_recipe <- function(x, class, verb, arguments, entry = NULL) {
  attr(x, "recipe") <- list(verb = verb, arguments = arguments, entry = entry)
  class(x) <- unique(c(class, "npp_input", oldClass(x)))
  x
}

# For something whose arguments say all about it. The call only checks them.
make_input <- function(verb, arguments, class) {
  invoke(verb, arguments, "nothing")
  with_recipe(arguments, class, verb, arguments)
}

# For something that has figures of its own to show.
make_shown_input <- function(verb, arguments) {
  x <- invoke(verb, arguments, "fields")
  with_recipe(x, oldClass(x)[1], verb, arguments)
}

make_model <- function(verb, arguments) {
  arguments <- seeded(arguments)
  arguments$progressbar <- arguments[["progressbar"]] %||% interactive()
  made <- invoke(verb, arguments, "model")
  shown <- intersect(c("formula", "family", "treatment", "control"), names(arguments))
  model <- c(arguments[shown], made["variables"])
  attr(model, "session") <- list2env(made["object"], parent = emptyenv())
  with_recipe(model, "npp_model", verb, arguments)
}

python_model <- function(model) {
  session <- attr(model, "session")
  bridge()
  if (reticulate::py_is_null_xptr(session$object)) {
    recipe <- recipe_of(model)
    session$object <- invoke(recipe$verb, recipe$arguments, "model")$object
  }
  session$object
}

#' @importFrom reticulate r_to_py
#' @export
r_to_py.npp_model <- function(x, convert = FALSE) {
  r_to_py(python_model(x), convert = convert)
}

refuse_change <- function(x, ..., value) {
  refuse("A change to this object would have no effect. Make it again, with the new value.")
}

#' @export
`$<-.npp_input` <- function(x, name, value) { # nolint: object_name_linter.
  refuse_change()
}

#' @export
`[[<-.npp_input` <- refuse_change

#' @export
`[<-.npp_input` <- refuse_change

# Every frame and plain value among some arguments, and in their recipes, under its path.
leaves <- function(x, path = NULL) {
  if (inherits(x, "npp_input")) {
    x <- recipe_of(x)$arguments
  }
  if (!is.list(x) || is.object(x)) {
    return(stats::setNames(list(x), path))
  }
  do.call(c, unname(Map(leaves, x, paths_of(x, path))))
}

paths_of <- function(x, path) {
  labels <- names(x) %||% character(length(x))
  if (is.null(path)) {
    return(labels)
  }
  ifelse(nzchar(labels), paste0(path, "$", labels), paste0(path, "[[", seq_along(x), "]]"))
}
