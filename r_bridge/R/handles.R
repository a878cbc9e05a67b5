# Python's objects, as R's objects refer to them.
#
# A handle is an environment with a token and no data, so saving it saves none. `living` has an entry for each token
# that Python holds, with the tables that the fit was made from. The handle and the entry share an empty environment,
# the `mark`. A copy from readRDS() has another, so it behaves the same whether or not the original is still there.

living <- new.env(parent = emptyenv())
collected <- new.env(parent = emptyenv())

release <- function(tokens) {
  call_python("release", payload = list(tokens = tokens))
}

# A finaliser can run in the middle of a request, so it only leaves a note for the next hold().
note_collected <- function(handle) {
  collected[[handle$token]] <- TRUE
}

hold <- function(token, tables = NULL, handle = new.env(parent = emptyenv())) {
  unused <- ls(collected)
  if (length(unused)) {
    rm(list = unused, envir = collected)
    rm(list = intersect(unused, ls(living)), envir = living)
    release(unused)
  }
  handle$token <- token
  handle$mark <- new.env(parent = emptyenv())
  living[[token]] <- list(tables = tables, mark = handle$mark)
  reg.finalizer(handle, note_collected)
  handle
}

is_living <- function(x) {
  entry <- living[[x$handle$token]]
  !is.null(entry) && identical(entry$mark, x$handle$mark)
}

# A fit that came from readRDS() is first opened from the saved file that it carries, and given the rows that it kept.
token_of <- function(fit) {
  if (is_pooled(fit) && !is_living(fit)) hold(pool_in_python(fit$fits)$token, NULL, fit$handle)
  if (!is_living(fit)) {
    if (is.null(fit$stored)) refuse("This fit's Python formula could not be saved. Fit the model again.")
    kept <- fit[["tables"]]
    token <- if (is.null(kept)) call_python("restore", payload = list(stored = fit$stored)) else rejoin(fit, kept)
    hold(token, kept, fit$handle)
  }
  fit$handle$token
}

ask <- function(fit, operation, options = list(), payload = list()) {
  own_outcomes(fit, call_python(operation, token_of(fit), options, payload))
}

# A field that a fit from the first release lacks, and gets from its file.
later_field <- function(fit, name) {
  if (is.null(fit[[name]])) ask(fit, "later_fields")[[name]] else fit[[name]]
}

# The `data` and `baseline` as they were given, if the fit was made in this R process or kept them.
own_tables <- function(fit) {
  if (is_living(fit)) living[[fit$handle$token]]$tables else fit[["tables"]]
}

own_data <- function(fit) {
  in_subset(own_tables(fit)$data, fit[["study"]]$subset)
}

# The fit, joined to the table that a method was given as `data`.
with_data <- function(fit, data) {
  if (is.null(data)) return(fit)
  if (is.null(fit[["study"]])) {
    refuse("This fit was made in Python or by an earlier version, so it cannot be joined to data. Fit it again.")
  }
  tables <- list(data = own_copy(as_table(data, "data")))
  token <- tryCatch(rejoin(fit, tables), ajlstat_error = function(error) {
    refuse("data must be the table that was fitted; other rows are newdata to predict(). ", conditionMessage(error))
  })
  fit$handle <- hold(token, tables)
  fit
}

# Python checks that the rows are those that were fitted.
rejoin <- function(fit, tables) {
  suppressWarnings(classes = "ajlstat_warning", send_study(fit$study, tables, fit$stored)$answer)
}
