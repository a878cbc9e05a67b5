"""Whatever the table and the formula, the outcome is finite numbers or one of the package's own errors."""

import io
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import ajlstat
from tests.support import examples

pytestmark = pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")

REFUSALS = (ajlstat.DataError, ajlstat.FormulaError)
TERMS = [
    *("a", "b", "g", "flag", "rare", "a:g", "a*b", "g:flag", "C(g, Sum)", "I(b**2)", "center(a)", "bs(b, df=4)"),
    *("np.log(w)", "twin", "big", "t", ". - w"),
]
OPTIONS = [
    *("", "", "", ", select=False", ", df=4", ", shape='constant'", ", shape='linear'", ", shape='smooth'"),
    *(", shape='step'", ", shape='visits'", ", shape='visits', select=False", ", breaks=[{middle}]"),
    *(", shape='segmented'", ", shape='linear', bends=[{middle}]"),
]


@dataclass(frozen=True)
class Case:
    """A study, described in few enough words to be read in a failure."""

    seed: int
    n_subjects: int
    n_visits: int
    times: str
    outcome: str
    gaps: float
    weighted: bool
    formula: str

    def table(self):
        rng = np.random.default_rng(self.seed)
        subject = np.repeat(np.arange(self.n_subjects), self.n_visits)
        visit, n_rows = np.tile(np.arange(float(self.n_visits)), self.n_subjects), len(subject)
        time = {
            "grid": visit,
            "irregular": visit + rng.uniform(-0.5, 0.5, n_rows),
            "tied": rng.integers(0, 3, n_rows) * self.n_visits / 3,
            "gap": visit + 1e3 * (visit > self.n_visits / 2),
            "far": np.where(np.arange(n_rows) == n_rows - 1, 1e6, visit + rng.uniform(0, 0.5, n_rows)),
            "epoch": 1.6e9 + 86_400 * visit + rng.integers(0, 3600, n_rows),
        }[self.times]
        a, b, noise = rng.normal(size=self.n_subjects)[subject], rng.normal(size=n_rows), rng.normal(size=n_rows)
        mean = 2 * a * (visit >= self.n_visits / 2) + b + np.sin(visit)
        outcome = {
            "noisy": mean + noise,
            "exact": 1 + 2 * b,
            "binary": (mean + noise > 0) * 1.0,
            "by subject": a + rng.normal(size=self.n_subjects)[subject],
            "spike": np.where(np.arange(n_rows) == 0, 1e6, mean + noise),
            "tiny": 1e-9 * (mean + noise),
            "offset": 1e7 + mean + noise,
        }[self.outcome]
        table = pd.DataFrame({"id": subject, "t": time, "y": outcome, "z": b + rng.normal(size=n_rows), "a": a, "b": b})
        table["g"] = rng.choice(list("pqr"), self.n_subjects)[subject]
        table["flag"], table["rare"] = rng.random(n_rows) < 0.5, (np.arange(n_rows) == 1) * 1.0
        table["w"], table["twin"], table["big"] = rng.lognormal(size=n_rows), 3 - 2 * a, 1e6 + 1e3 * b**3
        for name, share in (("y", 1), ("z", 2), ("b", 0.3)):
            table.loc[rng.random(n_rows) < share * self.gaps, name] = np.nan
        return table

    def model(self, table):
        formula = self.formula.format(middle=float(table["t"].median()))
        return ajlstat.ajl(formula, table, time="t", groups="id", weights="w" if self.weighted else None)


curves = st.builds("tv({}{})".format, st.sampled_from([*TERMS, "1"]), st.sampled_from(OPTIONS))
plain_curves = st.builds("tv({}{})".format, st.sampled_from(TERMS), st.sampled_from(OPTIONS[:4]))


def cases(terms):
    right = st.lists(st.one_of(terms, terms, st.sampled_from(TERMS[:-2])), min_size=1, max_size=3).map(" + ".join)
    return st.builds(
        Case,
        seed=st.integers(0, 999),
        n_subjects=st.sampled_from([25, 12, 6, 3, 2, 1]),
        n_visits=st.sampled_from([6, 12, 4, 3, 2, 1]),
        times=st.sampled_from(["grid", "irregular", "tied", "gap", "far", "epoch"]),
        outcome=st.sampled_from(["noisy", "noisy", "exact", "binary", "by subject", "spike", "tiny", "offset"]),
        gaps=st.sampled_from([0.0, 0.1, 0.4]),
        weighted=st.booleans(),
        formula=st.builds("{} ~ {}".format, st.sampled_from(["y", "y + z"]), right),
    )


def fitted(case, table, method, options):
    """The results, or None if the study is refused. A degenerate one may say that it did not converge."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ajlstat.ConvergenceWarning)
            return getattr(case.model(table), method)(**options)
    except REFUSALS:
        return None


def check_intervals(results, band, used):
    """Each is symmetric about its estimate, and just leaves out 0 at a level a little over its P-value."""
    means = results.get_prediction(used.head(4)).summary_frame()
    change = {"columns": band["column"].iloc[-1], "at": band["time"].max(), "minus": band["time"].min()}
    contrast, limits = results.contrast(**change), results.conf_int()
    for estimate, lower, upper in (
        (band["estimate"], band["lower"], band["upper"]),
        (means["mean"], means["mean_ci_lower"], means["mean_ci_upper"]),
        (contrast["estimate"], contrast["lower"], contrast["upper"]),
        (results.params.unstack(), limits["lower"], limits["upper"]),
    ):
        estimate, lower, upper = (np.ravel(each)[np.isfinite(np.ravel(lower))] for each in (estimate, lower, upper))
        assert (np.abs((lower + upper) / 2 - estimate) <= 1e-6 * (np.abs(estimate) + upper - lower)).all()
    known = band.dropna()
    np.testing.assert_allclose(
        known["upper"] - known["estimate"],
        known["estimate"] - known["lower"],
        rtol=1e-6,
        atol=1e-9 * band["estimate"].abs().max(),
    )
    for outcome, pvalue in contrast["pvalue"][contrast["pvalue"].between(1e-8, 0.9)].items():
        narrow, wide = (results.contrast(**change, alpha=pvalue * ratio).loc[outcome] for ratio in (1.01, 0.99))
        assert narrow["lower"] * narrow["upper"] > 0 > wide["lower"] * wide["upper"]
    is_clear = (results.pvalues - 0.05).abs().unstack() > 1e-6
    excludes_zero = np.sign(limits["lower"]) * np.sign(limits["upper"]) > 0
    assert (excludes_zero == (results.pvalues.unstack() < 0.05))[is_clear].all()


def check_usable(results, table, path):
    assert np.isfinite(results.params.to_numpy()).all()
    assert not np.isinf(results.bse.to_numpy()).any()
    assert max(map(len, results.summary().as_text().splitlines())) <= 100
    band = results.conf_band(times=table["t"][results.fittedvalues["y"].notna()].unique()[:4])
    assert np.isfinite(band["estimate"]).all()
    # A contrast reaches one point of a band by another route.
    last = band.iloc[-1]
    point = results.contrast(last["column"], at=last["time"]).loc[last["outcome"]]
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        point[columns], last[columns].astype(float), rtol=1e-6, atol=1e-9 * band["estimate"].abs().max()
    )

    used = table[results.fittedvalues["y"].notna()]
    check_intervals(results, band, used)
    assert len(used) == results.nobs
    predicted = results.predict(used)
    size = np.abs(results.fittedvalues).max().to_numpy()
    # New data are not filled.
    is_whole = predicted["y"].notna()
    assert is_whole.all() or used[~is_whole].drop(columns=predicted.columns).isna().any(axis=1).all()
    known = results.fittedvalues.loc[used.index][is_whole]
    np.testing.assert_allclose(predicted[is_whole] / size, known / size, atol=1e-5)

    results.save(path)
    loaded = ajlstat.load(path)
    # A note on wild values loses their rows in a file.
    shown, kept = (own.summary().as_text() for own in (results, loaded))
    assert kept == shown or ("so far from" in shown and kept.split("\n[1]")[0] == shown.split("\n[1]")[0])
    pd.testing.assert_frame_equal(loaded.predict(used), predicted)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "fit.ajl"


default_options = st.fixed_dictionaries(
    {},
    optional={
        "cov_struct": st.sampled_from(["independence", "exchangeable", "ar1", "mixed"]),
        "cov_type": st.sampled_from(["CR0", "CR1S", "CR3", "model"]),
        "loss": st.just("huber"),
    },
)
paper_options = st.sampled_from(
    [
        {"lambda_g": 0.05, "lambda_alpha": 0.01, "adaptive": False},
        {"lambda_g": 0.05, "lambda_alpha": 0.01, "lambda_beta": 0.01, "adaptive": False, "two_stage": False},
        {"lambda_g": 0.0, "lambda_alpha": 0.0, "adaptive": False},
        {"tuning": "hbic"},
        {},
    ]
)


@examples(60)
@given(case=cases(curves), options=default_options)
def test_the_default_fit_is_finite_or_refused(path, case, options):
    table = case.table()
    if (results := fitted(case, table, "fit", options)) is None:
        reject()
    check_usable(results, table, path)


@examples(15)
@given(case=cases(plain_curves), options=paper_options)
def test_the_penalised_fit_is_finite_or_refused(path, case, options):
    table = case.table()
    if (results := fitted(case, table, "fit_regularized", options)) is None:
        reject()
    check_usable(results, table, path)


@examples(15)
@given(case=cases(curves))
def test_row_order_index_and_subject_labels_change_nothing(case):
    table, rng = case.table(), np.random.default_rng(case.seed)
    order = rng.permutation(len(table))
    other = table.iloc[order].set_axis(rng.integers(0, 3, len(table)))
    other["id"] = [f"s{number}" for number in rng.permutation(case.n_subjects)[other["id"]]]
    first, second = fitted(case, table, "fit", {}), fitted(case, other, "fit", {})
    assert (first is None) == (second is None)
    if first is None:
        reject()
    pd.testing.assert_frame_equal(first.params, second.params, check_exact=True)
    pd.testing.assert_frame_equal(first.bse, second.bse, check_exact=True)


SMALL = Case(0, 8, 4, "grid", "noisy", 0.0, False, "").table()
TOKENS = [
    *("a", "b", "g", "flag", "y", "t", "id", "nope", ".", "1", "0", "2", "1.5", "'p'", "`a`", "None", "[1, 2]", "np"),
    *("tv(", "tv(", "C(", "I(", "bs(", "cr(", "poly(", "np.log(", "Q(", "center(", "cbind(", "Treatment(", "Sum"),
    *("(", ")", ")", ")", "{", "}", "[0]", "+", "+", "-", "*", "**", ":", "/", "^", "|", "%", "~", ",", "==", " "),
    *(", df=", ", breaks=", ", shape=", ", select=", ", levels=", ".mean()", "`", "'", "\n", "\\", "é", "\0"),
]


@examples(400)
@given(tokens=st.lists(st.sampled_from(TOKENS), min_size=1, max_size=7), on_left=st.booleans())
def test_any_formula_text_is_read_or_refused(tokens, on_left):
    text = "".join(tokens)
    text += ")" * (text.count("(") - text.count(")"))
    try:
        model = ajlstat.ajl(f"{text} ~ tv(w)" if on_left else f"y ~ {text}", SMALL, time="t", groups="id")
    except REFUSALS as error:
        assert str(error).endswith((".", "?"))
    else:
        assert model.exog_names[0] == "Intercept"


cells = st.one_of(
    st.sampled_from([None, pd.NA, pd.NaT, "", " ", ".", "NA", "1,5", "<0.1", "1e400", "x", "X ", b"x", True, 10**400]),
    st.sampled_from(["2020-03-14", "14/03/2020", "2020-13-45", "2020-03-14T10:00Z", "3 days", "9999-12-31", [1], 1j]),
    st.sampled_from([pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01", tz="UTC"), pd.Timedelta(days=1)]),
    st.floats(),
    st.integers(-3, 3),
    st.integers(-3, 3).map(str),
)


@examples(200)
@given(
    name=st.sampled_from(["id", "t", "y", "a", "g", "w"]),
    values=st.lists(cells, min_size=1, max_size=3),
    everywhere=st.booleans(),
    through_csv=st.booleans(),
)
def test_any_cells_are_read_or_refused(name, values, everywhere, through_csv):
    column = SMALL[name].tolist()
    count = len(column) if everywhere else len(values)
    column[:count] = (values * count)[:count]
    table = SMALL.assign(**{name: pd.Series(column, dtype=object)})
    if through_csv:
        table = pd.read_csv(io.StringIO(table.to_csv(index=False).replace(str(10**400), "1e400")))
    try:
        study = ajlstat.ajl("y ~ tv(a) + tv(g)", table, time="t", groups="id", weights="w")._prepared.study
    except REFUSALS as error:
        assert repr(name) in str(error)
    else:
        for array in (study.time, study.outcomes, study.weights, study.values(np.arange(study.n_columns))):
            assert np.isfinite(array).all()


def test_three_rows_that_a_trend_fits_exactly_give_finite_numbers():
    case = Case(1, 3, 1, "irregular", "noisy", 0.0, False, "y ~ tv(a)")
    assert np.isfinite(case.model(case.table()).fit().params.to_numpy()).all()
