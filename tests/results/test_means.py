"""Adjusted means and their differences, against emmeans."""

from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

import ajlstat
from tests.support import in_r, notes_of

FORMULA = "y ~ site * sex + np.log(age) * arm + smoker:age + tv(1 + arm, select=False, shape='visits')"
R_FORMULA = "y ~ site * sex + log(age) * arm + smoker:age + visit * arm"
VERSION_1 = Path(__file__).parents[1] / "releases" / "version1" / "default.ajl"


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(0), 90
    site = rng.choice(list("abc"), n, p=[0.6, 0.3, 0.1])
    people = pd.DataFrame({"id": range(n), "site": site, "age": rng.uniform(20, 80, n), "level": rng.normal(size=n)})
    people["sex"] = np.where(rng.uniform(size=n) < np.where(site == "a", 0.8, 0.4), "f", "m")
    people = people.assign(arm=rng.choice(["A", "B", "C"], n), smoker=rng.integers(0, 2, n))
    rows = people.merge(pd.DataFrame({"t": [0.0, 2.0, 6.0]}), how="cross").sample(frac=0.9, random_state=0)
    y = rows["level"] + np.log(rows["age"]) + (rows["arm"] == "B") * rows["t"] / 3 + rng.normal(size=len(rows))
    return rows.assign(y=y, noise=rng.normal(size=n)[rows["id"]] > 0).sort_index()


def fit(formula, data, **options):
    return ajlstat.ajl(formula, data, time="t", groups="id").fit(**options)


@pytest.mark.r
@pytest.mark.parametrize(
    ("structure", "model"),
    [("independence", f"lm({R_FORMULA}, d)"), ("exchangeable", f"gls({R_FORMULA}, d, corCompSymm(form = ~ 1 | id))")],
)
def test_means_and_differences_equal_emmeans(trial, structure, model, tmp_path):
    results = fit(FORMULA, trial, cov_struct=structure, cov_type="model")
    results.save(tmp_path / "fit.ajl")
    expected = in_r(
        f"""library(nlme); library(emmeans); d$visit <- factor(d$t); m <- {model}
        means <- function(specs, ...) emmeans(m, specs, weights = "proportional", data = d, mode = "df.error", ...)
        numbers <- function(grid) unlist(summary(grid, infer = FALSE)[, c(attr(summary(grid), "estName"), "SE")])
        differences <- summary(contrast(means(~ arm | visit), "trt.vs.ctrl"))
        differences <- differences[order(differences$contrast), ]
        list(numbers(means(~ visit * arm)), numbers(means(~ visit)),
             numbers(means(~ visit * age, at = list(age = c(30, 60)))),
             numbers(means(~ visit * arm * sex, at = list(age = 40))), differences$estimate, differences$SE)""",
        d=trial,
    )
    for own in (results, ajlstat.load(tmp_path / "fit.ajl")):
        frames = [
            own.marginal_means("arm"),
            own.marginal_means(),
            own.marginal_means("age", at={"age": [30, 60]}),
            own.marginal_means(["sex", "arm"], at={"age": 40}),
            own.mean_differences("arm"),
        ]
        np.testing.assert_allclose(
            np.concatenate([frame[n] for frame in frames for n in ("estimate", "se")]), expected, atol=1e-4
        )


def test_a_difference_is_the_contrast_with_its_degrees_of_freedom(trial):
    results = fit("y ~ age + tv(C(arm, Treatment('B')), select=False, shape='linear')", trial)
    found = results.mean_differences("arm", [3]).set_index("level")
    assert found["versus"].to_dict() == {"A": "B", "C": "B"}
    expected = results.contrast("C(arm, Treatment('B'))[T.C]", at=3).iloc[0]
    pd.testing.assert_series_equal(found.loc["C", expected.index].astype(float), expected, check_names=False)
    pairs = results.mean_differences("arm", [3], pairwise=True)
    assert pairs["estimate"].iloc[1] == pytest.approx(pairs["estimate"].iloc[[0, 2]].sum())
    assert results.mean_differences("arm", [3], reference="C")["estimate"].iloc[1] == pytest.approx(
        -expected["estimate"]
    )


def test_simultaneous_limits_are_wider_and_agree_with_their_pvalues(trial):
    results = fit("y ~ tv(arm, select=False, shape='visits')", trial)
    plain, whole = (results.mean_differences("arm", simultaneous=is_whole) for is_whole in (False, True))
    assert (whole["lower"] < plain["lower"]).all() and (whole["pvalue"] <= 3.3 * plain["pvalue"]).all()
    for row in whole.query("0.002 < pvalue < 0.9").itertuples():
        again = results.mean_differences("arm", alpha=row.pvalue, simultaneous=True).loc[row.Index]
        assert min(abs(again["lower"]), abs(again["upper"])) < 0.01 * row.se


def test_a_term_of_the_time_and_a_numbers_quartiles(trial):
    results = fit("y ~ age + age:t + C(smoker)", trial)
    found = results.marginal_means(["age", "C(smoker)"], [0, 5])
    np.testing.assert_allclose(found["age"].unique(), trial["age"].quantile([0.25, 0.5, 0.75]))
    np.testing.assert_allclose(found["estimate"], results.predict(found.assign(t=found["time"]))["y"])


def test_a_dropped_term_has_no_interval_and_says_so(trial, tmp_path):
    results = fit("y ~ age + tv(noise)", trial)
    results.save(tmp_path / "fit.ajl")
    for own in (results, ajlstat.load(tmp_path / "fit.ajl")):
        with pytest.warns(ajlstat.DataWarning, match="select=False"):
            found = own.mean_differences("noise", [2])
        assert found["estimate"].item() == 0 and found[["se", "lower", "pvalue"]].isna().all(axis=None)
    with pytest.warns(ajlstat.DataWarning, match="select=False"):
        results.contrast("noise", at=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "Arm"}, "by names 'Arm'.*Did you mean 'arm'"),
        ({"by": "t"}, "by names the time"),
        ({"by": "arm", "at": {"agee": 3}}, "at names 'agee'"),
        ({"by": "arm", "at": {"age": "old"}}, "at needs finite numbers for 'age'"),
        ({"by": "arm", "at": {"age": -1}}, "np.log.age.' cannot be computed"),
        ({"by": "arm", "at": {"arm": ["A", "D"]}}, "the level 'D'"),
        ({"by": "arm", "at": ["age"]}, "at must be a dict"),
        ({"by": "arm", "reference": "Z"}, "reference gives 'arm' the level 'Z'"),
        ({"by": None}, "by must name"),
    ],
)
def test_a_wrong_argument_is_named(trial, arguments, message):
    with pytest.raises(ajlstat.AJLError, match=message):
        fit("y ~ tv(1, shape='constant') + arm + np.log(age)", trial, cov_struct="independence").mean_differences(
            **arguments
        )


def test_a_version_1_file_says_what_it_lacks():
    results = ajlstat.load(VERSION_1)
    with pytest.raises(ajlstat.DataError, match="version 1, which lacks the covariates' means"):
        results.marginal_means()
    assert "at covariates of 0" in results.plot().axes[0].get_title()


def test_the_summary_of_a_trial_has_each_visits_effect(trial):
    results = fit(FORMULA, trial)
    text = notes_of(results)
    for name in ("arm[T.B][at 0]", "arm[T.B][at 6]", "np.log(age)"):
        assert f"{name} {results.params.loc[name, 'y']:#.4g} {results.bse.loc[name, 'y']:#.4g}" in text
    assert "arm = 'A'" in text and "Prespecified" in text and "selected" not in text


def test_a_large_summary_has_an_estimate_of_every_term_within_two_screens():
    study = ajlstat.simulate(n=60, p=12, T=12)
    results = fit(study.formula, study.data)
    lines = str(results.summary()).splitlines()
    curves = lines[lines.index("Curves") : lines.index("Tests of the terms")]
    assert len(lines) <= 100 and max(map(len, lines)) <= 100
    assert all(any(line.startswith(f"{term} ") for line in curves) for term in results.selected_terms)
    own = str(results["y3"].summary()).splitlines()
    row = next(line for line in own[own.index("Curves") :] if line.startswith("x7 "))
    assert float(row.split()[-2]) == pytest.approx(results.contrast("x7", at=1).loc["y3", "estimate"], abs=0.01)


def points(panel):
    return [np.asarray(each.get_offsets()) for each in panel.collections if type(each).__name__ == "PathCollection"]


def test_plots_show_the_data_unless_they_are_loaded(trial, tmp_path):
    results = fit("y ~ age + tv(arm, select=False, shape='visits')", trial)
    observed = trial.pivot_table("y", "t", "arm")
    (panel,) = results.plot_means("arm").axes
    np.testing.assert_allclose([each[:, 1] for each in points(panel)], observed.T)
    np.testing.assert_allclose(
        panel.lines[1].get_ydata(), results.marginal_means("arm").query("arm == 'B'")["estimate"]
    )
    average, arm = results.plot().axes
    assert "average subject" in average.get_title() and arm.get_title() == "arm"
    np.testing.assert_allclose(average.lines[0].get_ydata(), results.marginal_means()["estimate"])
    assert f"n = {(trial['t'] == 0).sum()}" in [text.get_text() for text in average.texts]
    np.testing.assert_allclose(points(arm)[0][:, 1], observed["B"] - observed["A"], atol=0.3)
    results.save(tmp_path / "fit.ajl")
    assert not points(ajlstat.load(tmp_path / "fit.ajl").plot_means("arm").axes[0])
    assert not points(results.plot_means("arm", data=False).axes[0])


def fit_matrices(formula, data):
    y, X = patsy.dmatrices(formula, data, return_type="dataframe")
    return ajlstat.AJL(y, X, time=data["t"], groups=data["id"]).fit()


@pytest.mark.parametrize(
    ("terms", "tied"),
    [
        ("arm", ["arm", "arm[T.C]"]),
        ("sex * age", ["sex", "sex[T.m]", "age", "sex[T.m]:age"]),
        ("age + np.log(Q('age'))", ["age", "np.log(Q('age'))"]),
    ],
)
def test_tied_columns_of_a_patsy_matrix_cannot_be_set(trial, terms, tied, tmp_path):
    results = fit_matrices(f"y ~ {terms} + np.exp(level)", trial)
    results.save(tmp_path / "fit.ajl")
    for each in (results, ajlstat.load(tmp_path / "fit.ajl")):
        for name in tied:
            for asked in ({"by": name}, {"at": {name: 1}}):
                with pytest.raises(ajlstat.FormulaError, match=r"tied to other columns.*formula"):
                    each.marginal_means(times=[2], **asked)
        means = each.marginal_means(times=[2], at={"np.exp(level)": [1, 2]})
        effect = each.conf_band("np.exp(level)", times=[2])["estimate"]
        np.testing.assert_allclose(np.diff(means["estimate"]), effect)


def test_a_patsy_matrix_made_from_the_time_gives_no_means(trial):
    with pytest.raises(ajlstat.FormulaError, match=r"made from the time.*formula"):
        fit_matrices("y ~ level + smoker:t", trial).marginal_means(times=[2])
