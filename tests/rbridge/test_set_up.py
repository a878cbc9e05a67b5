"""Installing, the command line, and what is said when a part is missing."""

import inspect
import re
import sys
import venv

import pytest

import ajlstat
from ajlstat.rbridge.install import r_sources

BRIDGE = (sys.executable, "-m", "ajlstat.rbridge")
FIT = "ajlstat::ajl(dist ~ 1, cars, time = 'speed', groups = NULL)"
PRESS = "import signal, ajlstat.rbridge.service as s; s._answer = lambda _: signal.raise_signal(signal.SIGINT)"


def test_the_two_packages_have_one_version():
    assert f"\nVersion: {ajlstat.__version__}\n" in (r_sources() / "DESCRIPTION").read_text()


def test_without_r_and_rpy2_it_imports_and_says_what_to_run(run, tmp_path):
    code = (
        "import sys; sys.modules['rpy2'] = None; from ajlstat.rbridge.__main__ import main\n"
        "for sys.argv[1:] in (['--install'], [sys.executable]): print(main())"
    )
    done = run(sys.executable, "-c", code, PATH=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "R is not on the PATH" in done.stdout
    assert "pip install rpy2" in done.stdout


@pytest.mark.r
def test_a_python_without_the_package_says_what_to_run(run, r_library, tmp_path):
    venv.create(tmp_path / "bare", symlinks=True)
    python = tmp_path / "bare" / "bin" / "python"
    code = f"setwd(tempdir()); {FIT}"
    done = run("Rscript", "-e", code, R_LIBS=r_library, RETICULATE_PYTHON=python, PYTHONPATH="")
    assert f"The Python at {python} cannot import ajlstat" in done.stderr
    assert "python -m ajlstat.rbridge --install" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.r
def test_a_managed_python_with_no_known_source_says_what_to_run(run, r_library, tmp_path):
    done = run("Rscript", "-e", FIT, R_LIBS=r_library, RETICULATE_PYTHON="managed", R_USER_CONFIG_DIR=tmp_path)
    assert re.search(r"needs py_require\(\)|its source is not known", done.stderr)
    assert "install_ajlstat(source" in done.stderr


@pytest.mark.r
def test_a_python_that_is_too_old_is_named_as_the_cause(run, r_library, tmp_path):
    python = tmp_path / "python"
    python.write_text("#!/bin/sh\necho probe 3.9 True True\nexit 1\n")
    python.chmod(0o755)
    done = run("Rscript", "-e", FIT, R_LIBS=r_library, RETICULATE_PYTHON=python)
    assert f"The Python at {python} is version 3.9, and ajlstat needs 3.11 or later" in done.stderr


@pytest.mark.r
@pytest.mark.parametrize("repos", ["c(CRAN = '@CRAN@')", "NULL"])
def test_with_no_mirror_set_one_is_chosen_for_reticulate(run, r_library, tmp_path, repos):
    profile = tmp_path / "profile.R"
    profile.write_text(
        f"options(repos = {repos}); requireNamespace <- function(...) FALSE\n"
        "install.packages <- function(...) message('asked ', contrib.url(getOption('repos')))\n"
    )
    done = run(*BRIDGE, "--install", R_LIBS=tmp_path, R_PROFILE_USER=profile)
    assert done.returncode == 1
    assert "asked https://" in done.stderr
    assert "apt install r-cran-reticulate" in done.stderr


@pytest.mark.r
def test_a_source_that_cannot_be_installed_is_not_recorded(run, r_library, tmp_path):
    code = f"ajlstat::install_ajlstat('file://{tmp_path / 'absent.git'}', method = 'venv')"
    done = run("Rscript", "-e", code, R_LIBS=r_library, R_USER_DATA_DIR=tmp_path, R_USER_CONFIG_DIR=tmp_path / "config")
    assert "pip could not install ajlstat" in done.stderr
    assert "absent.git" in done.stderr
    assert not (tmp_path / "config").exists()


@pytest.mark.r
def test_an_interrupt_in_python_ends_a_loop_of_tries(run, r_library):
    code = (
        f"invisible(suppressWarnings({FIT})); reticulate::py_run_string('{PRESS}'); cat('before'); "
        f"for (i in 1:2) {{ try({FIT}); cat('after') }}"
    )
    done = run("Rscript", "-e", code, R_LIBS=r_library)
    assert done.stdout.strip() == "before", done.stderr
    assert done.returncode != 0


@pytest.mark.r
def test_no_interrupt_is_lost_between_python_and_r(run, r_library):
    """Under reticulate's own handler, about one in ten ends in an error or a crash."""
    code = (
        f"invisible(suppressWarnings({FIT})); reticulate::py_run_string('{PRESS}'); "
        "heard <- function(code) tryCatch({ try(code); FALSE }, interrupt = function(condition) TRUE); "
        f"cat(all(replicate(100, heard({FIT}))), heard({{ tools::pskill(Sys.getpid(), tools::SIGINT); Sys.sleep(5) }}))"
    )
    done = run("Rscript", "-e", code, R_LIBS=r_library)
    assert done.stdout.strip() == "TRUE TRUE", done.stderr


@pytest.mark.r
def test_options_have_their_python_names_and_defaults(run, r_library):
    code = (
        "for (f in c(ajlstat::ajl, ajlstat::ajl_regularized)) "
        "cat(paste0(names(formals(f)), '=', lapply(formals(f), deparse)), '\\n')"
    )
    lines = run("Rscript", "-e", code, R_LIBS=r_library).stdout.splitlines()
    words = {None: "NULL", True: "TRUE", False: "FALSE", inspect.Parameter.empty: ""}

    def spelt(value):
        if isinstance(value, str):
            return f'"{value}"'
        return f"{value:g}" if type(value) in (int, float) else words[value]

    for line, method in zip(lines, (ajlstat.AJL.fit, ajlstat.AJL.fit_regularized), strict=True):
        parameters = {**inspect.signature(ajlstat.ajl).parameters, **inspect.signature(method).parameters}
        shared = {f"{name}={spelt(p.default)}" for name, p in parameters.items() if name != "self"}
        assert set(line.split()) == shared | {"subset=NULL", "na.action=NULL", "keep_data=FALSE"}


@pytest.mark.r
def test_text_outside_ascii_survives_a_c_locale(run, r_library, tmp_path):
    (tmp_path / "visits.csv").write_text(
        "t,größe,ort\n" + "".join(f"{t},{t * 7 % 11},{'Zürich' if t % 2 else 'Genève'}\n" for t in range(40)), "utf-8"
    )
    code = (
        f"d <- read.csv('{tmp_path / 'visits.csv'}', check.names = FALSE); d$y <- sin(d$t); "
        "fit <- ajlstat::ajl(y ~ ., d, time = 't', groups = NULL); "
        "stopifnot(isTRUE(all.equal(predict(fit, d), fitted(fit)))); writeLines(names(coef(fit)), useBytes = TRUE)"
    )
    done = run("Rscript", "-e", code, R_LIBS=r_library, LC_ALL="C")
    assert done.stdout.splitlines()[-2:] == ["größe", "ort[T.Zürich]"], done.stderr


@pytest.mark.r
@pytest.mark.parametrize(
    ("last_line", "status", "said"),
    [
        ("ajl(dist ~ sped, cars, 'speed', NULL)", 1, r"Error: There is no column 'sped'\. Did you mean 'speed'\?\n"),
        ("message('leaving'); quit(status = 3)", 3, r"leaving\n"),
    ],
)
def test_a_script_ends_as_it_would_in_rscript(run, tmp_path, last_line, status, said):
    script = tmp_path / "script.R"
    script.write_text(f"commandArgs(TRUE)\n{last_line}\nprint('too far')\n")
    done = run(*BRIDGE, script, "--first", "second")
    assert (done.returncode, done.stdout.split()) == (status, ["[1]", '"--first"', '"second"'])
    assert re.search(f"(^|\n){said}$", done.stderr)
    assert "Traceback" not in done.stderr
