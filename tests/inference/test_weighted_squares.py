"""The tail of a weighted sum of squares."""

import numpy as np
import pytest
from scipy import stats

from ajlstat.inference.weighted_squares import as_f

WEIGHTS = 1 / np.arange(1, 21)


@pytest.mark.parametrize("denominator", [3, 30, 3000])
@pytest.mark.parametrize("n_outcomes", [1, 4])
def test_p_values_are_uniform_far_into_the_tail(denominator, n_outcomes):
    rng, size = np.random.default_rng(0), 200_000
    squares = rng.chisquare(n_outcomes, (size, len(WEIGHTS))) @ WEIGHTS / (n_outcomes * WEIGHTS.sum())
    levels = np.array([0.9, 0.5, 0.05, 0.01, 0.001])
    quantiles = np.quantile(squares * denominator / rng.chisquare(denominator, size), 1 - levels)
    dof = np.full(5, n_outcomes * WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS)), np.full(5, denominator)
    np.testing.assert_allclose(stats.f.sf(as_f(quantiles, WEIGHTS, *dof), *dof), levels, rtol=0.2)


@pytest.mark.parametrize("dof", [(1, 1), (1.5, 2), (20, 500), (900, 1e6)])
def test_every_statistic_keeps_its_order(dof):
    statistics = np.sort(np.append([0, 0.99, 1, 1.01], np.geomspace(1e-9, 1e15, 300)))
    found = as_f(statistics, WEIGHTS, *(np.full(len(statistics), each) for each in dof))
    assert np.isfinite(found).all() and (np.diff(found) > 0).all()
