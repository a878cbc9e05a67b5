# Computing a fit's expressions on new data as they were computed on the study.

summary_functions <- c("mean", "median", "sd", "var", "mad", "IQR", "min", "max", "range", "sum", "quantile")
factor_functions <- c("factor", "as.factor", "ordered", "as.ordered")

# What predict() needs of the `expressions` in the model: R's terms object, whose "predvars" have what each
# transform learnt; their columns' types; and whether each can be computed on other rows at all.
learn_replay <- function(expressions, inputs, values, scope) {
  if (!length(expressions)) return(NULL)
  frozen <- Map(freeze, expressions, inputs, list(scope))
  used <- free_names(as.call(c(quote(list), unname(frozen))))
  columns <- do.call(c, unname(inputs))
  used$values <- setdiff(used$values, names(columns))
  # Inside I(), no expression can be taken for formula algebra, or be merged with another.
  sum <- join_sum(Map(function(x, i) call("I", x, i), expressions, seq_along(frozen)))
  terms <- stats::terms(stats::as.formula(call("~", sum), minimal_scope(used, scope)))
  attr(terms, "predvars") <- as.call(c(quote(list), unname(frozen)))
  list(
    terms = terms,
    sources = lapply(inputs, names),
    types = lapply(columns[!duplicated(names(columns))], take_rows, 0),
    replays = unlist(Map(replays, frozen, inputs, values, list(environment(terms))))
  )
}

# Writes into a call what it learnt from the study. model.frame() does so for the outermost call only, which leaves
# I(x - mean(x)) and log(scale(x) + 5) to be learnt again, wrongly, from new data.
freeze <- function(x, inputs, scope) {
  if (!is.call(x) || is_call_to(x, "function") || !any(all.vars(x) %in% names(inputs))) return(x)
  value <- quietly(x, inputs, scope)
  name <- if (is_call_to(x[[1]], "::")) as.character(x[[1]][[3]]) else deparse1(x[[1]])
  is_short <- is.atomic(value) && length(value) > 0 && length(value) < NROW(inputs[[1]])
  if (name %in% summary_functions && is_short) return(value)
  for (i in seq_along(x)[-1]) {
    if (is.call(x[[i]])) x[[i]] <- freeze(x[[i]], inputs, scope)
  }
  freeze_outermost(x, name, value, inputs, scope)
}

freeze_outermost <- function(x, name, value, inputs, scope) {
  if (name %in% factor_functions && is.factor(value)) {
    argument <- match.call(factor, x)$x
    given <- as.vector(quietly(argument, inputs, scope))
    first <- which(!duplicated(given))
    first <- first[order(given[first])]
    return(as.call(list(recode, argument, given[first], unname(value[first]))))
  }
  if (name == "scale" && !is.null(attr(value, "dim"))) {
    x <- match.call(scale, x)
    x[[1]] <- quote(scale)
  }
  if (is.null(value)) x else stats::makepredictcall(value, x)
}

quietly <- function(x, inputs, scope) {
  tryCatch(suppressWarnings(eval(x, inputs, scope)), error = function(error) NULL)
}

# factor() as it came out in the study, whichever of the values new data happen to have. A saved fit holds a copy,
# so it calls nothing else of this package.
recode <- function(x, from, to) {
  position <- match(as.vector(x), from)
  unseen <- is.na(position) & !is.na(x)
  if (any(unseen)) stop("it has the level '", as.vector(x)[unseen][1], "', which the fit never saw")
  to[position]
}

# Whether rows get the same values in other company, which ranks and cut(x, 3) do not. An error here proves nothing,
# and needs no guard, since it is an error in predict() too.
replays <- function(x, inputs, value, scope) {
  n <- NROW(value)
  ranked <- order(xtfrm(if (is.matrix(value)) unclass(value)[, 1] else value))
  subsets <- c(list(rev(seq_len(n)), ranked[seq_len(n / 2)], rev(ranked)[seq_len(n / 2)]),
               as.list(ranked[unique(round(seq(1, n, length.out = 5)))]))
  all(vapply(subsets, agrees_on_rows, NA, x, inputs, value, scope))
}

agrees_on_rows <- function(rows, x, inputs, value, scope) {
  again <- quietly(x, lapply(inputs, take_rows, rows), scope)
  if (is.null(again) || !is_flat(again)) return(TRUE)
  comparable <- function(v) if (is.factor(v) || is.character(v)) as.character(v) else as.double(unclass(v))
  again <- comparable(again)
  before <- comparable(take_rows(value, rows))
  if (!is.double(before) || !is.double(again) || length(again) != length(before)) return(identical(again, before))
  whole <- comparable(value)
  slack <- 1e-9 * max(abs(whole[is.finite(whole)]), 0)
  identical(is.na(again), is.na(before)) && all(again == before | abs(again - before) <= slack, na.rm = TRUE)
}

# The rows are shuffled, without touching the random seed, and sorted both ways, so that the first and last differ.
warn_if_ordered_by_rows <- function(x, label, inputs, value, scope) {
  shuffled <- order(sin(seq_len(NROW(value))^1.5))
  first <- without_foreign_class(if (is.matrix(inputs[[1]])) unclass(inputs[[1]])[, 1] else inputs[[1]])
  sorted <- shuffled[order(first[shuffled])]
  orders <- list(shuffled, sorted, rev(sorted))
  has_same_levels <- function(rows) identical(levels(quietly(x, lapply(inputs, take_rows, rows), scope)), levels(value))
  if (!all(vapply(orders, agrees_on_rows, NA, x, inputs, value, scope))) {
    caution(paste0(
      quoted(label), " depends on the order of the rows. It was computed down the complete rows as they stand, ",
      "across subjects. Sort the table, compute it within subjects, and make it a column."
    ))
  } else if (is.factor(value) && !all(vapply(orders, has_same_levels, NA))) {
    caution(paste0("The reference level of ", quoted(label), " depends on the order of the rows. Name its levels."))
  }
}

# The columns of each expression on new data, at the `rows` that Python named.
replay_values <- function(replay, rows, read) {
  labels <- names(replay$sources)
  values <- lapply(seq_along(labels), function(i) {
    if (!replay$replays[i]) {
      refuse(
        quoted(labels[i]), " depends on the other rows of the table, so it cannot be computed on new data. ",
        "Make it a column and fit again."
      )
    }
    if (!length(rows[[i]])) return(NULL)
    sources <- replay$sources[[i]]
    inputs <- Map(as_fitted_type, read(sources, rows[[i]]), replay$types[sources], sources)
    value <- evaluate(attr(replay$terms, "predvars")[[i + 1]], labels[i], inputs, environment(replay$terms))
    as_columns(value, labels[i])
  })
  record(Filter(Negate(is.null), stats::setNames(values, labels)))
}

# A column of new data as an expression saw it in the study: as.integer() of a factor depends on all its levels,
# and as.numeric() of a duration on its units.
as_fitted_type <- function(column, type, name) {
  if (is.factor(type)) {
    unseen <- setdiff(as.character(column), levels(type))
    if (length(unseen)) refuse(quoted(name), " has the level ", quoted(unseen[1]), ", which the fit never saw.")
    return(factor(as.character(column), levels(type), exclude = NULL, ordered = is.ordered(type)))
  }
  if (is.character(type) && is.factor(column)) return(as.character(column))
  if (column_kind(column) != column_kind(type)) {
    refuse("The column ", quoted(name), " holds ", column_kind(column), ", but held ", column_kind(type),
           " in the fit. Convert it.")
  }
  if (inherits(type, "difftime")) {
    column <- `units<-`(without_foreign_class(column), attr(type, "units"))
    class(column) <- class(type)
  }
  if (inherits(type, "POSIXt")) column <- .POSIXct(as.double(column), attr(type, "tzone")[1])
  column
}

column_kind <- function(column) {
  kinds <- c(Date = "dates", POSIXt = "date-times", difftime = "durations", factor = "labels", character = "labels")
  c(kinds[inherits(column, names(kinds), which = TRUE) > 0], if (is.character(column)) "labels", "numbers")[[1]]
}
