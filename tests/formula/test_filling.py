"""Gaps in candidates are filled from the other covariates."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ajlstat
from ajlstat.results.results import fitted_of
from tests.support import fit_of, long_table, model_of, notes_of, schedule


@pytest.fixture
def cohort():
    """x follows z, the factor g follows z too, and the changing v is mostly the subject's own."""
    rng, (t, arm) = np.random.default_rng(0), schedule(300, 5)
    z = rng.normal(size=(300, 1))
    x, v = 5 + z + rng.normal(size=z.shape) / 3, rng.normal(size=z.shape) + t + rng.normal(size=t.shape) / 10
    g = np.where(z + rng.normal(size=z.shape) / 3 > 0, "high", rng.choice(["low", "none"], z.shape))
    y = x + (g == "high") + x * arm + v + rng.normal(size=z.shape) / 2 + rng.normal(size=t.shape) / 2
    return long_table(t, y=y, x=x, z=z, v=v, g=g, arm=arm, flag=z + rng.normal(size=z.shape) > 0)


def with_gaps(data, *names, by="id", share=0.15, seed=1):
    rng, units = np.random.default_rng(seed), data["id"].to_numpy() if by == "id" else np.arange(len(data))
    return data.assign(**{name: data[name].mask((rng.random(units.max() + 1) < share)[units]) for name in names})


def columns_of(model, label):
    """A term's columns as they are fitted, in the order of the table."""
    prepared = model._prepared
    (term,) = (term for term in prepared.study.terms if term.label == label)
    return prepared.study.stated_values(term.columns)[np.argsort(prepared.rows)]


def model(formula, data, **options):
    return ajlstat.ajl(formula, data, time="t", groups="id", **options)


def test_gaps_in_many_candidates_cost_no_row_and_are_counted():
    study = ajlstat.simulate("M1")
    results = model_of(study).fit()
    assert results.nobs == 1200 and results.selected_terms == study.true_terms
    assert f"Filled {study.data.isna().sum().sum():,} missing values" in notes_of(results)
    assert results.fittedvalues.notna().all(axis=None)
    with pytest.warns(ajlstat.DataWarning, match="rows were dropped"):
        assert model_of(study, missing="drop").fit().nobs == len(study.data.dropna())
    assert set(study.true_terms) <= set(model_of(study).fit_regularized(0.05, 0.01, adaptive=False).selected_terms)


def test_a_gap_is_the_regression_on_the_others_even_where_they_decide_what_is_missing(cohort):
    data = cohort.assign(x=cohort["x"].mask((cohort["z"] > 0.3) & (cohort["id"] % 2 == 0)))
    seen = data.dropna()
    line = np.polyval(np.polyfit(seen["z"], seen["x"], 1), data["z"]).clip(seen["x"].min(), seen["x"].max())
    np.testing.assert_allclose(columns_of(model("y ~ tv(x) + z", data), "x")[:, 0], data["x"].fillna(pd.Series(line)))


def test_the_outcomes_and_the_units_play_no_part(cohort):
    data, formula = with_gaps(with_gaps(cohort, "x", "g"), "v", by="row"), "y ~ tv(x + z + g + v)"
    other = data.assign(y=np.random.default_rng(2).normal(size=len(data)), z=1e6 + 1000 * data["z"]).iloc[::-1]
    for label in "xgv":
        np.testing.assert_allclose(
            columns_of(model(formula, data), label), columns_of(model(formula, other), label)[::-1], atol=1e-8
        )


def test_factors_get_probabilities_and_products_are_of_filled_parts(cohort):
    data = with_gaps(cohort, "x", "g", "flag")
    found = model("y ~ tv(z + x * g + np.log(x) + flag + x:arm)", data)
    g, x, is_gap = columns_of(found, "g"), columns_of(found, "x"), data["g"].isna().to_numpy()
    high = 1 - g.sum(axis=1)
    assert g.min() >= 0 and high.min() > -1e-12 and len(np.unique(high[is_gap].round(6))) > 10
    assert np.mean((high - (cohort["g"] == "high"))[is_gap] ** 2) < 0.13
    np.testing.assert_allclose(columns_of(found, "x:g"), x * g, atol=1e-6)
    np.testing.assert_allclose(columns_of(found, "x:arm"), x * data[["arm"]], atol=1e-6)
    assert np.abs(columns_of(found, "np.log(x)")[:, 0] - np.log(cohort["x"]))[data["x"].isna()].mean() < 0.08
    flag = columns_of(found, "flag")[data["flag"].isna()]
    assert -1e-12 < flag.min() < 0.3 and 0.7 < flag.max() < 1 + 1e-12


def test_columns_that_are_missing_together_are_filled_from_the_rest(cohort):
    data = with_gaps(cohort, "x").assign(twice=lambda table: 2 * table["x"] + table["id"] % 3 / 100)
    errors = (columns_of(model("y ~ tv(x + twice + z)", data), "x")[:, 0] - cohort["x"])[data["x"].isna()]
    assert errors.std() < 0.45


def test_a_changing_covariate_is_filled_from_the_subjects_other_visits(cohort):
    data = with_gaps(cohort.assign(w=cohort["v"] - cohort["t"] + cohort["z"] / 3), "v", by="row", share=0.3)
    errors = (columns_of(model("y ~ tv(v)", data), "v")[:, 0] - cohort["v"])[data["v"].isna()]
    assert errors.abs().median() < 0.12
    never = data.assign(v=cohort["v"].mask(data["id"] < 30))
    assert (columns_of(model("y ~ tv(v + w)", never), "v")[:, 0] - cohort["v"])[never["v"].isna()].std() < 0.45


@pytest.mark.parametrize("dtype", [float, "Float64", "float32"])
def test_a_baseline_value_typed_on_the_first_row_only_gives_the_clean_fit(cohort, dtype):
    cohort = cohort.astype({"x": dtype})
    typed = cohort.assign(**{name: cohort[name].mask(cohort["t"] > 0) for name in ("x", "g", "flag")})
    clean, found = (fit_of("y ~ tv(x + g + flag + x:v + x:arm) + v", data) for data in (cohort, typed))
    np.testing.assert_allclose(found.params, clean.params, atol=1e-6)
    np.testing.assert_allclose(found.marginal_means("g", 1)["estimate"], clean.marginal_means("g", 1)["estimate"])


def test_a_baseline_table_is_filled_as_its_merge_is(cohort):
    data, formula = with_gaps(cohort, "x", "g"), "y ~ tv(x + z + g + x:arm) + v"
    first = data.groupby("id", as_index=False).nth(0)[["id", "x", "z", "g", "arm"]]
    visits = data[["id", "t", "y", "v"]]
    found = fit_of(formula, visits, baseline=first)
    np.testing.assert_allclose(found.params, fit_of(formula, data).params, atol=1e-7)
    assert f"Filled {first.isna().sum().sum()} missing values" in notes_of(found)
    with pytest.warns(ajlstat.DataWarning, match="baseline lacks 4 subjects"):
        found = fit_of(formula, visits, baseline=first.iloc[4:])
    merged = visits.merge(first.iloc[4:], how="left")
    np.testing.assert_allclose(found.params, fit_of(formula, merged).params, atol=1e-7)


def test_forced_terms_cost_their_rows_and_a_candidate_of_mostly_gaps_is_set_aside(cohort):
    data = with_gaps(with_gaps(cohort, "x", share=0.05), "z", "g", share=0.7, seed=2)
    with pytest.warns(ajlstat.DataWarning, match="missing in most rows: 'z', 'g', 'z:v'"):
        results = fit_of("y ~ x + tv(z * v + g)", data)
    assert results.nobs == data["x"].count() and results.terms.loc["z", "reason"] == "set aside"
    assert "Filled" not in notes_of(results)


@pytest.mark.parametrize(("name", "slip"), [("x", 99.0), ("g", "other")])
def test_a_slip_in_a_value_that_is_typed_once_is_named(cohort, name, slip):
    data = cohort.assign(**{name: cohort[name].where(~cohort["id"].duplicated())})
    assert name in fit_of(f"y ~ tv({name})", data).terms.query("reason != 'set aside'").index
    data.loc[2, name] = slip
    with pytest.warns(ajlstat.DataWarning) as caught:
        fit_of(f"y ~ tv({name} + z)", data)
    assert any("changes within a subject in 1 row (index 2)" in str(each.message) for each in caught)


@pytest.mark.parametrize("term", ["lag", "np.exp(lag / 9)", "moving"])
def test_an_earlier_outcome_is_never_filled(cohort, term):
    earlier = cohort.groupby("id")["y"]
    data = with_gaps(cohort.assign(lag=earlier.shift(), moving=earlier.shift() + earlier.shift(2)), "x")
    data = with_gaps(data, "lag", "moving", by="row", share=0.02)
    with pytest.warns(ajlstat.DataWarning, match="rows were dropped"):
        found = model(f"y ~ tv(x + {term})", data)
    kept = data.dropna(subset="moving" if term == "moving" else "lag")
    np.testing.assert_allclose(columns_of(found, "x")[kept["x"].isna()], kept.groupby("id")["x"].first().mean())


def test_means_are_over_the_observed_values_and_survive_saving(cohort, tmp_path):
    data = with_gaps(cohort.assign(sick=cohort["flag"] * 1.0, y=cohort["y"] + cohort["flag"]), "x", "g", "sick")
    results = fit_of("y ~ tv(x + g + sick + x:arm + I(x > 5)) + v", data)
    results.save(tmp_path / "fit.ajl")
    for fit in (results, ajlstat.load(tmp_path / "fit.ajl")):
        assert fit.marginal_means("sick", 2)["sick"].tolist() == [0, 1]
        means = fit.marginal_means("g", 2).set_index("g")["estimate"]
        assert means["high"] - means["low"] == pytest.approx(1, abs=0.4)
        assert "Filled" in notes_of(fit)
    results.plot_means("g")


def test_resamples_and_folds_fill_afresh(cohort, monkeypatch):
    data = with_gaps(cohort.query("id < 60"), "x")
    results, seen = fit_of("y ~ tv(x, shape='constant') + z + v + arm", data), []
    estimator = type(fitted_of(results).sample.estimator)
    refit = estimator.refit

    def spy(self, study, *arguments):
        if len(study.terms) > 1:
            z, x = study.stated_values(study.columns_of([2, 1]))[study.starts[:-1]].T
            is_gap = ~np.isin(x.round(9), data["x"].round(9))
            seen.append(np.abs(np.polyval(np.polyfit(z[~is_gap], x[~is_gap], 1), z) - x)[is_gap])
        return refit(self, study, *arguments)

    monkeypatch.setattr(estimator, "refit", spy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results.bootstrap(3), results.cross_validate(3)
    assert len(seen) == 6 and np.median(np.concatenate(seen)) < 1e-6


def test_many_columns_are_filled_from_their_neighbours():
    study = ajlstat.simulate("M1", p=1200, missing=0.1)
    errors = columns_of(model_of(study), "x900")[:, 0] - ajlstat.simulate("M1", p=1200, missing=0).data["x900"]
    truth = ajlstat.simulate("M1", p=1200, missing=0).data["x900"]
    assert (errors**2).sum() < 0.9 * (truth[study.data["x900"].isna()] ** 2).sum()


@pytest.mark.parametrize(
    ("shape", "drives", "adjuster", "fixed_effects"),
    [
        ((400, 3), "arm", "arm", False),
        ((300, 6), "arm * (t > 0)", "tv(arm, shape='visits', select=False)", False),
        ((60, 20), "t >= start", "since(start)", True),
        ((1, 600), "sin(t * 0.5235988)", "tv(1, period=12)", False),
        ((200, 4), "z", "z", False),
    ],
)
def test_what_drives_a_filled_covariate_takes_none_of_its_effect(shape, drives, adjuster, fixed_effects):
    rng, (t, arm) = np.random.default_rng(0), schedule(*shape)
    start = np.resize([5, 9, 13, np.nan], shape[0])[:, None]
    data = long_table(t, arm=arm, start=start, z=rng.normal(size=shape), level=rng.normal(size=(shape[0], 1)))
    data["x"] = 3 * data.eval(drives) + data["level"] + rng.normal(size=t.size)
    data["y"], is_gap = data["x"] + rng.normal(size=t.size) / 2, rng.random(t.size) < 0.3
    results = fit_of(f"y ~ {adjuster} + tv(x)", data.assign(x=data["x"].mask(is_gap)), fixed_effects=fixed_effects)
    assert results.params.loc["x", "y"] == pytest.approx(1, abs=0.08)
    band = results.conf_band(part="cycle") if shape[0] == 1 else results.conf_band(results.selected_terms[0])
    assert (band["estimate"].abs() < 3.5 * band["se"]).all() and band["se"].max() < 0.3


def test_a_changing_factor_is_filled_from_the_arm():
    rng, (t, arm) = np.random.default_rng(0), schedule(600, 3)
    data = long_table(t, arm=arm, is_high=rng.random(t.shape) < 0.1 + 0.8 * arm)
    data["y"], levels = 2 * data["is_high"] + rng.normal(size=t.size) / 2, np.where(data["is_high"], "high", "low")
    results = fit_of("y ~ arm + tv(x)", data.assign(x=pd.Series(levels).mask(rng.random(t.size) < 0.3)))
    assert abs(results.params.loc["arm", "y"]) < 2.5 * results.bse.loc["arm", "y"] < 0.2


def test_years_in_which_nobody_was_measured_make_no_jump():
    rng, (t, _) = np.random.default_rng(0), schedule(100, 20)
    x = t / 5 + rng.normal(size=(100, 1)) + rng.normal(size=t.shape) / 3
    data = long_table(t, x=np.where(t < 16, x, np.nan), y=x + rng.normal(size=t.shape) / 2)
    results = fit_of("y ~ tv(x)", data)
    assert results.selected_terms == ["x"] and results.changepoints.empty


@pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")
@pytest.mark.parametrize(
    ("measured", "is_noted"), [("t < 5", True), ("t % 2 == 0", True), ("t < 5 or arm == 0", False)]
)
def test_a_mediator_that_is_not_measured_at_some_visits_leaves_the_arm_no_effect(measured, is_noted):
    rng, (subject, visit) = np.random.default_rng(0), np.indices((600, 6)).reshape(2, -1)
    noise = 0.7 * (rng.normal(size=(2, 600))[:, subject] + rng.normal(size=(2, 3600)))
    data = pd.DataFrame({"id": subject, "t": visit, "arm": subject % 2, "z": 0.4 * (subject % 2) * visit + noise[0]})
    data = data.assign(y=data["z"] + noise[1], z=data["z"].where(data.eval(measured)))
    results = fit_of("y ~ tv(z) + tv(arm, select=False, shape='visits')", data)
    # Through z, the arm has an effect of 2 at the last visit.
    assert results.conf_band("arm", times=range(6))["estimate"].abs().max() < 0.4
    assert ("nobody has a value of 'z'" in notes_of(results)) == is_noted
