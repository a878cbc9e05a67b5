# The arguments of ajl() and ajl_regularized(), read from their frame.

argument <- function(name, arguments) {
  eval(as.name(name), arguments)
}

written <- function(name, arguments) {
  eval(call("substitute", as.name(name)), arguments)
}

is_given <- function(name, arguments) {
  !eval(call("missing", as.name(name)), arguments)
}

# The call as update() can run it again. do.call() writes values into a call, and a saved fit must not hold them.
stored_call <- function(call, arguments, fitter) {
  if (is.function(call[[1]])) call[[1]] <- call("::", quote(ajlstat), as.name(fitter))
  for (name in Filter(function(name) is_given(name, arguments), names(call)[-1])) {
    code <- written(name, arguments)
    if (inherits(code, "formula")) code <- as.call(as.list(code))
    is_short <- is.null(code) || (is.atomic(code) && length(code) <= 50)
    call[name] <- list(if (is.language(code) || is_short) code else as.name(name))
  }
  call
}

as_formula <- function(formula, caller) {
  if (is.character(formula) && length(formula) == 1) formula <- str2lang(formula)
  if (!is_call_to(formula, "~")) refuse("The formula must be one such as y ~ tv(x), not a ", class(formula)[1], ".")
  if (is.null(environment(formula))) environment(formula) <- caller
  structure(formula, class = "formula")
}

role_names <- c("time", "groups", "weights", "probability_weights", "clusters", "offset", "exposure")

read_tables <- function(arguments, formula) {
  data <- if (is_given("data", arguments)) argument("data", arguments) else table_in_scope(arguments, formula)
  baseline <- argument("baseline", arguments)
  list(
    data = own_copy(as_table(data, "data")),
    baseline = if (!is.null(baseline)) own_copy(as_table(baseline, "baseline"))
  )
}

# Without `data`, the columns are the longest vectors that the call names, as with() provides them.
table_in_scope <- function(arguments, formula) {
  named <- lapply(Filter(function(role) is_given(role, arguments), role_names), function(role) {
    value <- value_or_na(role, arguments)
    c(all.vars(written(role, arguments)), if (is.character(value) && length(value) < 10) value)
  })
  found <- mget(unique(c(all.vars(formula), unlist(named))), environment(formula), ifnotfound = list(NULL),
                inherits = TRUE)
  found <- Filter(is_flat, found)
  sizes <- vapply(found, NROW, 0)
  if (!any(sizes > 1)) refuse("data is missing. Give the table of visits.")
  list2DF(list(), max(sizes)) |> replace(names(found)[sizes == max(sizes)], found[sizes == max(sizes)])
}

value_or_na <- function(name, arguments) {
  tryCatch(suppressWarnings(argument(name, arguments)), error = function(error) NA)
}

read_roles <- function(arguments, columns) {
  lapply(stats::setNames(nm = role_names), function(role) {
    value <- value_or_na(role, arguments)
    code <- if (role %in% c("time", "groups") && !is_given(role, arguments)) NA else written(role, arguments)
    if (role %in% c("offset", "exposure")) return(read_offset(value, code, role, columns))
    if (is.null(value) && role != "time") return(NULL)
    names <- column_names(value, code, columns)
    if (!(length(names) == 1 || (role == "groups" && length(names) > 1))) {
      refuse(role, " must name one column, as \"name\", name or ~name", if (role != "time") ", or be NULL", ".")
    }
    names
  })
}

# A variable that holds a column's name means that column, even if a column has the variable's name too.
column_names <- function(value, code, columns) {
  if (inherits(value, "formula") && length(value) == 2) return(bare_names(value[[2]]))
  bare <- bare_names(code)
  is_text <- is.character(value) && !anyNA(value)
  if (is_text && (all(value %in% columns) || !length(bare) || !all(bare %in% columns))) unname(value) else bare
}

bare_names <- function(code) {
  pieces <- if (is_call_to(code, "c")) as.list(code)[-1] else split_sum(code)$pieces
  if (all(vapply(pieces, is.name, NA)) && !"-" %in% all.names(code)) factor_labels(pieces)
}

# Columns named by outcomes, where "" stands for all, or else the expression of an offset.
read_offset <- function(value, code, role, columns) {
  if (is.null(value)) return(record())
  is_by_outcome <- !is.null(names(value)) && all(nzchar(names(value))) && (is.list(value) || is.character(value))
  if (is_by_outcome && all(vapply(value, function(own) is.character(own) && length(own) == 1, NA))) {
    return(record(value))
  }
  if (inherits(value, "formula")) code <- value[[length(value)]]
  if (role == "offset" && is.call(code) && !is.character(value)) return(code)
  name <- column_names(value, code, columns)
  if (length(name) != 1) refuse(role, " must name one column, or be a list of columns' names, named by outcomes.")
  stats::setNames(list(name), "")
}

read_family <- function(family) {
  if (is.null(family)) return(record())
  if (inherits(family, "family") || (!is.list(family) && is.null(names(family)))) {
    return(stats::setNames(list(one_family(family)), ""))
  }
  if (!all(nzchar(argument_names(family))) || anyDuplicated(names(family))) {
    refuse("Name each family by its outcome, once, as in family = list(seizures = poisson()).")
  }
  record(lapply(family, one_family))
}

# A name that R's stats package does not have is Python's, with Python's default link.
one_family <- function(family) {
  if (is.character(family) && length(family) == 1) {
    if (!family %in% c("Gamma", "inverse.gaussian", "quasibinomial", "quasipoisson")) return(list(name = family))
    family <- getExportedValue("stats", family)
  }
  if (is.function(family)) family <- family()
  if (!inherits(family, "family")) refuse("family must be one such as binomial(), or a list of them by outcome.")
  if (inherits(family, "extended.family")) {
    refuse("mgcv's ", quoted(family$family), " family estimates a parameter, which ajl() does not. Write ",
           "quasipoisson() or Gamma(\"log\"), whose dispersion is estimated; or give the parameter, as in ",
           "MASS::negative.binomial(theta = 2) or mgcv::Tweedie(p = 1.5, link = \"log\").")
  }
  name <- tolower(sub("^quasi(.)", "\\1", sub("\\(.*", "", chartr(".", " ", family$family))))
  # Both families have a variance with one parameter, which is read from it.
  parameter <- switch(name, "negative binomial" = family$variance(1) - 1, tweedie = log2(family$variance(2)))
  list(name = name, link = sub("cauchit", "cauchy", sub("mu^0", "log", family$link, fixed = TRUE)),
       parameter = parameter)
}

read_na_action <- function(action) {
  if (is.null(action)) return("na.exclude")
  known <- c("na.exclude", "na.omit", "na.fail")
  for (name in known) {
    if (identical(action, name) || identical(action, getExportedValue("stats", name))) return(name)
  }
  refuse("na.action must be one of ", toString(known), ".")
}

# The positions of the rows to fit. A name that is no column is looked up in each of the `scopes` in turn.
read_subset <- function(code, data, scopes) {
  knows_all <- function(scope) all(vapply(setdiff(all.vars(code), names(data)), exists, NA, envir = scope))
  chosen <- tryCatch(eval(code, data, c(Filter(knows_all, scopes), scopes)[[1]]), error = function(error) {
    refuse("subset cannot be computed from data: ", conditionMessage(error), ".")
  })
  if (is.null(chosen)) return(NULL)
  if (is.logical(chosen) && length(chosen) == nrow(data)) chosen <- which(chosen)
  if (is.character(chosen)) chosen <- match(chosen, row.names(data))
  if (!is.numeric(chosen) || anyNA(chosen) || any(abs(chosen) > nrow(data))) {
    refuse("subset must be TRUE or FALSE for each row of data, or positions or names of its rows.")
  }
  list(rows = seq_len(nrow(data))[chosen], of = nrow(data))
}
