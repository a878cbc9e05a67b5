"""What users saved with a release opens, whole, in every later one."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ajlstat
from tests.releases import make

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("version*/*.ajl"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def opened(path):
    return ajlstat.load(path, context={"capped": make.capped})


def assert_gives_what_its_fit_gave(results, path):
    found = make.answers(results, path.stem)
    for part, table in json.loads(path.with_suffix(".json").read_text(encoding="utf-8")).items():
        table.pop("center", None)  # Bands no longer have this column.
        # A later release may add columns, after those that there are.
        assert list(found[part])[: len(table)] == list(table), part
        for name, values in table.items():
            if any(isinstance(value, float) for value in values):
                np.testing.assert_allclose(found[part][name], values, rtol=1e-7, atol=1e-12, err_msg=f"{part}: {name}")
            else:
                assert found[part][name] == values, f"{part}: {name}"


def test_version_1_has_a_file_of_every_kind():
    assert {path.stem for path in FILES if path.parent.name == "version1"} == {
        *("transforms", "default", "regularized", "huber", "visits"),
        *("missing_cells", "undetermined", "one_series", "own_function"),
    }


@pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")
@pytest.mark.parametrize("name", make.FITS)
def test_the_model_of_a_kept_file_can_still_be_fitted(name):
    kept = opened(min(FOLDER.glob(f"version*/{name}.ajl")))
    results = make.fitted(name)
    assert results.nobs == kept.nobs
    if name == "threshold":
        # The flag adds 8 at five visits of eight. The kept fit has mostly its effect at the first three.
        assert kept.params.loc["flag", "y"] < 3 and results.params.loc["flag", "y"] == pytest.approx(5, abs=0.5)
    else:
        np.testing.assert_allclose(results.rsquared, kept.rsquared, atol=0.02)


@each_file
def test_a_kept_file_gives_what_its_fit_gave(path):
    assert_gives_what_its_fit_gave(opened(path), path)


@each_file
def test_a_kept_file_loses_nothing_when_it_is_saved_again(path, tmp_path):
    opened(path).save(tmp_path / "again.ajl")
    again = opened(tmp_path / "again.ajl")
    assert_gives_what_its_fit_gave(again, path)
    assert again.summary().as_text() == opened(path).summary().as_text()


@pytest.mark.parametrize("name", ["undetermined", "one_series"])
def test_a_version_1_file_keeps_its_notes_and_draws(name):
    path = FOLDER / "version1" / f"{name}.ajl"
    with zipfile.ZipFile(path) as archive:
        model = json.loads(archive.read("model.json"))["model"]
    notes, results = model["description"]["notes"] + model["report"]["notes"], opened(path)
    summary = " ".join(results.summary().as_text().split())
    assert notes
    assert all(note in summary for note in notes)
    assert any(panel.lines for panel in results.plot().axes)


@pytest.mark.r
@pytest.mark.parametrize("path", sorted(FOLDER.glob("version*/fits.rds")), ids=lambda path: path.parent.name)
def test_fits_saved_from_r_give_what_they_gave(run, path):
    done = run(sys.executable, "-m", "ajlstat.rbridge", FOLDER / "reopen.R", path)
    assert done.returncode == 0, done.stderr
    assert "Checked 3 fits" in done.stdout
