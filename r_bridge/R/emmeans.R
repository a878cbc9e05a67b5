# emmeans' grid has the columns that the selected terms read, the time and, if there are several, the `outcome`.
# nolint start: object_name_linter.

#' @exportS3Method emmeans::recover_data
recover_data.ajl <- function(object, data = NULL, params = NULL, ...) {
  # emmeans takes a text for the reason that there are no data.
  tryCatch(data_for_grid(object, data, ...), ajlstat_error = conditionMessage)
}

data_for_grid <- function(object, data, ...) {
  if (length(object[["starts"]])) refuse("emmeans would average the starts of since(). Use marginal_means().")
  check_not_pooled_by_name(object)
  rows <- model.frame(object, data = data)
  formula <- plain_formula(object)
  # emmeans reads a transform of the outcome, such as log(y), from the call.
  is_one_linear <- identical(links_of(object), "identity")
  fitting <- if (is_one_linear) call("ajl", formula) else call("ajl")
  formula <- formula[-2]
  # An effect at each visit has no value between visits, so the time is then a factor, unless its slope is sought.
  terms <- object$term_table[object$term_table$selected, ][-1, ]
  time <- as.name(object$time)
  is_sloped <- object$time %in% calling_frame("emmeans", "emtrends")$var
  if (is_sloped && is.object(rows[[object$time]])) refuse("For slopes in dates, use conf_band(derivative = 1).")
  if ("visits" %in% object$term_table$shape && !is_sloped) time <- call("factor", time)
  varying <- lapply(terms$term[terms$shape != "constant"], function(label) call(":", term_code(label, object), time))
  formula[[2]] <- join_sum(c(formula[[2]], time, varying, offset_terms(object)))
  environment(formula) <- list2env(list(factor = factor, offset = stats::offset), parent = environment(formula))
  recovered <- emmeans::recover_data(fitting, with_predvars(stats::terms(formula), object[["replay"]]$terms), NULL,
                                     data = rows, params = setdiff(emmeans::.all.vars(formula), names(rows)), ...)
  if (length(weight_columns(object))) recovered[["(weights)"]] <- row_weights(object, rows[row.names(recovered), ])
  is_time <- vapply(rows, inherits, NA, c("Date", "POSIXct", "difftime"))
  structure(recovered, misc = list(times = lapply(rows[is_time], take_rows, 0)))
}

# emmeans has one offset for all outcomes.
offset_terms <- function(fit) {
  offsets <- later_field(fit, "offsets")
  offsets <- offsets[offsets$outcome %in% outcomes_of(fit), ]
  distinct <- unique(offsets[c("label", "is_exposure")])
  if (nrow(offsets) < nrow(distinct) * length(outcomes_of(fit))) {
    refuse("These outcomes have different offsets, but emmeans takes one. Use one_outcome(), or marginal_means().")
  }
  written <- read_offsets(formula(fit)[[3]])
  unname(Map(function(label, is_exposure) {
    if (label %in% as_utf8(names(written))) return(written[[match(label, as_utf8(names(written)))]])
    call("offset", if (is_exposure) call("log", as.name(label)) else as.name(label))
  }, distinct$label, distinct$is_exposure))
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
  check_own_errors(...)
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

links_of <- function(fit) {
  later_field(fit, "links")[fit$outcomes %in% outcomes_of(fit)]
}

scale_of_means <- function(fit) {
  outcomes <- outcomes_of(fit)
  links <- links_of(fit)
  misc <- if (length(outcomes) > 1) list(ylevs = list(outcome = outcomes)) else list()
  shifts <- numeric(length(outcomes))
  written <- if (length(outcomes) > 1) as.list(plain_formula(fit)[[2]])[-1]
  for (k in which(vapply(written, is_transformed, NA) & links == "identity")) {
    links[k] <- as.character(written[[k]][[1]])
    if (is_call_to(written[[k]][[2]], "+")) shifts[k] <- sum(unlist(Filter(is.numeric, as.list(written[[k]][[2]]))))
  }
  if (all(links == "identity")) return(misc)
  families <- unique(later_field(fit, "families")[fit$outcomes %in% outcomes])
  misc$inv.lbl <- switch(toString(families), binomial = "prob", poisson = "rate", "response")
  is_known <- length(unique(links)) == 1 && !links[1] %in% c("loglog", "log1p") && all(shifts == 0)
  misc$tran <- if (is_known) sub("cauchy", "cauchit", links[1]) else link_by_outcome(links, shifts, outcomes)
  misc
}

is_transformed <- function(outcome) {
  is_call_to(outcome, c("log", "log2", "log10", "log1p", "sqrt")) && length(outcome) == 2
}

# emmeans applies one link to all the rows of a grid, so this one looks up each row's outcome in the caller's grid.
link_by_outcome <- function(links, shifts, outcomes) {
  each <- stats::setNames(Map(shifted, lapply(links, transform_named), shifts), outcomes)
  by_row <- function(part) {
    function(values) {
      outcome <- if (length(each) == 1) rep(outcomes, length(values)) else as.character(calling_grid()$outcome)
      if (length(values) == 1) values <- rep(values, max(length(outcome), 1))
      if (length(outcome) != length(values)) {
        refuse("The outcomes are on different scales. Keep outcome in the means, or use one_outcome().")
      }
      for (name in unique(outcome)) values[outcome == name] <- each[[name]][[part]](values[outcome == name])
      values
    }
  }
  parts <- lapply(stats::setNames(nm = c("linkfun", "linkinv", "mu.eta")), by_row)
  structure(c(parts, valideta = function(eta) TRUE, name = paste(unique(links), collapse = " or ")), class = "ajl_link")
}

# Some versions of emmeans match a link against names.
#' @export
mtfrm.ajl_link <- function(x) {
  x$name
}

calling_grid <- function() {
  for (i in rev(seq_len(sys.nframe()))) {
    is_emmeans <- environmentName(topenv(environment(sys.function(i)))) == "emmeans"
    object <- if (is_emmeans) get0("object", sys.frame(i), inherits = FALSE)
    if (inherits(object, "emmGrid")) return(object@grid)
  }
}

shifted <- function(link, shift) {
  list(linkfun = function(mu) link$linkfun(mu + shift), linkinv = function(eta) link$linkinv(eta) - shift,
       mu.eta = link$mu.eta)
}

transform_named <- function(name) {
  if (name == "log1p") return(list(linkfun = log1p, linkinv = expm1, mu.eta = exp))
  if (!name %in% c("log2", "log10")) return(link_named(name))
  base <- as.double(substring(name, 4))
  list(linkfun = get(name), linkinv = function(eta) base^eta, mu.eta = function(eta) log(base) * base^eta)
}
