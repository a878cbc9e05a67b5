"""The design and its Gram matrix against the functions themselves."""

from dataclasses import replace

import numpy as np
import pytest

import ajlstat
from ajlstat.basis.breaks import BEND, Break
from ajlstat.basis.splines import Splines
from ajlstat.covariance.structures import named
from ajlstat.design.features import Arrangement, Block
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from tests.support import model_of


def design_of(**settings):
    study = model_of(ajlstat.simulate(n=60, p=3, s=1, K=1, time_varying=True, **settings))._prepared.study
    working = WorkingModel.independent(study)
    return Design(working.under([named("mixed", working.visits[0])]))


def by_definition(study, blocks):
    parts = (study.values(columns)[:, :, None] * basis(study.time)[:, None] for columns, basis in blocks)
    return np.hstack([part.reshape(study.n_rows, -1) for part in parts])


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize("degree", [1, 3, 5])
def test_the_matrix_is_each_column_times_each_function(irregular, degree):
    design = design_of(irregular=irregular)
    study, times = design.study, design.study.distinct_times
    splines = Splines.checked(times, None, degree, "quantile")
    # Jumps at a visit and one rounding error later, and at both ends of the times.
    jumps = [Break(time) for time in (times[0], times[9], np.nextafter(times[9], 2), times[-1])]
    blocks = [
        Block(np.array([0]), replace(splines.of_size(9), shocks=tuple(times[[0, 4, 11, -1]]))),
        Block(np.array([1, 3]), splines.of_size(7).with_breaks(jumps)),
        Block(np.array([2]), splines.line.with_breaks([Break(0.37, BEND)])),
    ]
    found = design.matrix(blocks, study.chunk(7, 50))
    np.testing.assert_allclose(found, by_definition(study, blocks)[study.chunk(7, 50).rows], atol=1e-11)


def test_a_kept_gram_matrix_serves_only_the_designs_within_it():
    design = design_of(irregular=True)
    splines, first, others = Splines.checked(design.study.distinct_times, None, 3, "quantile"), [0], [1, 2]
    rich = splines.nested[3].with_breaks([Break(0.3), Break(0.6)])
    wider = [Block(np.array(first), rich), Block(np.array(others), rich)]
    design.normal_equations(wider, design.study.outcomes)
    within = [splines.constant, splines.line.with_breaks([Break(0.6)]), splines.nested[1], splines.of_size(3)]
    beyond = [splines.nested[4], splines.of_size(6), splines.line.with_breaks([Break(0.3, BEND)])]
    for basis in (*within, *beyond):
        assert rich.holds(basis) == (basis in within)
        blocks = [Block(np.array(others), basis), Block(np.array(first), splines.line)]
        whitened = design.working.groups[0].whitener.forward(by_definition(design.study, blocks))
        np.testing.assert_allclose(design.gram(blocks)[0], whitened.T @ whitened, atol=1e-8)


@pytest.mark.parametrize("n_levels", [4, 40])
def test_products_by_subject_are_those_of_the_whole_matrix(n_levels):
    simulated = ajlstat.simulate("H8", n=120, p=6, s=2, K=2, T=8)
    data = simulated.data.assign(site=simulated.data["id"] % n_levels, changing=lambda own: np.sin(own.index))
    model = ajlstat.ajl("y1 + y2 ~ changing + C(site) + tv(.)", data, time="t", groups="id")
    working = WorkingModel.independent(study := model._prepared.study)
    design = Design(working.under([named("mixed", working.visits[0]), named("slopes", working.visits[0])]))
    splines = Splines.checked(study.distinct_times, None, 3, "quantile")
    bases = {"changing": splines.line, "C(site)": splines.constant, "x2": splines.line}
    blocks = [Block(term.columns, bases.get(term.label, splines.of_size(7))) for term in study.terms]
    assert len(Arrangement(study, blocks).shared) == 1 + (n_levels == 40)
    matrix, rng = by_definition(study, blocks), np.random.default_rng(0)
    coefficients, values = rng.normal(size=(matrix.shape[1], 2)), rng.normal(size=(study.n_rows, 2))
    np.testing.assert_allclose(design.fitted(blocks, coefficients), matrix @ coefficients, atol=1e-10)
    np.testing.assert_allclose(design.transposed(blocks, values), matrix.T @ values, atol=1e-9)
    for group, gram in zip(design.working.groups, design.gram(blocks, first=5), strict=True):
        whitened = group.whitener.forward(matrix.copy())
        np.testing.assert_allclose(gram, whitened[:, 5:].T @ whitened, atol=1e-8)
        expected = whitened.T @ group.whitener.forward(values[:, group.outcomes])
        np.testing.assert_allclose(design.normal_equations(blocks, values)[1][:, group.outcomes], expected, atol=1e-8)


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_products_by_piece_are_those_of_the_whole_matrix(irregular, fixed_effects):
    simulated = ajlstat.simulate(n=330, T=40, p=9, s=2, K=2, time_varying=True, irregular=irregular, missing=0.1)
    data = simulated.data.assign(site=simulated.data["id"] % 3)
    model = ajlstat.ajl("y1 + y2 ~ tv(C(site)) + tv(.)", data, time="t", groups="id", fixed_effects=fixed_effects)
    working = WorkingModel.independent(study := model._prepared.study)
    design = Design(working.under([named("mixed", working.visits[0]), named("slopes", working.visits[1])]))
    splines = Splines.checked(study.distinct_times, None, 3, "quantile")
    shocked = replace(splines.constant, shocks=tuple(study.distinct_times[[0, 4, 11, -1]]))
    bases = [shocked, splines.of_size(30), splines.constant.with_breaks([Break(0.4)]), splines.of_size(35)]
    bases += [splines.line.with_breaks([Break(0.37, BEND)]), splines.of_size(35).with_breaks([Break(0.4), Break(0.7)])]
    blocks = [Block(term.columns, bases[min(j, 5)]) for j, term in enumerate(study.terms)]
    plan, whole = Arrangement(study, blocks), study.chunk(0, study.n_clusters)
    assert plan.goes_by_piece(whole)
    matrix, rng = by_definition(study, blocks), np.random.default_rng(0)
    coefficients, values = rng.normal(size=(matrix.shape[1], 300)), rng.normal(size=(study.n_rows, 2))
    np.testing.assert_allclose(design.fitted(blocks, coefficients[:, :2]), matrix @ coefficients[:, :2], atol=1e-10)
    np.testing.assert_allclose(design.transposed(blocks, values), matrix.T @ values, atol=1e-9)
    grams, cross = design.normal_equations(blocks, values)
    for k, features in enumerate(design.whitened_features(plan, whole)):
        whitened = design.working.groups[k].whitener.forward(matrix.copy())
        np.testing.assert_allclose(grams[k] - design.anchor(blocks), whitened.T @ whitened, atol=1e-8)
        np.testing.assert_allclose(cross[:, k], whitened.T @ design.working.whiten(values)[:, k], atol=1e-8)
        np.testing.assert_allclose(features.times(coefficients), whitened @ coefficients, atol=1e-9)
