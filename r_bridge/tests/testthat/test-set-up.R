# What follows an interrupt: "interrupt" if a handler saw it, and "swallowed" if try() went on.
outcome_of <- function(code) {
  tryCatch({
    try(code, silent = TRUE)
    "swallowed"
  }, interrupt = function(condition) "interrupt")
}

source_folder <- function(name = "source") {
  folder <- file.path(tempfile(), name)
  dir.create(folder, recursive = TRUE)
  writeLines(c("[project]", "name = \"ajlstat\""), file.path(folder, "pyproject.toml"))
  folder
}

test_that("an interrupt in Python is an interrupt in R, which try() does not swallow", {
  expect_equal(outcome_of(open_reply(encode(list(is_interrupted = TRUE)))), "interrupt")
  expect_equal(outcome_of(suppressMessages(open_reply(NULL))), "interrupt")
  expect_equal(outcome_of(pass_on_interrupt(simpleError("KeyboardInterrupt"))), "interrupt")
  expect_equal(outcome_of(open_reply(encode(list(error = "No.", is_interrupted = FALSE)))), "swallowed")
})

test_that("an interrupt that nothing handles ends the computation", {
  reply <- encode(list(is_interrupted = TRUE))
  expect_equal(withRestarts(try(open_reply(reply), silent = TRUE), abort = function() "aborted"), "aborted")
})

test_that("a source is a folder or a git URL, and never a bare name", {
  expect_match(as_requirement(source_folder("a b#1")), "^ajlstat @ file:///.*/a%20b%231$")
  expect_equal(as_requirement("https://git.invalid/a.git@v1"), "ajlstat @ git+https://git.invalid/a.git@v1")
  expect_equal(as_requirement("git+ssh://git@git.invalid/a"), "ajlstat @ git+ssh://git@git.invalid/a")
  expect_equal(as_requirement("git@git.invalid:lab/a.git"), "ajlstat @ git+ssh://git@git.invalid/lab/a.git")
  expect_error(install_ajlstat(), "on no package index", class = "ajlstat_error")
  expect_error(install_ajlstat("ajlstat==0.1.0"), "There is no folder", class = "ajlstat_error")
  expect_error(install_ajlstat(dirname(source_folder())), "is not ajlstat's source", class = "ajlstat_error")
})

test_that("arguments that cannot work are refused before anything is made", {
  folder <- source_folder()
  expect_error(install_ajlstat(folder, method = "conda"), "method must be", class = "ajlstat_error")
  expect_error(install_ajlstat(folder, "managed", python = "python3"), "are for method", class = "ajlstat_error")
  expect_error(install_ajlstat(folder, python = tempfile()), "does not run", class = "ajlstat_error")
  expect_error(install_ajlstat(folder, envdir = folder), "has files in it", class = "ajlstat_error")
  expect_equal(list.files(folder), "pyproject.toml")
})

test_that("with no Python on the PATH, the remedy is named", {
  with_variables(c(PATH = tempfile()), expect_error(find_python(), "Install Python 3.11", class = "ajlstat_error"))
})

test_that("the latest set-up holds, unless RETICULATE_PYTHON overrides it", {
  with_variables(c(R_USER_CONFIG_DIR = tempfile(), RETICULATE_PYTHON = ""), {
    python <- file.path(source_folder(), "pyproject.toml")
    record_set_up(python, "ajlstat @ file:///source")
    expect_equal(choose_python(), python)
    Sys.setenv(RETICULATE_PYTHON = "managed")
    expect_equal(choose_python(), "managed")
    expect_warning(caution_if_overridden(python), "Remove that variable", class = "ajlstat_warning")
  })
})
