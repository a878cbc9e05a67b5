#' The formula and the rows of a fit
#'
#' @param x,object,formula A fit from [ajl()] or [ajl_regularized()].
#' @param formula. Changes to the formula, in which `.` is the side as it was. Use `. ~ . - tv(x)` to remove a term.
#' @param ... For `update()`, arguments to change, by name.
#' @param evaluate Whether to fit, rather than return the call.
#' @param data As in [predict.ajl()].
#' @return `formula()` is the formula as it was written. `terms()` describes the model that was selected, without
#'   `tv()`. `model.frame()` has the rows that were used, and the columns that this model reads: those of the
#'   outcomes, the terms, the offsets, the time and the subjects. `model.matrix()` has a column for each row of
#'   `coef()`. `weights()` has those of the rows that were used, or is `NULL` if none were given. `na.action()`
#'   has the positions of the other rows. `update()` fits again, from the kept tables if there are any.
#' @examples
#' fit <- ajl(weight ~ tv(Diet), ChickWeight, time = Time, groups = Chick)
#' update(fit, log(.) ~ ., subset = Time > 0)
#' formula(fit)
#' head(model.frame(fit))
#' @importFrom stats formula terms model.frame model.matrix weights na.action update
#' @export
formula.ajl <- function(x, ...) {
  if (!is.null(x[["study"]])) return(x$study$formula)
  tryCatch(stats::as.formula(x$formula_text, baseenv()), error = function(error) {
    refuse("This fit's formula is Python's, and cannot be read as R's: ", x$formula_text)
  })
}

#' @rdname formula.ajl
#' @export
terms.ajl <- function(x, ...) {
  # Its tests of residuals are no generics. They would fit these terms again by least squares, without the time.
  if (environmentName(topenv(parent.frame())) == "lmtest") refuse(unsupported$errors$remedy)
  stats::terms(plain_formula(x), keep.order = TRUE)
}

# The selected model in R's ordinary grammar, with the `extra` columns as terms.
plain_formula <- function(fit, extra = NULL) {
  formula <- formula(fit)
  outcomes <- read_outcomes(formula[[2]])
  outcomes <- unname(outcomes[fit$outcomes %in% outcomes_of(fit)])
  formula[[2]] <- if (length(outcomes) == 1) outcomes[[1]] else as.call(c(quote(cbind), outcomes))
  terms <- c(lapply(fit$selected_terms, term_code, fit), lapply(extra, as.name))
  formula[[3]] <- if (length(terms)) join_sum(terms) else 1
  formula
}

# A term's label joins its factors' with ":", and a plain column's name need not be one that R can parse.
term_code <- function(label, fit) {
  computed <- as_utf8(names(fit[["replay"]]$sources))
  factors <- fit$factors[order(-nchar(fit$factors))]
  first <- c(factors[startsWith(paste0(label, ":"), paste0(factors, ":"))], label)[1]
  code <- if (first %in% computed) attr(fit$replay$terms, "variables")[[match(first, computed) + 1]][[2]] else
    as.name(first)
  if (first %in% names(fit[["starts"]])) code <- call("since", as.name(fit$starts[[first]]))
  if (first == label) code else call(":", code, term_code(substring(label, nchar(first) + 2), fit))
}

#' @rdname formula.ajl
#' @export
model.frame.ajl <- function(formula, ..., data = NULL) {
  warn_of_unused(...)
  fit <- with_data(formula, data)
  is_used <- used_rows(fit)
  rows <- own_data(fit)
  if (is.null(rows)) refuse("A fit that was made in Python has no table in R.")
  baseline <- own_tables(fit)$baseline
  if (!is.null(baseline)) {
    keys <- intersect(c(fit$study$roles$clusters, fit$groups), intersect(names(rows), names(baseline)))
    subjects <- function(table) do.call(paste, c(unname(as.list(table[keys])), sep = "\r"))
    added <- setdiff(names(baseline), names(rows))
    rows[added] <- baseline[match(subjects(rows), subjects(baseline)), added, drop = FALSE]
  }
  read <- c(all.vars(plain_formula(fit)), unlist(fit[["offset_replay"]]$sources), unlist(fit$study$roles))
  droplevels(rows[is_used, intersect(read, names(rows)), drop = FALSE])
}

#' @rdname formula.ajl
#' @export
model.matrix.ajl <- function(object, ..., data = NULL) {
  warn_of_unused(...)
  object <- with_data(object, data)
  frame <- model.frame(object)
  names <- unique(coefficient_table(object)$term)
  basis <- ask(object, "own_design")
  design <- matrix(basis$design, ncol = length(names))[used_rows(object), , drop = FALSE]
  dimnames(design) <- list(row.names(frame), names)
  # multcomp's mcp() reads these. A factor has contrasts only if each level's effect is one coefficient.
  terms <- object$term_table[object$term_table$selected, ]
  is_dummy_coded <- vapply(frame, is.factor, NA) & names(frame) %in% terms$term[terms$shape == "constant"]
  paired <- names(calling_frame("multcomp", "mcp2matrix")$linfct)
  if (length(paired) && !(has_one_outcome(object) && all(paired %in% names(frame)[is_dummy_coded]))) {
    refuse("mcp() serves one outcome, and a column that is a factor with constant effects. Use emmeans::as.glht().")
  }
  structure(design, assign = match(basis$terms, object$selected_terms, nomatch = 0L),
            contrasts = lapply(frame[is_dummy_coded], function(column) "contr.treatment"))
}

#' @rdname formula.ajl
#' @export
weights.ajl <- function(object, ..., data = NULL) {
  warn_of_unused(...)
  if (length(weight_columns(object))) row_weights(object, model.frame(object, data = data))
}

#' @rdname formula.ajl
#' @export
na.action.ajl <- function(object, ...) {
  is_used <- stats::setNames(used_rows(object), row.names(own_data(object)))
  if (!all(is_used)) structure(which(!is_used), class = if (omits(object)) "omit" else "exclude")
}

weight_columns <- function(fit) {
  unlist(fit[["study"]]$roles[c("weights", "probability_weights")], use.names = FALSE)
}

row_weights <- function(fit, rows) {
  Reduce(`*`, lapply(rows[weight_columns(fit)], as.double))
}

#' @rdname formula.ajl
#' @export
update.ajl <- function(object, formula., ..., evaluate = TRUE) { # nolint: object_name_linter.
  call <- object[["call"]]
  if (is.null(call)) refuse("This fit was made in Python or by an earlier version, and has no call. Use ajl().")
  changes <- as.list(substitute(list(...)))[-1]
  if (!all(nzchar(argument_names(changes)))) refuse("Name each argument that update() is to change.")
  new <- if (!missing(formula.)) as_formula(formula., parent.frame())
  if (!is.null(new)) call$formula <- updated_formula(call$formula, new)
  for (name in names(changes)) call[name] <- changes[name]
  scope <- list2env(kept_values(object, call, c(list(new), changes), parent.frame()), parent = parent.frame())
  for (name in setdiff(names(Filter(Negate(is.null), object[["tables"]])), names(changes))) {
    if (!is.name(call[[name]])) call[[name]] <- as.name(name)
    assign(as.character(call[[name]]), object$tables[[name]], scope)
  }
  if (!evaluate) return(call)
  result <- eval(call, scope)
  if (!any(c("data", "subset") %in% names(changes)) && !identical(result$study$subset, object$study$subset)) {
    caution("subset now gives other rows than it did in the fit: the data, or a value that it reads, has changed.")
  }
  if (inherits(object, "ajl_outcome") && object$only %in% result$outcomes) one_outcome(result, object$only) else result
}

# The functions and values of the fit's formula, less those that the `changes` name and the caller has changed since.
kept_values <- function(fit, call, changes, caller) {
  scope <- environment(formula(fit))
  if (identical(scope, baseenv()) || isNamespace(scope)) return(list())
  kept <- as.list(scope, all.names = TRUE)
  written <- unlist(lapply(changes, all.names))
  for (name in intersect(names(kept), written)) {
    now <- get0(name, caller, mode = if (is.function(kept[[name]])) "function" else "any")
    if (is.null(now) || identical(now, kept[[name]], ignore.environment = TRUE)) next
    if (sum(all.names(call) == name) > sum(written == name)) {
      refuse(quoted(name), " has changed since the fit, whose formula still uses it. Write the formula out in full, ",
             "or use another name.")
    }
    kept[[name]] <- NULL
  }
  kept
}

# stats::update.formula() would take tv(a + b) for one variable, and simplify y1 + y2.
updated_formula <- function(old, new) {
  left <- if (length(new) == 2) old[[2]] else do.call(substitute, list(new[[2]], list(. = old[[2]])))
  sum <- split_sum(new[[length(new)]])
  before <- split_sum(old[[3]])
  is_dot <- vapply(sum$pieces, identical, NA, quote(.)) & sum$added
  pieces <- lapply(seq_along(is_dot), function(i) {
    piece <- sum$pieces[[i]]
    if (is_dot[i]) return(before$pieces)
    list(if (is_call_to(piece, "tv")) piece else do.call(substitute, list(piece, list(. = call("(", old[[3]])))))
  })
  added <- lapply(seq_along(is_dot), function(i) if (is_dot[i]) before$added else sum$added[i])
  call("~", left, join_sum(do.call(c, pieces), unlist(added)))
}
