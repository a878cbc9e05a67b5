# Python's objects, as R's objects refer to them.
#
# A handle is an environment with a token and nothing else, so saving it saves no data. `living` has an entry for
# each token that Python holds, with the table that the fit was made from.

living <- new.env(parent = emptyenv())
collected <- new.env(parent = emptyenv())

release <- function(tokens) {
  call_python("release", payload = list(tokens = tokens))
}

# A finaliser can run in the middle of a request, so it only leaves a note for the next hold().
note_collected <- function(handle) {
  collected[[handle$token]] <- TRUE
}

hold <- function(token, data = NULL, handle = new.env(parent = emptyenv())) {
  unused <- ls(collected)
  if (length(unused)) {
    rm(list = unused, envir = collected)
    rm(list = intersect(unused, ls(living)), envir = living)
    release(unused)
  }
  handle$token <- token
  living[[token]] <- list(data = data)
  reg.finalizer(handle, note_collected)
  handle
}

is_living <- function(x) {
  !is.null(living[[x$handle$token]])
}

# A request about a fit. One that came from readRDS() is first opened from the saved file that it carries.
ask <- function(fit, operation, options = list(), payload = list()) {
  if (!is_living(fit)) {
    if (is.null(fit$stored)) refuse("This fit's Python formula could not be saved. Fit the model again.")
    hold(call_python("restore", payload = list(stored = fit$stored)), handle = fit$handle)
  }
  call_python(operation, fit$handle$token, options, payload)
}

# The table of a fit made in this R process, else NULL.
own_data <- function(fit) {
  living[[fit$handle$token]]$data
}
