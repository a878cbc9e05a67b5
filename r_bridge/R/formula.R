# A formula, taken apart into outcomes and signed terms. Python merges and checks them, as it does its own.
#
# A term is a list of `factors` (names and calls), whether it is `added` or removed, whether `.` `swept` it in, and
# the number of its `tv()`, or 0. Sums are walked in a loop: recursion overflows at a few thousand terms.

max_expanded_terms <- 10000
formula_operators <- c("+", "-", "*", "/", ":", "^", "%in%", "(")

is_call_to <- function(x, names) {
  is.call(x) && is.name(x[[1]]) && as.character(x[[1]]) %in% names
}

is_number <- function(x, value) {
  is.numeric(x) && identical(as.double(x), value)
}

# The pieces of a sum, and whether each is added.
split_sum <- function(x) {
  pieces <- list()
  added <- logical()
  while (is_call_to(x, c("+", "-"))) {
    pieces[length(pieces) + 1] <- list(x[[length(x)]])
    added[length(pieces)] <- is_call_to(x, "+")
    if (length(x) == 2) return(list(pieces = rev(pieces), added = rev(added)))
    x <- x[[2]]
  }
  list(pieces = c(list(x), rev(pieces)), added = c(TRUE, rev(added)))
}

join_sum <- function(pieces, added = rep(TRUE, length(pieces))) {
  sum <- if (added[1]) pieces[[1]] else call("-", pieces[[1]])
  for (i in seq_along(pieces)[-1]) sum <- call(if (added[i]) "+" else "-", sum, pieces[[i]])
  sum
}

# As deparse1(), but for sums of any length.
spell <- function(x) {
  if (is_call_to(x, c("+", "-"))) {
    sum <- split_sum(x)
    text <- paste(ifelse(sum$added, "+", "-"), vapply(sum$pieces, spell, ""), collapse = " ")
    return(sub("^\\+ ", "", text))
  }
  if (is_call_to(x, c("tv", "(")) && length(x) > 1) {
    arguments <- as.list(x)[-1]
    names <- argument_names(arguments)
    text <- c(spell(arguments[[1]]), vapply(arguments[-1], deparse1, ""))
    return(paste0(if (is_call_to(x, "tv")) "tv", "(", toString(paste0(names, ifelse(nzchar(names), " = ", ""), text)),
                  ")"))
  }
  paste(trimws(deparse(x, width.cutoff = 500L, backtick = TRUE)), collapse = " ")
}

argument_names <- function(arguments) {
  if (is.null(names(arguments))) character(length(arguments)) else names(arguments)
}

factor_labels <- function(factors) {
  vapply(factors, function(x) if (is.name(x)) as.character(x) else spell(x), "", USE.NAMES = FALSE)
}

# `spent` are the columns that `.` leaves out besides the outcomes' and the offsets'. `tvs` are the options of each
# tv(), and `events` those of each since(), if they were computed before.
read_formula <- function(formula, names, spent, tvs = NULL, events = NULL) {
  if (length(formula) != 3) refuse("The formula needs outcomes, a '~', then terms: y ~ tv(x).")
  outcomes <- read_outcomes(formula[[2]])
  reader <- new.env(parent = emptyenv())
  reader$scope <- environment(formula)
  offsets <- read_offsets(formula[[3]])
  reader$sweepable <- setdiff(names, c(spent, unlist(lapply(c(outcomes, offsets), all.vars))))
  reader$known <- tvs
  reader$tvs <- list()
  terms <- read_sum(formula[[3]], 0L, reader)
  # Within a product, `.` leaves out the columns that are terms of their own, so such products wait for a second pass.
  if (isTRUE(reader$has_postponed)) {
    reader$sweepable <- setdiff(reader$sweepable, written_columns(terms, names))
    reader$crosses_dot <- TRUE
    terms <- read_sum(formula[[3]], 0L, reader)
  }
  if (is.null(events)) events <- read_events(terms, reader$scope)
  if (length(events)) terms <- lapply(terms, without_event_options)
  list(text = paste(spell(formula[[2]]), "~", spell(formula[[3]])), outcomes = outcomes, terms = terms,
       tvs = reader$tvs, offsets = offsets, events = events)
}

# Each since() with its `label`, its `start` column and its options, unless that is a function of the user's.
read_events <- function(terms, scope) {
  if (exists("since", scope, mode = "function")) return(list())
  factors <- unlist(lapply(terms, `[[`, "factors"), recursive = FALSE)
  lapply(unique(Filter(function(x) is_call_to(x, "since"), unname(factors))), function(x) {
    if (length(x) < 2 || !is.name(x[[2]])) {
      refuse("In ", quoted(spell(x)), ", first name the column that has the time of each subject's event.")
    }
    c(list(label = spell(x[1:2]), start = as.character(x[[2]])), read_options(x, scope))
  })
}

without_event_options <- function(term) {
  term$factors <- lapply(term$factors, function(x) if (is_call_to(x, "since")) x[1:2] else x)
  term
}

written_columns <- function(terms, names) {
  written <- Filter(function(term) term$added && !term$swept && length(term$factors) == 1, terms)
  columns <- lapply(written, function(term) intersect(all.vars(term$factors[[1]]), names))
  unlist(columns[lengths(columns) == 1])
}

# The outcomes, named by their labels.
read_outcomes <- function(x) {
  sum <- split_sum(x)
  if (!all(sum$added) || any(vapply(sum$pieces, is_call_to, NA, c("*", "/", ":", "^", "|")))) {
    refuse("Outcomes are joined by '+' only. For arithmetic, write I(...) in ", quoted(spell(x)), ".")
  }
  do.call(c, lapply(sum$pieces, function(piece) {
    if (is_call_to(piece, "(")) return(read_outcomes(piece[[2]]))
    outcomes <- if (is_call_to(piece, "cbind") && length(piece) > 1) as.list(piece)[-1] else list(piece)
    given <- argument_names(outcomes)
    stats::setNames(outcomes, ifelse(nzchar(given), given, factor_labels(outcomes)))
  }))
}

# The offset() terms of a sum, named by their labels.
read_offsets <- function(x) {
  sum <- split_sum(x)
  offsets <- list()
  for (i in which(vapply(sum$pieces, is_call_to, NA, c("offset", "(", "+", "-")))) {
    piece <- sum$pieces[[i]]
    found <- if (is_call_to(piece, "offset")) stats::setNames(list(piece), spell(piece)) else
      read_offsets(if (is_call_to(piece, "(")) piece[[2]] else piece)
    offsets[names(found)] <- if (sum$added[i]) found
  }
  offsets
}

new_term <- function(factors, tv, swept = FALSE) {
  list(factors = factors, tv = tv, swept = swept, added = TRUE)
}

term_field <- function(terms, name, type) {
  vapply(terms, `[[`, type, name)
}

read_sum <- function(x, tv, reader) {
  sum <- split_sum(x)
  terms <- lapply(seq_along(sum$pieces), function(i) {
    piece <- sum$pieces[[i]]
    if (is_number(piece, 0) || (is_number(piece, 1) && !sum$added[i])) {
      refuse(
        "The intercept curve is always in the model: remove '0' or '-1'. ",
        "To keep it flat, write tv(1, shape = \"constant\")."
      )
    }
    found <- read_piece(piece, tv, reader)
    if (sum$added[i]) found else lapply(found, replace, "added", FALSE)
  })
  as.list(unlist(terms, recursive = FALSE))
}

read_piece <- function(piece, tv, reader) {
  if (is_number(piece, 1)) return(if (tv > 0) list(new_term(list(), tv)))
  if (identical(piece, quote(.))) return(lapply(swept_names(reader), function(name) new_term(list(name), tv, TRUE)))
  if (is_call_to(piece, "offset") && tv == 0) return(NULL)
  if (is_call_to(piece, "(")) return(read_group(piece[[2]], tv, reader))
  if (is_call_to(piece, "+")) return(read_group(piece, tv, reader))
  if (is_call_to(piece, "tv") && tv == 0) {
    number <- length(reader$tvs) + 1L
    reader$tvs[[number]] <- if (is.null(reader$known)) read_options(piece, reader$scope) else reader$known[[number]]
    return(read_group(piece[[2]], number, reader))
  }
  if (is.call(piece) && "tv" %in% setdiff(all.names(piece), all.vars(piece))) {
    refuse(
      "In ", quoted(spell(piece)), ", tv() must stand alone between '+' signs. ",
      "Put the algebra inside it, as in tv(a:b) or tv(a*b)."
    )
  }
  if (is_call_to(piece, formula_operators)) read_product(piece, tv, reader) else list(new_term(list(piece), tv))
}

read_product <- function(piece, tv, reader) {
  has_dot <- "." %in% all.vars(piece)
  if (has_dot && is.null(reader$crosses_dot)) {
    reader$has_postponed <- TRUE
    return(NULL)
  }
  lapply(expand_product(piece, reader), function(factors) {
    new_term(factors, tv, has_dot && any(factor_labels(factors) %in% reader$sweepable))
  })
}

swept_names <- function(reader) {
  if (!all(nzchar(reader$sweepable))) refuse("'.' swept in a column with no name. Name it, or drop it.")
  lapply(reader$sweepable, as.name)
}

# The terms of a bracket, whose own '-' reaches no further than the bracket.
read_group <- function(x, tv, reader) {
  terms <- read_sum(x, tv, reader)
  keys <- vapply(terms, function(term) {
    labels <- factor_labels(term$factors)
    paste(if (length(labels) > 1) sort(labels) else labels, collapse = "\n")
  }, "")
  kept <- term_field(terms, "added", NA)
  for (i in which(!kept)) kept[which(keys[seq_len(i)] == keys[i])] <- FALSE
  # A term that is both swept in and written out takes the first place, as it is written.
  swept <- term_field(terms, "swept", NA)
  written <- which(kept & !swept)[match(keys, keys[kept & !swept])]
  terms[swept & !is.na(written)] <- terms[written[swept & !is.na(written)]]
  terms[kept]
}

read_options <- function(call, scope) {
  text <- spell(call)
  arguments <- as.list(call)[-1]
  names <- argument_names(arguments)
  if (!length(arguments) || nzchar(names[1]) || !all(nzchar(names[-1])) || anyDuplicated(names)) {
    refuse("In ", quoted(text), ", give the terms first, joined with '+', and name each option once, as in df = 8.")
  }
  options <- lapply(arguments[-1], function(option) {
    tryCatch(eval(option, scope), error = function(error) {
      refuse("In ", quoted(text), ", an option cannot be computed: ", conditionMessage(error), ".")
    })
  })
  list(text = if (nchar(text) > 70) paste0(substr(text, 1, 67), "...") else text, options = record(options))
}

# The factors of each term of a product, by R's own algebra. It runs on numbered stand-ins, so that it cannot
# mistake a column or a function for one of its special names.
expand_product <- function(piece, reader) {
  found <- new.env(parent = emptyenv())
  found$factors <- list()
  algebra <- with_stand_ins(piece, found, reader)
  if (algebra$size > max_expanded_terms) {
    refuse(quoted(spell(piece)), " expands past the limit of 10,000 terms. Write fewer interactions.")
  }
  table <- attr(stats::terms(stats::as.formula(call("~", algebra$call))), "factors")
  factors <- found$factors[as.integer(substring(rownames(table), 2))]
  lapply(seq_along(colnames(table)), function(j) factors[table[, j] > 0])
}

# The call with its factors replaced, and a bound on the terms that it expands to.
with_stand_ins <- function(x, found, reader) {
  if (identical(x, quote(.)) && length(reader$sweepable) %in% seq_len(max_expanded_terms)) {
    parts <- lapply(swept_names(reader), function(name) with_stand_ins(name, found, reader)$call)
    return(list(call = call("(", join_sum(parts)), size = length(parts)))
  }
  is_power <- is_call_to(x, "^")
  if (!is.language(x) || identical(x, quote(.)) || (is_power && !is_power_of_sum(x))) {
    refuse(quoted(spell(x)), " is not formula algebra here. For arithmetic write I(...), as in I(x^2).")
  }
  if (!is_call_to(x, formula_operators)) {
    if (!any(vapply(found$factors, identical, NA, x))) found$factors <- c(found$factors, list(x))
    return(list(call = as.name(paste0("v", Position(function(f) identical(f, x), found$factors))), size = 1))
  }
  parts <- lapply(as.list(x)[if (is_power) 2 else -1], with_stand_ins, found, reader)
  sizes <- term_field(parts, "size", 0)
  x[1 + seq_along(parts)] <- lapply(parts, `[[`, "call")
  size <- switch(as.character(x[[1]]),
    "^" = sum(choose(sizes, seq_len(min(x[[3]], sizes)))),
    "*" = prod(sizes) + sum(sizes),
    ":" = prod(sizes),
    sum(sizes)
  )
  list(call = x, size = size)
}

# R reads x^2 as x, which is never what was meant.
is_power_of_sum <- function(x) {
  (is_call_to(x[[2]], "(") || identical(x[[2]], quote(.))) && is.numeric(x[[3]]) && x[[3]] >= 2
}
