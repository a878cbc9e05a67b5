# The one seam: a request in bytes to a Python function, and its reply.

# `serve` is that function. ajlstat.rbridge.attach() supplies it where Python is the host, and reticulate otherwise.
bridge <- new.env(parent = emptyenv())

set_up_advice <- paste(
  "To set up, run ajlstat::install_ajlstat(source), with the folder or git URL of ajlstat's source; or in a terminal,",
  "with a Python that has ajlstat, `python -m ajlstat.rbridge --install`. Then restart R."
)

connect <- function(serve, version) {
  own <- getNamespaceVersion("ajlstat")[[1]]
  if (!identical(version, own)) {
    refuse("The R package ajlstat is version ", own, ", but the Python package is ", version, ". ", set_up_advice)
  }
  bridge$serve <- serve
  invisible()
}

check_reticulate <- function() {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    refuse("ajlstat starts Python through reticulate, which is not installed. Run install.packages(\"reticulate\").")
  }
}

# install_ajlstat() writes two lines here: the Python, or "managed", and ajlstat's source as a requirement.
set_up_file <- function() {
  file.path(tools::R_user_dir("ajlstat", "config"), "set-up")
}

# `python -m ajlstat.rbridge --install` leaves its own note in the R package. The later set-up holds.
recorded_python <- function() {
  notes <- c(set_up_file(), system.file("interpreter", package = "ajlstat"))
  notes <- notes[file.exists(notes)]
  if (length(notes)) readLines(notes[which.max(file.mtime(notes))], n = 1)
}

# The path of a Python, or "managed": reticulate's word for the environment that it makes from py_require().
choose_python <- function() {
  required <- if (length(users_requirement())) "managed"
  named <- c(Sys.getenv("RETICULATE_PYTHON"), required, recorded_python(), Sys.which(c("python3", "python")))
  python <- path.expand(unname(named[nzchar(named)][1]))
  if (!identical(python, "managed") && !file.exists(python)) {
    where <- if (any(nzchar(named))) paste0("at ", python) else "on the PATH"
    refuse("ajlstat needs Python 3.11 or later, and there is none ", where, ". ", variable_advice(), set_up_advice)
  }
  python
}

# No set-up helps for as long as the variable overrides it.
variable_advice <- function() {
  if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    "RETICULATE_PYTHON names it: correct that variable, or remove it (it may be in .Renviron). "
  }
}

has_py_require <- function() {
  "py_require" %in% getNamespaceExports("reticulate")
}

# Looked up by name, since R CMD check warns of `::` to what an older reticulate lacks.
call_py_require <- function(...) {
  getExportedValue("reticulate", "py_require")(...)
}

check_py_require <- function() {
  if (!has_py_require()) {
    refuse(
      "A managed Python needs py_require(), which reticulate ", getNamespaceVersion("reticulate"), " lacks. Update ",
      "reticulate with install.packages(\"reticulate\"); or remove any RETICULATE_PYTHON=managed, as with ",
      "Sys.unsetenv(\"RETICULATE_PYTHON\"), and run ajlstat::install_ajlstat(source, method = \"venv\")."
    )
  }
}

users_requirement <- function() {
  if (has_py_require()) grep("^ajlstat([^[:alnum:]._-]|$)", call_py_require()$packages, value = TRUE)
}

# ajlstat is on no package index, where its bare name could be a stranger's package. Only a source will do.
require_ajlstat <- function() {
  check_py_require()
  given <- users_requirement()
  if (!all(grepl("@", given, fixed = TRUE))) {
    refuse(
      "py_require() was given ajlstat without a source, but ajlstat is on no package index. Restart R, and leave ",
      "that call out or write py_require(\"ajlstat @ git+URL\")."
    )
  }
  recorded <- if (file.exists(set_up_file())) readLines(set_up_file())[-1]
  if (!length(given) && !length(recorded)) {
    refuse(
      "RETICULATE_PYTHON=managed has reticulate install ajlstat, which is on no package index, and its source is ",
      "not known. Run ajlstat::install_ajlstat(source), with the folder or git URL of ajlstat's source."
    )
  }
  call_py_require(if (!length(given)) recorded, python_version = ">=3.11")
}

start_python <- function(python = choose_python()) {
  check_reticulate()
  is_running <- reticulate::py_available()
  if (is_running) python <- reticulate::py_config()$python
  if (python == "managed") require_ajlstat()
  version <- tryCatch(import_ajlstat(python), error = function(error) {
    pass_on_interrupt(error)
    refuse(why_not_started(python, is_running, sub("\n.*", "", conditionMessage(error))))
  })
  connect(serve_by_reticulate, version)
}

# Returns the version of the Python package.
import_ajlstat <- function(python) {
  # Unlike use_python(), the variable keeps reticulate from looking for a project's own Python.
  with_variables(c(RETICULATE_PYTHON = python), {
    reticulate::py_to_r(reticulate::import("ajlstat", convert = FALSE)$`__version__`)
  })
}

with_variables <- function(values, code) {
  before <- Sys.getenv(names(values), unset = NA, names = TRUE)
  on.exit({
    Sys.unsetenv(names(before))
    if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(values))
  code
}

why_not_started <- function(python, was_running, said) {
  if (python == "managed") {
    return(paste0(
      "reticulate could not make a managed Python with ajlstat; its reason is above (", said, "). It needs the ",
      "network, and ajlstat's source where it was. To use a Python of this machine, remove any ",
      "RETICULATE_PYTHON=managed, run ajlstat::install_ajlstat(source, method = \"venv\"), and restart R."
    ))
  }
  problem <- if (!reticulate::py_available()) inspect_python(python)$problem
  if (!is.null(problem)) {
    return(paste0("The Python at ", python, " ", problem, " ", variable_advice(), set_up_advice))
  }
  paste0(
    "The Python at ", python, if (was_running) ", which reticulate had already started,", " cannot import ajlstat (",
    said, "). ", variable_advice(), set_up_advice
  )
}

serve_by_reticulate <- function(request) {
  withCallingHandlers(
    reticulate::py_to_r(reticulate::import("ajlstat.rbridge.under_r", convert = FALSE)$serve(request)),
    error = pass_on_interrupt
  )
}

# As Ctrl-C does in R code. It is not an error, so try() and purrr::possibly() do not go on to the next fit.
interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

# reticulate makes an R error of a KeyboardInterrupt that Python did not catch.
pass_on_interrupt <- function(error) {
  if (grepl("^(Error: )?KeyboardInterrupt", conditionMessage(error))) interrupt()
}

# `options` are short values such as Python's keywords take; `payload` holds vectors that stay vectors.
call_python <- function(operation, token = NULL, options = list(), payload = list()) {
  if (is.null(bridge$serve)) start_python()
  request <- encode(list(operation = operation, token = token, options = record(options), payload = record(payload)))
  open_reply(bridge$serve(request))
}

open_reply <- function(bytes) {
  # rpy2 gives NULL for whatever escapes while the reply is being written, without saying what it was.
  if (!is.raw(bytes)) {
    message("Python gave no answer: it was interrupted, or ran out of memory.")
    interrupt()
  }
  reply <- decode(bytes)
  if (isTRUE(reply$is_interrupted)) interrupt()
  for (message in reply$warnings) caution(message)
  if (!is.null(reply$error)) refuse(reply$error)
  reply$value
}
