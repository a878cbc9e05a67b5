"""What a new process does and does not do."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import ajlstat
from ajlstat import compiled
from ajlstat.estimators.default.sweep import Sweep
from tests.support import model_of


def run(code):
    environment = os.environ | {"PYTHONPATH": str(Path(ajlstat.__file__).parents[1])}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    ).stdout


def test_a_later_process_compiles_nothing_and_loads_no_plotting_r_or_dask():
    model = model_of(ajlstat.simulate("H7", n=30, p=3, K=2))
    model.fit(), model.path()
    code = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as compilations:
    import ajlstat
    study = ajlstat.simulate("H7", n=30, p=3, K=2)
    model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
    model.fit(), model.path()
print(len(compilations.buffer), [name for name in ("matplotlib", "statsmodels", "rpy2", "dask") if name in sys.modules])
"""
    assert run(code).strip() == "0 []"


def test_kernels_work_with_nowhere_to_cache(monkeypatch):
    import numba
    from numba.core import caching

    def double(value):
        return 2 * value

    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert compiled.kernel(double)(21) == 42


def test_an_interrupted_fit_leaves_the_model_usable(monkeypatch, capsys):
    model = model_of(ajlstat.simulate(n=40, p=3, s=2, K=2))

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sweep, "run", interrupt)
        model.fit(progress=True)
    assert "Fitting" in capsys.readouterr().err
    assert model.fit().selected_terms == ["x1", "x2"]


def test_an_upgrade_that_changes_only_a_helper_runs_the_new_kernel(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from ajlstat.compiled import kernel\nfrom inner import factor\n@kernel\ndef times(x): return factor() * x\n"
    )
    for value in (2, 30):
        (tmp_path / "inner.py").write_text(
            f"from ajlstat.compiled import helper\n@helper\ndef factor(): return {value}\n"
        )
        assert (
            run(f"import sys; sys.path.append({str(tmp_path)!r}); import outer; print(outer.times(1))") == f"{value}\n"
        )
    assert list(tmp_path.glob("__pycache__/*.nbi"))
