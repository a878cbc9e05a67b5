# emmeans' grid has the columns that the selected terms read, the time and, if there are several, the `outcome`.
# nolint start: object_name_linter.

#' @exportS3Method emmeans::recover_data
recover_data.ajl <- function(object, data = NULL, params = NULL, ...) {
  # emmeans takes a text for the reason that there are no data.
  if (length(object[["starts"]])) return("emmeans would average the starts of since(). Use marginal_means().")
  rows <- tryCatch(model.frame(object, data = data), ajlstat_error = conditionMessage)
  if (is.character(rows)) return(rows)
  formula <- plain_formula(object)
  # emmeans reads a transform of the outcome, such as log(y), from the call.
  is_one_linear <- identical(later_field(object, "links")[object$outcomes %in% outcomes_of(object)], "identity")
  fitting <- if (is_one_linear) call("ajl", formula) else call("ajl")
  formula <- formula[-2]
  # An effect at each visit has no value between visits, so the time is then a factor.
  terms <- object$term_table[object$term_table$selected, ][-1, ]
  time <- as.name(object$time)
  if ("visits" %in% object$term_table$shape) time <- call("factor", time)
  varying <- lapply(terms$term[terms$shape != "constant"], function(label) call(":", term_code(label, object), time))
  formula[[2]] <- join_sum(c(formula[[2]], time, varying))
  environment(formula) <- list2env(list(factor = factor), parent = environment(formula))
  recovered <- emmeans::recover_data(fitting, with_predvars(stats::terms(formula), object[["replay"]]$terms), NULL,
                                     data = rows, params = setdiff(emmeans::.all.vars(formula), names(rows)), ...)
  if (length(weight_columns(object))) recovered[["(weights)"]] <- row_weights(object, rows[row.names(recovered), ])
  is_time <- vapply(rows, inherits, NA, c("Date", "POSIXct", "difftime"))
  structure(recovered, misc = list(times = lapply(rows[is_time], take_rows, 0)))
}

# emmeans computes the terms on two rows to learn their types, which poly() can do only with what it learnt in the fit.
with_predvars <- function(terms, learnt) {
  known <- lapply(as.list(attr(learnt, "variables"))[-1], `[[`, 2)
  predvars <- lapply(attr(terms, "variables"), function(variable) {
    position <- Position(function(own) identical(own, variable), known)
    if (is.na(position)) variable else attr(learnt, "predvars")[[position + 1]]
  })
  structure(terms, predvars = as.call(predvars))
}

#' @exportS3Method emmeans::emm_basis
emm_basis.ajl <- function(object, trms, xlev, grid, misc = NULL, ...) {
  if ("vcov." %in% ...names()) warn_of_other_errors(TRUE, NULL)
  # emmeans averages dates and durations as bare numbers.
  for (name in intersect(names(misc$times), names(Filter(Negate(is.object), grid)))) {
    attributes(grid[[name]]) <- attributes(misc$times[[name]])
  }
  table <- send_rows(object, grid, is_grid = TRUE)
  on.exit(release(table))
  basis <- ask(object, "basis", list(table = table, for_means = TRUE))
  outcomes <- outcomes_of(object)
  own <- own_columns(object, length(basis$coefficients))
  size <- length(own) / length(object$outcomes)
  list(
    X = kronecker(diag(length(outcomes)), matrix(basis$design, ncol = size)), bhat = basis$coefficients[own],
    V = matrix(basis$covariance, length(own))[own, own, drop = FALSE],
    nbasis = open_directions(basis$null[object$outcomes %in% outcomes], size),
    dffun = combination_df, dfargs = list(fit = object, df = df_of_means), misc = scale_of_means(object)
  )
}

#' @exportS3Method emmeans::contrast
contrast.ajl <- function(object, ...) {
  if (missing(object)) contrast(...) else contrast(object, ...)
}
# nolint end

# emmeans runs this in the base environment.
combination_df <- function(k, dfargs) dfargs$df(dfargs$fit, k)

# Means stand on the coefficients of the bands, which may be more than those of coef().
df_of_means <- function(fit, combination) {
  ask(fit, "dof", list(for_means = TRUE), list(matrix = among_all(fit, rbind(combination), length(combination))))
}

# The combinations that the data do not determine, outcome by outcome, as emmeans' basis of what is not estimable.
open_directions <- function(by_outcome, size) {
  blocks <- lapply(seq_along(by_outcome), function(k) {
    kronecker(diag(length(by_outcome))[, k, drop = FALSE], matrix(by_outcome[[k]], size))
  })
  directions <- do.call(cbind, blocks)
  if (ncol(directions)) directions else matrix(NA)
}

scale_of_means <- function(fit) {
  outcomes <- outcomes_of(fit)
  own <- match(outcomes, fit$outcomes)
  links <- unique(sub("cauchy", "cauchit", later_field(fit, "links")[own]))
  misc <- if (length(outcomes) > 1) list(ylevs = list(outcome = outcomes)) else list()
  if (length(links) > 1 || identical(links, "loglog")) {
    misc$initMesg <- "Each outcome is on the scale of its own link. For means, use one_outcome() or marginal_means()."
  } else if (links != "identity") {
    misc$tran <- links
    misc$inv.lbl <- switch(later_field(fit, "families")[own[1]], binomial = "prob", poisson = "rate", "response")
  }
  misc
}
