import numpy as np
import pytest

import ajlstat
from ajlstat.basis.breaks import BEND, Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.splines import Splines
from tests.support import model_of

TIMES = np.sort(np.random.default_rng(0).exponential(size=200)) * 1000 + 1.6e9


@pytest.mark.parametrize("knots", ["quantile", "uniform", np.quantile(TIMES, np.linspace(0, 1, 9)[1:-1])])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_each_nested_basis_holds_the_ones_below(knots, degree):
    nested = Splines.checked(TIMES, None, degree, knots).nested
    assert len(nested) >= 4
    for inner in nested:
        np.testing.assert_allclose(nested[-1](TIMES) @ embedding(inner, nested[-1]), inner(TIMES), atol=1e-5)


def test_a_union_holds_its_members():
    splines = Splines.checked(TIMES, None, 3, "quantile")
    jumps, bends = [Break(TIMES[50])], [Break(TIMES[50], BEND), Break(TIMES[99], BEND)]
    members = [splines.of_size(8), splines.of_size(7).with_breaks(jumps), splines.line.with_breaks(bends)]
    whole = union(members)
    for member in members:
        np.testing.assert_allclose(whole(TIMES) @ embedding(member, whole), member(TIMES), atol=1e-5)


def test_a_break_changes_the_derivative_of_its_order():
    basis = Basis("constant", 0.0, 4.0).with_breaks([Break(2.0, BEND), Break(2.0)])
    assert basis(np.arange(6.0)).T.tolist() == [[1] * 6, [0, 0, 1, 1, 1, 1], [0, 0, 0, 1, 2, 2]]


@pytest.mark.parametrize("visits", [1, 2, 3, 4, 9])
def test_the_default_size_is_lowered_to_the_distinct_times(visits):
    results = model_of(ajlstat.simulate(n=30, p=2, T=visits, K=2)).fit_regularized(0, 0)
    assert results.terms.loc["x1", "n_params"] <= 2 * visits
    assert np.isfinite(results.bse.to_numpy()).all()


def test_sizes_that_cannot_be_met_are_refused():
    study = ajlstat.simulate(n=10, p=2, T=5, K=1)
    with pytest.raises(ajlstat.DataError, match="5 distinct times"):
        model_of(study, df=8)
    with pytest.raises(ajlstat.DataError, match="'x1'"):
        model_of(study, "y1 ~ tv(x1, df=8)").fit()
    with pytest.raises(ajlstat.FormulaError, match="strictly between"):
        model_of(study, knots=[0.5, 2])
