"""A saved fit answers as the live one does, holds no rows, and is never trusted."""

import io
import json
import math
import os
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ajlstat
from ajlstat import DataError, DataWarning, FormulaError, limits
from ajlstat.storage.migrations import VERSION
from tests.formula.helpers import build, clean_table

FORMULA = "y + z ~ center(age) + tv(flag) + tv(np.log(dose)) + tv(C(site, Sum))"


def study():
    table = clean_table()
    table["y"] += 10 * table["flag"] * (table["t"] > 20)
    table.loc[::7, "z"] = np.nan
    return table


@pytest.fixture(scope="module")
def results():
    return build(study(), FORMULA).fit()


@pytest.fixture
def path(results, tmp_path):
    results.save(tmp_path / "fit.ajl")
    return tmp_path / "fit.ajl"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, contents):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def edit(path, change):
    contents = members(path)
    document = json.loads(contents["model.json"])
    change(document)
    write(path, contents | {"model.json": json.dumps(document)})


def stored_coding(document, label):
    return next(coding for coding in document["model"]["recipe"]["codings"] if coding["factor"]["label"] == label)


def assert_same_answers(found, expected, table):
    middle = table["t"][2]
    for ask in (
        *(lambda r: r.terms, lambda r: r.changepoints, lambda r: r.params, lambda r: r.pvalues),
        *(lambda r: r.cov_params(), lambda r: r.tuning["grid"], lambda r: r.working_covariance["outcomes"]),
        lambda r: r.conf_band("flag", simultaneous=True),
        lambda r: r.contrast("flag", at=middle),
        lambda r: r.get_prediction(table).summary_frame(),
    ):
        pd.testing.assert_frame_equal(ask(found), ask(expected), rtol=1e-10, atol=1e-13)
    assert found.summary().as_html() == expected.summary().as_html()


@pytest.mark.parametrize(
    ("time", "method", "options"),
    [
        (lambda t: t, "fit", {}),
        (lambda t: pd.Timestamp("2021-03-01", tz="Europe/Paris") + pd.to_timedelta(t, "D"), "fit", {"loss": "huber"}),
        (lambda t: pd.to_timedelta(t, "h"), "fit_regularized", {"tuning": "hbic"}),
    ],
)
def test_a_loaded_or_unpickled_fit_answers_as_the_live_one(tmp_path, time, method, options):
    table = study().assign(t=lambda t: time(t["t"]))
    results = getattr(build(table, FORMULA), method)(**options)
    results.save(tmp_path / "fit.ajl")
    ajlstat.load(tmp_path / "fit.ajl").save(str(tmp_path / "again.ajl"))
    assert_same_answers(ajlstat.load(str(tmp_path / "again.ajl")), results, table)
    unpickled = pickle.loads(pickle.dumps(results))
    assert_same_answers(unpickled, results, table)
    pd.testing.assert_frame_equal(unpickled.resid, results.resid)


def test_a_loaded_fit_draws_the_same_figures(results, path):
    for draw in (lambda r: r.plot("flag"), lambda r: r.plot_tuning()):
        found, expected = (
            np.concatenate([line.get_xydata() for panel in draw(each).axes for line in panel.lines])
            for each in (ajlstat.load(path), results)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_model_and_a_module_that_its_formula_calls_pickle():
    model = ajlstat.ajl("y ~ I(math.pi * dose)", study(), time="t", groups="id")
    predicted = pickle.loads(pickle.dumps(model)).fit().predict({"t": [7, 7], "dose": [0, 1]})["y"]
    assert predicted[1] - predicted[0] == pytest.approx(math.pi * model.fit().params["y"].iloc[-1])


@pytest.mark.parametrize(
    "ask",
    [
        *(lambda r: r.fittedvalues, lambda r: r.resid, lambda r: r.predict(), lambda r: r.get_prediction()),
        *(lambda r: r.bootstrap(2), lambda r: r.plot_diagnostics()),
    ],
)
def test_what_needs_the_rows_says_so(path, ask):
    with pytest.raises(DataError, match="needs the rows of the study"):
        ask(ajlstat.load(path))


def test_a_file_holds_no_rows_and_no_subject_labels(tmp_path):
    table = clean_table(97, 7)
    table["id"] = table["id"].map("Patient{}".format).replace("Patient2", "patient1 ")
    table.index = table.index.map("Visit{}".format)
    baseline = table.groupby("id")[["age"]].first().drop(index="Patient9")
    formula = "y ~ tv(age) + I(np.maximum(dose, dose.mean())) + I(id.isin(['none']))"
    with pytest.warns(DataWarning) as caught:
        results = build(table.drop(columns="age"), formula, baseline=baseline).fit()
    warned = " ".join(str(warning.message) for warning in caught)
    assert "'Patient9'" in warned
    assert "'patient1 '" in warned
    results.save(tmp_path / "fit.ajl")
    contents = members(tmp_path / "fit.ajl")
    text = contents.pop("model.json").decode()
    assert "baseline lacks 1 subject" in text
    assert not re.search(r"[Pp]atient\d|Visit\d", text)
    assert not any(repr(value) in text for value in table["y"])
    sizes = {size for content in contents.values() for size in np.load(io.BytesIO(content), allow_pickle=False).shape}
    assert max(sizes) < results.n_groups


def test_a_failed_save_leaves_the_old_file_and_nothing_else(results, path, monkeypatch):
    def disk_full(*_, **__):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_over_a_file_keeps_its_permissions(results, path):
    path.chmod(0o600)
    mode = path.stat().st_mode
    results.save(path)
    assert path.stat().st_mode == mode


def test_a_wrong_place_is_named(results, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent' does not exist"):
        results.save(tmp_path / "absent" / "fit.ajl")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        results.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent.ajl"):
        ajlstat.load(tmp_path / "absent.ajl")


def test_a_cut_off_file_is_refused(path):
    content = path.read_bytes()
    for size in np.linspace(0, len(content) - 1, 25).astype(int):
        path.write_bytes(content[:size])
        with pytest.raises(DataError, match=r"fit.ajl' is not a whole ajlstat file"):
            ajlstat.load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(results, path):
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for position in rng.integers(0, len(content), 150):
        path.write_bytes(
            content[:position] + bytes([content[position] ^ 1 << rng.integers(8)]) + content[position + 1 :]
        )
        try:
            loaded = ajlstat.load(path)
        except DataError:
            refused += 1
        else:
            assert loaded.params.equals(results.params)
    assert refused > 75


@pytest.mark.parametrize(
    "make_file",
    [
        lambda path: path.write_bytes(pickle.dumps({"params": [1.0]})),
        lambda path: study().to_csv(path),
        lambda path: write(path, {"arr_0.npy": b""}),
        lambda path: write(path, {"model.json": "[]"}),
        lambda path: write(path, {"model.json": "[" * 100_000}),
        lambda path: edit(path, lambda document: document.update(format="other")),
        lambda path: edit(path, lambda document: document.update(version="1")),
        lambda path: edit(path, lambda document: document.update(version=1)),
        lambda path: edit(path, lambda document: document["model"].pop("report")),
        lambda path: edit(path, lambda document: document["model"]["description"].update(n_missing_cells=[0])),
        lambda path: edit(path, lambda document: document["model"]["report"].update(tuning={"pairs": []})),
        lambda path: edit(path, lambda document: document["model"]["description"].update(outcomes=["y"])),
        lambda path: edit(path, lambda document: document["model"]["description"].update(n_rows="many")),
        lambda path: edit(path, lambda document: document["model"]["recipe"]["time"].update(kind="date", zone="None")),
        lambda path: edit(path, lambda document: stored_coding(document, "C(site, Sum)").update(levels=["a"])),
    ],
)
def test_a_foreign_or_inconsistent_file_is_refused(path, make_file):
    make_file(path)
    with pytest.raises(DataError, match="not a whole ajlstat file"):
        ajlstat.load(path)


def test_the_days_between_two_dates_can_be_saved(tmp_path):
    table = study().assign(born=pd.Timestamp("1970-01-01"))
    table["entry"] = table["born"] + pd.to_timedelta((365 * table["age"]).round(), "D")
    results = build(table, "y ~ I((entry - born).dt.days)").fit()
    results.save(tmp_path / "days.ajl")
    pd.testing.assert_frame_equal(ajlstat.load(tmp_path / "days.ajl").predict(table), results.predict(table))


def test_a_transform_never_learns_afresh_from_new_data(path):
    edit(path, lambda document: stored_coding(document, "center(age)").update(states=[{"pairs": [["mean", 50]]}]))
    with pytest.raises(DataError, match=r"'center\(age\)' learnt from the study is incomplete"):
        ajlstat.load(path).predict(study())


def test_a_newer_file_asks_for_an_upgrade_whatever_else_has_changed(path, monkeypatch):
    write(path, {"model.json": json.dumps({"format": "ajlstat", "version": VERSION + 1, "fits": []})})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("tables/0.bin", bytes(2_000_000))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1_000_000)
    with pytest.raises(DataError, match=r"from a newer ajlstat.*Upgrade"):
        ajlstat.load(path)


def test_a_part_of_an_unknown_kind_asks_for_an_upgrade(path):
    edit(path, lambda document: document["model"]["report"].update(kind="bayesian"))
    with pytest.raises(DataError, match="'bayesian', from a newer ajlstat"):
        ajlstat.load(path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_DOCUMENT_BYTES"])
def test_a_file_that_unpacks_past_the_limit_is_refused_unread(path, monkeypatch, limit):
    write(path, members(path) | {"model.json": " " * 2_000_000})
    assert path.stat().st_size < 1_000_000
    monkeypatch.setattr(limits, limit, 1_000_000)
    with pytest.raises(DataError, match="past the limit"):
        ajlstat.load(path)


class MakesFolder:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_an_array_is_never_unpickled_or_taken_at_its_word(path, tmp_path):
    pickled, huge = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([MakesFolder(tmp_path / "ran")]))
    np.lib.format.write_array_header_1_0(huge, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    for content in (pickled, huge):
        write(path, members(path) | {"arrays/0.npy": content.getvalue()})
        with pytest.raises(DataError, match="not plain numbers of its stated size"):
            ajlstat.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "code",
    [
        *("__import__('os').mkdir(MARK)", "open(MARK, 'w')", "eval('1')", "np.save(MARK, _0)", "_0.to_csv(MARK)"),
        *("_0.values.tofile(MARK)", "np.lib.npyio", "I(np).save(MARK, _0)", "_0.__class__", "np.exp.outer(_0, _0)"),
        *("(lambda: _0)()", "[x for x in _0]", "f'{_0}'", "(x := _0)", "_0[0]", "I(bs)(_0, df=9)", "log(*[_0])"),
        *("center(_0, _state={})", "center(_0, **{'_state': {}})", "contr.mro()", "_1", "_base(_0)", "_0; _0"),
        *("np.matmul(_0, _0)", "-" * 500 + "_0"),
    ],
    ids=lambda code: code[:30],
)
def test_code_in_a_file_is_refused(path, tmp_path, code):
    code = code.replace("MARK", repr(str(tmp_path / "ran")))
    edit(path, lambda document: stored_coding(document, "np.log(dose)")["factor"].update(code=code))
    with pytest.raises(DataError, match="holds code that a saved model may not run"):
        ajlstat.load(path).predict(study())
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_cannot_grant_itself_a_function(path, tmp_path):
    factor = {"code": f"open({str(tmp_path / 'ran')!r}, 'w')", "functions": ["open"]}
    edit(path, lambda document: stored_coding(document, "np.log(dose)")["factor"].update(factor))
    with pytest.raises(FormulaError, match="needs your function 'open'"):
        ajlstat.load(path).predict(study())
    assert list(tmp_path.iterdir()) == [path]


def test_a_users_function_is_passed_to_load(tmp_path):
    def capped(x):
        return np.minimum(x, 30)

    table, tanh = study(), np.tanh  # noqa: F841
    results = ajlstat.ajl("y ~ center(capped(dose)) + tanh(age / 50)", table, time="t", groups="id").fit()
    results.save(tmp_path / "fit.ajl")
    bare = ajlstat.load(tmp_path / "fit.ajl")
    assert bare.summary().as_text() == results.summary().as_text()
    with pytest.raises(FormulaError, match=r"load\(path, context=\{'capped'"):
        bare.predict(table)
    loaded = ajlstat.load(tmp_path / "fit.ajl", context={"capped": capped})
    np.testing.assert_allclose(loaded.predict(table.iloc[:4]), results.fittedvalues.iloc[:4])


@pytest.mark.parametrize(
    "term",
    [
        *("I((age > 50) & ~(dose <= 20))", "np.where(site == 'a', dose, -dose)", "dose.clip(5, 40).round()"),
        *("site.isin(['a', 'b']).astype(int)", "abs(np.sin(2 * np.pi * dose / 7))", "I(dose**-0.5 % 0.1)"),
        "C(site, np.array([[1], [2], [4]]))",
    ],
)
def test_everyday_expressions_are_saved(tmp_path, term):
    results = build(study(), f"y ~ {term}").fit()
    results.save(tmp_path / "fit.ajl")
    np.testing.assert_allclose(ajlstat.load(tmp_path / "fit.ajl").predict(study()), results.fittedvalues)


def test_a_fit_that_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(FormulaError, match=r"'site.str.upper\(\)' cannot be saved.*context="):
        build(study(), "y ~ site.str.upper()").fit().save(tmp_path / "fit.ajl")
    assert not list(tmp_path.iterdir())


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_the_manual_names_every_key(path):
    page = (Path(__file__).parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    keys = keys_in(json.loads(members(path)["model.json"]))
    assert {"covariance", "knots", "code", "jump", "levels"} <= keys <= set(re.findall(r'[`"](\w+)[`"]', page))
