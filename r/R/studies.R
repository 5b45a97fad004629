# What R's types say about the studies, and Python cannot see.

frames_among <- function(arguments) {
  Filter(is.data.frame, leaves(arguments))
}

histories_of <- function(historical) {
  if (is.null(historical)) {
    return(list())
  }
  if (is.object(historical)) list(historical) else historical
}

# The control arm as Python must be told it, or NULL to leave that to Python.
control_of <- function(data, historical, treatment, control) {
  if (!is.character(treatment) || length(treatment) != 1) {
    return(control)
  }
  arms_of <- function(study) if (is.data.frame(study)) study[[treatment]]
  trial <- arms_of(data)
  old <- lapply(histories_of(historical), arms_of)
  if (!is.null(control)) {
    return(labelled_value(control, c(list(trial), old)))
  }
  control <- first_level(trial, old, treatment)
  allocated <- if (inherits(data, "npp_planned")) names(data$allocation)
  others <- setdiff(c(allocated, arms_in(c(list(trial), old))), control)
  if (!is.null(control) && !is_named_as_control(control) && any(is_named_as_control(others))) {
    caution(
      "The control is ", quoted(control), ", as the first level of ", quoted(treatment), ", and ",
      "not ", quoted(others[is_named_as_control(others)]), ". Use relevel(), or pass control."
    )
  }
  control
}

is_named_as_control <- function(arms) {
  grepl("^(placebo|control)\\b", arms, ignore.case = TRUE)
}

arms_in <- function(columns) {
  arms <- lapply(Filter(is.atomic, columns), function(column) {
    as.character(if (is.factor(column)) column else without_labels(column))
  })
  setdiff(unlist(arms), c(NA, ""))
}

# The trial's factor says which arm comes first. A plan or a single arm leaves that to a history.
first_level <- function(trial, old, treatment) {
  own <- arms_in(list(trial))
  factors <- Filter(is.factor, if (length(own) < 2) old)
  if (nlevels(trial) > 1) {
    factors <- list(trial)
  }
  if (!length(factors)) {
    return(NULL)
  }
  levels <- setdiff(levels(factors[[1]]), c(NA, ""))
  present <- intersect(levels, arms_in(c(list(trial), old)))
  has_unnamed_controls <- any(vapply(old, is.null, NA))
  if (levels[1] %in% present || (length(own) == 1 && has_unnamed_controls)) {
    return(levels[1])
  }
  if (is.null(trial) || has_unnamed_controls) {
    refuse(
      "No patient has ", quoted(levels[1]), ", the first level of ", quoted(treatment), ", so the ",
      "control is in doubt. If a history's patients have it, give that history the column. ",
      "Otherwise name the control."
    )
  }
  present[1]
}

# R's names are text, though the arms of a history may be numbers.
with_arms_as_in <- function(plan, historical, treatment) {
  recipe <- recipe_of(plan)
  arms <- names(plan$allocation)
  is_numbered <- function(study) is.data.frame(study) && is.numeric(study[[treatment[1]]])
  if (length(arms) && !anyNA(suppressWarnings(as.double(arms))) && is.character(treatment) &&
    any(vapply(histories_of(historical), is_numbered, NA))) {
    attr(recipe$arguments$allocation, "by_number") <- TRUE
  }
  structure(plan, recipe = recipe)
}

value_labels <- function(column) {
  labels <- attr(column, "labels", exact = TRUE)
  if (!is.factor(column) && !is.null(names(labels))) labels[!is.na(labels)]
}

# A labelled column counts as its values, but the control may be named by its label.
labelled_value <- function(control, columns) {
  labels <- unlist(unname(lapply(columns, value_labels)))
  if (length(control) == 1 && !control %in% arms_in(columns) && control %in% names(labels)) {
    return(labels[[as.character(control)]])
  }
  unname(control)
}

# A few patients from a plan's function, to show its labels. Python reports a function that fails.
some_covariates <- function(data) {
  draw <- if (inherits(data, "npp_planned")) recipe_of(data)$arguments$covariates
  if (is.function(draw)) {
    tryCatch(withr::with_seed(1, list2DF(as.list(draw(100)))), error = function(error) NULL)
  }
}

# Studies that label a column differently have coded it differently.
require_same_labels <- function(arguments) {
  frames <- frames_among(arguments)
  for (name in setdiff(columns_read(arguments), texts_given_as("vouch", arguments))) {
    labels <- Filter(length, lapply(frames, function(frame) value_labels(frame[[name]])))
    for (later in seq_along(labels)) {
      for (earlier in seq_len(later - 1)) {
        require_agreement(name, labels[c(earlier, later)])
      }
    }
  }
}

require_agreement <- function(name, pair) {
  words <- lapply(pair, function(labels) tolower(trimws(names(labels))))
  same_value <- outer(pair[[1]], pair[[2]], "==")
  same_words <- outer(words[[1]], words[[2]], "==")
  # Several values may share a label, as the reasons for a gap do.
  is_matched <- rowSums(same_value & same_words) > 0
  if (any(!is_matched & rowSums(same_value | same_words) > 0)) {
    refuse(
      "The column ", quoted(name), " is labelled ", toString(described(pair[[1]])), " in ",
      names(pair)[1], ", but ", toString(described(pair[[2]])), " in ", names(pair)[2], ". Code ",
      "it alike in both, or convert both with haven::as_factor(). If the values mean the same, ",
      "pass vouch = \"", name, "\"."
    )
  }
}

described <- function(labels) {
  paste(labels, "=", names(labels))
}

# A column that is a Surv crosses as two, which the formula must then name.
with_surv_spelled_out <- function(text, frames) {
  formula <- if (is.character(text) && length(text) == 1) parsed_formula(text)
  if (length(formula) != 3 || !is.name(formula[[2]])) {
    return(text)
  }
  name <- as.character(formula[[2]])
  if (!any(vapply(frames, function(frame) is_right_censored(frame[[name]]), NA))) {
    return(text)
  }
  formula[[2]] <- as.call(lapply(c("Surv", surv_parts(name)), as.name))
  formula_as_text(formula)
}

# R's binomial() is for single patients as well as for totals.
family_name <- function(family, formula) {
  if (is.function(family)) {
    family <- family()
  }
  if (inherits(family, "family")) {
    links <- c(gaussian = "identity", binomial = "logit", poisson = "log")
    if (!isTRUE(links[family$family] == family$link)) {
      refuse(
        "There is no family ", family$family, " with the link ", family$link, ". Give one of ",
        "those in help(npp_from_formula) by its name."
      )
    }
    family <- family$family
  }
  has_totals <- any(grepl("^[^~]*cbind\\(", formula))
  if (identical(family, "binomial") && !has_totals) "bernoulli" else family
}
