"""Rubin's rules, against mice and by hand."""

import numpy as np
import pytest

import ajlstat
from tests.support import fit_of, in_r, long_table, schedule

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def tables():
    """The effect of w is so weak that only some imputations keep it."""
    rng, (t, arm) = np.random.default_rng(0), schedule(80, 8)
    x, w = rng.normal(size=(2, 80, 1))
    y = np.sin(t / 2) * x + arm * t / 5 + w / 2 + rng.normal(size=x.shape) + rng.normal(size=t.shape) / 2
    count = rng.poisson(np.exp(x / 3 + arm / 2), t.shape)
    return [
        long_table(t, y=y, count=count, arm=np.where(arm, "b", "a"), x=x + rng.normal(size=x.shape) / 4, w=w + noise)
        for noise in rng.normal(size=(4, 80, 1)) * np.array([0.1, 0.2, 5, 9])[:, None, None]
    ]


@pytest.fixture(scope="module")
def searched(tables):
    return [fit_of("y ~ tv(x + w) + tv(arm, select=False)", table) for table in tables]


def by_hand(estimates, errors):
    estimates, errors = np.array(estimates), np.nan_to_num(errors)
    between = estimates.var(axis=0, ddof=1) * (1 + 1 / len(estimates))
    return estimates.mean(axis=0), np.sqrt((errors**2).mean(axis=0) + between)


@pytest.mark.r
def test_a_prespecified_model_equals_mice(tables):
    fits = [fit_of("y ~ tv(1, shape='visits') + tv(arm, shape='linear', select=False) + x", each) for each in tables]
    pooled = ajlstat.pool(fits)
    assert pooled.params.index.equals(fits[0].params.index)
    for row in ("x", "arm[T.b][start]"):
        q, se, dof = (np.array([getattr(fit, name).loc[row, "y"] for fit in fits]) for name in ("params", "bse", "dof"))
        peer = in_r(
            """p <- mice::pool.scalar(q, se^2, n = mean(dof) + 1, k = 1)
            c(p$qbar, sqrt(p$t), p$df, 2 * pt(-abs(p$qbar) / sqrt(p$t), p$df), p$qbar + qt(0.95, p$df) * sqrt(p$t))""",
            q=q,
            se=se,
            dof=dof,
        )
        found = [getattr(pooled, name).loc[row, "y"] for name in ("params", "bse", "dof", "pvalues")]
        np.testing.assert_allclose([*found, pooled.conf_int(0.1).loc[("y", row), "upper"]], peer, rtol=1e-8)


def test_searched_curves_are_pooled_at_each_time_and_a_dropped_term_counts_as_zero(searched):
    pooled = ajlstat.pool(searched)
    assert pooled.terms["kept"].tolist() == [1, 1, 0.5, 1]
    assert pooled.terms.loc["w", "probability"] == pytest.approx(
        np.mean([f.terms["probability"]["w"] for f in searched])
    )
    assert pooled.params.index.tolist() == ["Intercept", "x", "w", "arm[T.b]"]
    assert pooled.params.loc["w", "y"] == pytest.approx(sum(fit.params["y"].get("w", 0) for fit in searched) / 4)
    for derivative in (0, 1):
        bands = [fit.conf_band(["Intercept", "x", "w", "arm"], derivative=derivative) for fit in searched]
        found = pooled.conf_band(derivative=derivative)
        expected = by_hand([band["estimate"] for band in bands], [band["se"] for band in bands])
        np.testing.assert_allclose([found["estimate"], found["se"]], expected, atol=1e-12)
    assert pooled.contrast("w", 3)["upper"].item() == pytest.approx(pooled.conf_band("w", 3)["upper"].item())
    text = pooled.summary().as_text()
    assert "50%" in text and "Effects that change" in text and "[s1]" not in text


def test_means_take_the_same_groups_in_every_fit(searched):
    pooled = ajlstat.pool(searched)
    differences = pooled.mean_differences("w", 2, at={"w": [0, 1]})
    np.testing.assert_allclose(differences[["estimate", "se"]], pooled.contrast("w", 2)[["estimate", "se"]])
    found = pooled.marginal_means("x", 2)
    each = [fit.marginal_means("x", 2, at={"x": found["x"].tolist()}) for fit in searched]
    expected = by_hand([means["estimate"] for means in each], [means["se"] for means in each])
    np.testing.assert_allclose([found["estimate"], found["se"]], expected)


def test_ratios_are_pooled_on_the_scale_of_the_link_from_saved_fits(tables, tmp_path):
    fits = []
    for number, table in enumerate(tables):
        fit_of("count ~ arm + x", table, family="poisson").save(tmp_path / f"{number}.ajl")
        fits.append(ajlstat.load(tmp_path / f"{number}.ajl"))
    pooled = ajlstat.pool(iter(fits))
    ratio = pooled.mean_differences("arm", 1)[["lower", "upper"]].to_numpy()
    np.testing.assert_allclose(ratio, np.exp(pooled.conf_int().loc[[("count", "arm[T.b]")]]))


def test_what_cannot_be_pooled_is_refused(tables, searched):
    with pytest.raises(ajlstat.DataError, match="Fits 1 and 2 cannot be pooled: they have different formulas"):
        ajlstat.pool([searched[0], fit_of("y ~ x", tables[0])])
    for wrong in (searched[:1], searched[0], tables):
        with pytest.raises(ajlstat.FormulaError, match="two or more fits"):
            ajlstat.pool(wrong)
    recoded = tables[1].assign(arm=tables[1]["arm"].astype("category").cat.reorder_categories(["b", "a"]))
    with pytest.raises(ajlstat.DataError, match="different columns"):
        ajlstat.pool([fit_of("y ~ arm", table) for table in (tables[0], recoded)]).summary()
