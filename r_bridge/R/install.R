# Set-up from R alone: a Python environment with the Python package in it.

#' Install the Python package that computes
#'
#' Makes a Python environment, installs ajlstat in it from its source, and fits a small model in a new R process. Only
#' then is the environment recorded for this and later sessions, in `tools::R_user_dir("ajlstat", "config")`. Run it
#' again to upgrade. ajlstat's own dependencies are downloaded.
#'
#' @param source The folder of ajlstat's source, which holds `pyproject.toml`, or its git URL, to which `@tag` adds a
#'   revision. ajlstat is on no package index, so there is no default.
#' @param method `"venv"` makes a virtual environment from a Python of this machine. `"managed"` leaves the environment
#'   to reticulate's `py_require()`, which downloads Python and needs `source` in later sessions too. `"auto"` is
#'   `"managed"` if the variable `RETICULATE_PYTHON` says so or no Python suits, and otherwise `"venv"`.
#' @param python The Python, 3.11 or later, from which to make the virtual environment. By default, one on the `PATH`
#'   that reticulate can start.
#' @param envdir The folder of the virtual environment: a new one, or an environment to install in. By default, one
#'   under `tools::R_user_dir("ajlstat")`.
#' @return The path of the environment's Python, or `"managed"`, invisibly.
#' @examples
#' \dontrun{
#' install_ajlstat("~/ajlstat")
#' install_ajlstat("~/ajlstat", method = "managed")
#' }
#' @export
install_ajlstat <- function(source, method = "auto", python = NULL, envdir = NULL) {
  # R prints only 1000 bytes of an error, which would cut off the remedy after pip's own words.
  previous <- options(warning.length = 8000)
  on.exit(options(previous))
  requirement <- as_requirement(if (!missing(source)) source)
  if (!is_text(method) || !method %in% c("auto", "venv", "managed")) {
    refuse("method must be \"auto\", \"venv\" or \"managed\".")
  }
  if (!is.null(python) && !is_text(python)) refuse("python must be the path of one Python.")
  if (!is.null(envdir) && !is_text(envdir)) refuse("envdir must be the path of one folder.")
  check_reticulate()
  if (is_managed_route(method, is_venv_asked = !is.null(c(python, envdir)))) {
    check_py_require()
    python <- "managed"
  } else {
    python <- make_environment(python, envdir)
    install_with_pip(python, requirement)
  }
  fit_in_new_process(python, requirement)
  record_set_up(python, requirement)
  message("ajlstat is set up, and has fitted a model. Its Python is ", python, ".")
  if (reticulate::py_available() || !is.null(bridge$serve)) {
    caution("Python is already running in this session. Restart R to use what was installed.")
  }
  caution_if_overridden(python)
  invisible(python)
}

is_text <- function(value) {
  is.character(value) && length(value) == 1 && !is.na(value) && nzchar(value)
}

is_managed_route <- function(method, is_venv_asked) {
  if (method == "managed" && is_venv_asked) refuse("python and envdir are for method = \"venv\".")
  if (method != "auto" || is_venv_asked) {
    return(method == "managed")
  }
  Sys.getenv("RETICULATE_PYTHON") == "managed" || (has_py_require() && is.null(search_pythons()$found))
}

# "ajlstat @ URL", as pip and uv read it. With a URL, neither looks for the name on an index.
as_requirement <- function(source) {
  wanted <- "the folder of ajlstat's source, or its git URL. ajlstat is on no package index."
  if (!is_text(source)) refuse("source must be ", wanted)
  if (dir.exists(source)) {
    return(paste("ajlstat @", folder_url(source)))
  }
  url <- sub("^([[:alnum:]._-]+@[[:alnum:].-]+):/?", "ssh://\\1/", sub("^git\\+", "", source))
  if (!grepl("^(https?|ssh|git|file)://", url)) {
    refuse("There is no folder ", quoted(source), ". source must be ", wanted)
  }
  if (!nzchar(Sys.which("git"))) {
    refuse("A git URL needs git, which is not on the PATH. Install git, or download the source and give its folder.")
  }
  paste0("ajlstat @ git+", gsub(" ", "%20", url, fixed = TRUE))
}

folder_url <- function(folder) {
  folder <- normalizePath(folder, winslash = "/")
  project <- file.path(folder, "pyproject.toml")
  if (!file.exists(project) || !any(grepl("^name *= *\"ajlstat\"", readLines(project, warn = FALSE)))) {
    refuse("The folder ", folder, " is not ajlstat's source. Give the one that holds its pyproject.toml and r_bridge.")
  }
  encoded <- utils::URLencode(sub("^/", "", folder), reserved = TRUE, repeated = TRUE)
  paste0("file:///", gsub("%3A", ":", gsub("%2F", "/", encoded, fixed = TRUE), fixed = TRUE))
}

# Returns the lines that a program wrote, and whether it succeeded.
run_program <- function(program, arguments) {
  lines <- tryCatch(
    suppressWarnings(system2(program, shQuote(arguments), stdout = TRUE, stderr = TRUE)),
    error = function(error) structure(conditionMessage(error), status = 127L)
  )
  list(is_done = is.null(attr(lines, "status")), lines = as.vector(lines))
}

last_lines <- function(outcome) {
  paste0("\n", paste0("  ", utils::tail(outcome$lines, 15), "\n", collapse = ""))
}

# R puts the system's libraries first, where a Python from elsewhere would find the system's libpython for its own.
run_python <- function(python, arguments) {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  own <- folders[!grepl("^(/usr)?/lib(64|/[^/]+-linux-[^/]+)?/?$", folders)]
  with_variables(c(LD_LIBRARY_PATH = paste(own, collapse = ":")), run_program(python, arguments))
}

# Prints the version, whether there is a shared library for reticulate to load, and whether venv can supply pip.
python_probe <- paste(
  "import glob, os, sys, sysconfig, pkgutil",
  "version = '%d.%d' % sys.version_info[:2]",
  "folders = [sysconfig.get_config_var(name) or '' for name in ('LIBPL', 'LIBDIR')]",
  "names = ['libpython' + version + '*' + end for end in ('.so*', '.dylib')]",
  "shared = os.name == 'nt' or any(glob.glob(os.path.join(f, n)) for f in folders for n in names)",
  "pip = any(module[1] == 'ensurepip' for module in pkgutil.iter_modules([sysconfig.get_path('stdlib')]))",
  "print('probe %s %s %s' % (version, shared, pip))",
  sep = "; "
)

# Returns a Python's `version`, and as `problem` the end of a sentence on why it will not do, if so.
inspect_python <- function(python, needs_venv = FALSE) {
  said <- grep("^probe ", run_python(python, c("-c", python_probe))$lines, value = TRUE)
  if (length(said) != 1) {
    return(list(problem = "does not run."))
  }
  facts <- strsplit(trimws(said), " ", fixed = TRUE)[[1]]
  version <- numeric_version(facts[2])
  problem <- if (version < "3.11") {
    paste0("is version ", version, ", and ajlstat needs 3.11 or later.")
  } else if (version >= "3.12" && reticulate_needs_imp()) {
    paste0(
      "is version ", version, ", and reticulate ", getNamespaceVersion("reticulate"), " cannot start a Python later ",
      "than 3.11. Use Python 3.11, or update reticulate with install.packages(\"reticulate\")."
    )
  } else if (facts[3] != "True") {
    paste0("has no shared library, which reticulate loads (on Debian: apt install libpython", version, ").")
  } else if (needs_venv && facts[4] != "True") {
    "cannot make a virtual environment with pip (on Debian: apt install python3-venv)."
  }
  list(version = version, problem = problem)
}

# Old reticulate compares versions as text, takes 3.12 to precede 3.4, and imports imp, which 3.12 has dropped.
reticulate_needs_imp <- function() {
  script <- system.file("config", "config.py", package = "reticulate")
  nzchar(script) && any(grepl("sys.version < '3.4'", readLines(script, warn = FALSE), fixed = TRUE))
}

# Returns the first Python that suits as `found`, or else the `problems` of all. Versions that are known come first:
# numba has no build for the very newest Python for some months.
search_pythons <- function() {
  programs <- paste0(c("python3.13", "python3.12", "python3.11", "python3", "python"), if (is_windows()) ".exe")
  paths <- outer(strsplit(Sys.getenv("PATH"), .Platform$path.sep, fixed = TRUE)[[1]], programs, file.path)
  paths <- paths[file.exists(paths)]
  problems <- character()
  for (python in paths[!duplicated(normalizePath(paths))]) {
    problem <- inspect_python(python, needs_venv = TRUE)$problem
    if (is.null(problem)) {
      return(list(found = python))
    }
    problems <- c(problems, paste0("\n  ", python, " ", problem))
  }
  list(problems = problems)
}

is_windows <- function() {
  .Platform$OS.type == "windows"
}

find_python <- function() {
  search <- search_pythons()
  if (is.null(search$found)) {
    refuse(
      "No Python on the PATH will do. Install Python 3.11, or give the path of one as `python`",
      if (has_py_require()) ", or have reticulate download one with method = \"managed\"", ".",
      paste(search$problems, collapse = "")
    )
  }
  search$found
}

check_python <- function(python, needs_venv) {
  facts <- inspect_python(python, needs_venv)
  if (!is.null(facts$problem)) refuse("The Python at ", python, " ", facts$problem)
  facts$version
}

# Returns the environment's Python. One that exists is kept, and only ajlstat's own folder is ever cleared.
make_environment <- function(base, envdir) {
  python_in <- function(folder) file.path(folder, if (is_windows()) "Scripts/python.exe" else "bin/python")
  if (!is.null(envdir) && file.exists(file.path(envdir, "pyvenv.cfg"))) {
    if (!is.null(base)) refuse(envdir, " is an environment already. Leave out `python`, or give a new folder.")
    python <- python_in(normalizePath(envdir))
    check_python(python, needs_venv = FALSE)
    return(python)
  }
  if (!is.null(envdir) && length(list.files(envdir, all.files = TRUE, no.. = TRUE))) {
    refuse("The folder ", envdir, " has files in it, and is not a virtual environment. Give a new folder as envdir.")
  }
  base <- if (is.null(base)) find_python() else path.expand(base)
  version <- check_python(base, needs_venv = TRUE)
  folder <- path.expand(c(envdir, file.path(tools::R_user_dir("ajlstat"), paste0("python-", version)))[1])
  if (!run_python(python_in(folder), c("-m", "pip", "--version"))$is_done) {
    message("Making a Python ", version, " environment in ", folder, ".")
    made <- run_python(base, c("-m", "venv", if (is.null(envdir)) "--clear", folder))
    if (!made$is_done) {
      refuse("Python could not make an environment in ", folder, ":", last_lines(made), "Give another as envdir.")
    }
  }
  python_in(normalizePath(folder))
}

install_with_pip <- function(python, requirement) {
  message("Installing ajlstat and what it needs. This takes a minute or two.")
  # The pip that comes with Python 3.11 rejects a name before a git URL that has no host.
  requirement <- sub("^ajlstat @ (git\\+file:)", "\\1", requirement)
  # --upgrade replaces a copy that has the same version number.
  installed <- run_python(python, c("-m", "pip", "install", "--quiet", "--upgrade", "--no-compile", requirement))
  if (!installed$is_done) {
    refuse(
      "pip could not install ajlstat for ", python, ":", last_lines(installed), "Check the source and the network. ",
      "If a dependency has no build for this Python, give an earlier one, 3.11 or later, as `python`."
    )
  }
}

# This session may have another Python running, and is left free to choose its own.
fit_in_new_process <- function(python, requirement) {
  message("Starting Python and fitting a small model.")
  libraries <- c(dirname(getNamespaceInfo("ajlstat", "path")), .libPaths())
  code <- "given <- commandArgs(TRUE); .libPaths(given[-(1:2)]); ajlstat:::fit_a_small_model(given[1], given[2])"
  fitted <- run_program(file.path(R.home("bin"), "Rscript"), c("-e", code, python, requirement, libraries))
  if (!fitted$is_done) refuse("The set-up is not recorded, because R could not fit a model:", last_lines(fitted))
}

# The last step of every set-up, in a new R process. It tries `python`, whatever .Renviron or an earlier set-up names.
fit_a_small_model <- function(python = choose_python(), requirement = NULL) {
  check_reticulate()
  if (is.null(requirement)) caution_if_overridden(python)
  if (python == "managed" && !is.null(requirement)) call_py_require(requirement)
  # Python would import a clone in the working directory, rather than what was installed.
  previous <- setwd(tempdir())
  on.exit(setwd(previous))
  with_variables(c(RETICULATE_PYTHON = ""), start_python(python))
  visits <- data.frame(id = rep(1:20, each = 5), week = 1:5, x = sin(1:100))
  visits$y <- 2 * visits$x + cos(7 * (1:100)) / 10
  fit <- ajl(y ~ x, visits, time = "week", groups = "id", cov_struct = "independence")
  if (!isTRUE(abs(stats::coef(fit)[["x"]] - 2) < 0.1)) refuse("Python fitted a small model, but got it wrong.")
  invisible(fit)
}

record_set_up <- function(python, requirement) {
  path <- set_up_file()
  dir.create(dirname(path), recursive = TRUE, showWarnings = FALSE)
  if (!file.create(path, showWarnings = FALSE)) {
    refuse(
      "ajlstat is installed, but ", path, " cannot be written. Set R_USER_CONFIG_DIR to a folder of yours, and run ",
      "this again."
    )
  }
  # A git URL can hold a password.
  Sys.chmod(path, "600")
  writeLines(c(python, requirement), path)
}

caution_if_overridden <- function(python) {
  named <- Sys.getenv("RETICULATE_PYTHON")
  if (nzchar(named) && path.expand(named) != python) {
    caution(paste0(
      "RETICULATE_PYTHON is ", named, ", which R will use instead of ", python, ". Remove that variable: run ",
      "Sys.unsetenv(\"RETICULATE_PYTHON\"), and take it out of .Renviron or your shell's profile."
    ))
  }
}
