# The one seam: a request in bytes to a Python function, and its reply.

# `serve` is that function. ajlstat.rbridge.attach() supplies it where Python is the host, and reticulate otherwise.
bridge <- new.env(parent = emptyenv())

set_up_advice <- paste(
  "In a terminal, with the Python that has ajlstat (`pip install .` in its source folder), run",
  "`python -m ajlstat.rbridge --install`. Then restart R."
)

connect <- function(serve, version) {
  own <- getNamespaceVersion("ajlstat")[[1]]
  if (!identical(version, own)) {
    refuse("The R package ajlstat is version ", own, ", but the Python package is ", version, ". ", set_up_advice)
  }
  bridge$serve <- serve
  invisible()
}

choose_python <- function() {
  note <- system.file("interpreter", package = "ajlstat")
  named <- c(Sys.getenv("RETICULATE_PYTHON"), if (nzchar(note)) readLines(note), Sys.which(c("python3", "python")))
  python <- path.expand(unname(named[nzchar(named)][1]))
  if (!file.exists(python)) {
    where <- if (any(nzchar(named))) paste0("at ", python) else "on the PATH"
    refuse("ajlstat needs Python 3.11 or later, and there is none ", where, ". ", set_up_advice)
  }
  python
}

start_python <- function() {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    refuse("ajlstat starts Python through reticulate, which is not installed. Run install.packages(\"reticulate\").")
  }
  running <- reticulate::py_available()
  python <- if (running) reticulate::py_config()$python else choose_python()
  # Unlike use_python(), the variable keeps reticulate from looking for a project's own Python.
  if (!nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    Sys.setenv(RETICULATE_PYTHON = python)
    on.exit(Sys.unsetenv("RETICULATE_PYTHON"))
  }
  package <- tryCatch(reticulate::import("ajlstat", convert = FALSE), error = function(error) {
    refuse(
      "The Python at ", python, if (running) ", which reticulate had already started,", " cannot import ajlstat (",
      sub("\n.*", "", conditionMessage(error)), "). ", set_up_advice
    )
  })
  connect(serve_by_reticulate, reticulate::py_to_r(package$`__version__`))
}

serve_by_reticulate <- function(request) {
  reticulate::py_to_r(reticulate::import("ajlstat.rbridge.service", convert = FALSE)$serve(request))
}

# `options` are short values such as Python's keywords take; `payload` holds vectors that stay vectors.
call_python <- function(operation, token = NULL, options = list(), payload = list()) {
  if (is.null(bridge$serve)) start_python()
  request <- encode(list(operation = operation, token = token, options = record(options), payload = record(payload)))
  open_reply(bridge$serve(request))
}

open_reply <- function(bytes) {
  if (!is.raw(bytes)) refuse("Python gave no answer: it was interrupted, or ran out of memory.")
  reply <- decode(bytes)
  for (message in reply$warnings) caution(message)
  if (!is.null(reply$error)) refuse(reply$error)
  reply$value
}
