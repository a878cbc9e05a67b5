# The expressions of a formula: which columns they read, and their values.

# The formula's distinct factors, by label, apart from its events.
distinct_factors <- function(parts) {
  factors <- as.list(unlist(lapply(parts$terms, `[[`, "factors"), recursive = FALSE))
  for (x in Filter(function(x) is_call_to(x, "offset"), factors)) {
    refuse(quoted(spell(x)), " must stand alone between '+' signs, outside tv(): an offset has no coefficient.")
  }
  factors <- c(parts$outcomes, parts$offsets, stats::setNames(factors, factor_labels(factors)))
  first <- match(names(factors), names(factors))
  for (i in which(first != seq_along(first))) {
    if (!identical(factors[[i]], factors[[first[i]]])) {
      refuse(quoted(names(factors)[i]), " labels two different things in the formula. Rename one.")
    }
  }
  factors[first == seq_along(first) & !names(factors) %in% term_field(parts$events, "label", "")]
}

# Those that R must evaluate. A plain column goes to Python as it is, so its name is only ever looked up.
computed_factors <- function(factors, columns) {
  is_plain <- vapply(factors, is.name, NA) & factor_labels(factors) == names(factors)
  factors[!is_plain | names(factors) %in% names(columns)[vapply(columns, is_wide, NA)]]
}

# The columns that an expression reads. A name that is found nowhere counts as one, for Python to refuse.
expression_sources <- function(x, label, names, n_rows, scope) {
  if (is_call_to(x, c("|", "||"))) refuse(quoted(label), " is not supported. Name subjects with groups =.")
  if (is_call_to(x, c("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh")) && "|" %in% all.names(x)) {
    refuse(quoted(label), " is not supported. Name subjects with groups =, and their covariance with cov_struct =.")
  }
  used <- free_names(x)
  if ("is.na" %in% used$functions) {
    refuse(quoted(label), " tests for NA, but an expression sees only the rows that have a value. Make it a column.")
  }
  outside <- setdiff(used$values, names)
  known <- vapply(outside, exists, NA, envir = scope)
  sources <- c(intersect(used$values, names), outside[!known])
  for (name in outside[known]) {
    value <- get(name, scope)
    if (is.function(value) && !length(sources)) {
      sources <- name
    } else if (n_rows > 1 && NROW(value) == n_rows) {
      refuse(quoted(name), " in ", quoted(label), " is not a column of the data. Add it to the table.")
    }
  }
  if (!length(sources)) refuse(quoted(label), " uses no column of the data. Write a column name without quotes.")
  sources
}

# C(x), which Python's messages advise, is a factor here too.
respell <- function(x) {
  if (is_call_to(x, "C") && length(x) == 2) call("as.factor", x[[2]]) else x
}

evaluate <- function(x, label, inputs, scope) {
  value <- tryCatch(eval(x, inputs, scope), error = function(error) {
    refuse(quoted(label), " cannot be computed: ", sub("\\.$", "", conditionMessage(error)), ".")
  })
  if (!is_flat(value) || NROW(value) != NROW(inputs[[1]])) {
    refuse(quoted(label), " does not give one value a row. Rewrite it so that it does.")
  }
  is_polynomial <- inherits(value, "poly") && length(inputs) == 1 && !is.matrix(inputs[[1]])
  if (is_polynomial) without_rounding(value, inputs[[1]]) else value
}

# poly() gives equal inputs values that differ by rounding, and a baseline covariate would then seem to change.
without_rounding <- function(value, input) {
  first <- unclass(value)[match(input, input), , drop = FALSE]
  if (isTRUE(max(abs(first - value)) < 1e-10)) value[] <- first
  value
}

# A value as named columns: a matrix such as poly() gives has one for each of its own.
as_columns <- function(value, label) {
  if (!is_wide(value)) return(stats::setNames(list(if (is.character(value)) factor(value) else value), label))
  if (is.character(value)) refuse(quoted(label), " is a matrix of text. Give each column as a term of its own.")
  keys <- colnames(value)
  if (is.null(keys) || !all(nzchar(keys)) || anyDuplicated(keys)) keys <- seq_len(ncol(value))
  columns <- lapply(seq_along(keys), function(j) as.double(unclass(value)[, j]))
  stats::setNames(columns, paste0(label, "[", keys, "]"))
}

check_no_contrasts <- function(values) {
  for (label in names(values)[!vapply(lapply(values, attr, "contrasts"), is.null, NA)]) {
    refuse(
      quoted(label), " has contrasts of its own, but factors are coded against their first level. ",
      "Use factor() to remove them and relevel() to choose that level, or contrast() for other comparisons."
    )
  }
}
