"""The functions of time that one round of the search offers to each term."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.roughness_penalty import CurvaturePrior, Proportional
from ajlstat.estimators.default.gaps import Proposals
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.regression.frame import MAX_SHOCKS
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape, Structure


@dataclass(frozen=True)
class Dictionary:
    """All that a term may use: the functions ``least`` for certain, the ``breaks``, and curvature.

    That is on the ``spline``, from one of the ``families``. ``span`` holds them all at the visit times, and is
    the basis of the term's pools.
    """

    term: int
    span: Basis
    least: Basis
    spline: Basis | None
    breaks: tuple[Break, ...]
    families: tuple[CurvaturePrior, ...] = ()
    may_overdisperse: bool = False

    def functions(self, basis: Basis) -> Array:
        return embedding(basis, self.span)


def inherited(space: SearchSpace, structure: Structure) -> Basis:
    """What the intercept must be free in beside these terms, whatever else they turn out to have."""
    least = {0: Shape.plain(space.least(0))}
    for term in structure.keys() - {0}:
        free = space.least(term).with_breaks(structure[term].breaks)
        least[term] = Shape(union([free, space.start(term, 2).basis]), free)
    return space.closed(space.with_parents(least))[0].free


def dictionaries(
    fit: StructureFit,
    whole: SearchSpace,
    offered: Structure,
    trends: Basis,
    spline_sizes: dict[int, int],
    proposals: Proposals,
    settled: Collection[int],
) -> dict[int, Dictionary]:
    """Of the terms that are ``offered``: the fit's, and the nominees. One that is ``settled`` keeps what it has.

    The intercept's holds the ``trends`` that it has `inherited` from them all.
    """
    strongest, found = _strongest_curve(fit), {}
    has_one_scale = not any(each.has_changing_scale for each in fit.regression.design.working.covariances)
    for term, shape in offered.items():
        space, least, alike = whole.on(term), whole.least(term), whole.on_clock_of(term, fit.structure)
        basis = union([shape.basis, space.cycle_basis(term)])
        if term == 0:
            # Profiles follow from the shape that is chosen, and would hide a jump that coincides with one.
            least = replace(inherited(space, fit.structure), profiles=())
            basis = union([basis, least, trends, *(each.basis.smooth_part for each in alike.values())])
        if not space.is_weighed(term) or least.kind == "visits" or term in settled:
            found[term] = Dictionary(term=term, span=basis, least=least, spline=None, breaks=())
            continue
        size = spline_sizes.setdefault(term, space.first_spline_size)
        splines = [each for each in space.spline_bases(term) if each.size <= size][-1:]
        # With few times, a value at each holds every curve and break, in fewer functions than they would take.
        most_times = SETTINGS.full_grid if term else MAX_SHOCKS
        is_by_visit = space.study.terms[term].options.is_searched and len(space.splines.times) <= most_times
        breaks: list[Break] = []
        if (order := space.searched_order(term)) is not None and space.max_breaks:
            wanted = [
                *least.breaks,
                *(at for j in (term, *alike) for at in offered[j].breaks),
                *proposals.get(term, ()),
            ]
            # The intercept is weighed again beside the breaks that the slopes take.
            wanted += [at for j in alike if term == 0 for at in proposals.get(j, [])[:2]]
            breaks = sorted(set(space.gaps.candidates(term, order, wanted, is_by_visit)) - set(least.breaks))
        line = [space.splines.line] if space.may_tilt(term) else []
        visits = [space.splines.visits] if is_by_visit else []
        span = union([basis, *line, *splines, least.with_breaks(breaks), *visits])
        # Two slopes' errors can correlate, so that one would borrow its own from the other.
        lent = [each for j, each in strongest.items() if (j == 0) != (term == 0) and least.event is None]
        families = (*space.splines.curvature_priors, *lent) if splines else ()
        # Shocks that are not fitted, and whose size changes with the errors' scale, could take up the whole mean.
        may_overdisperse = term == 0 and (space.allows_shocks or has_one_scale)
        found[term] = Dictionary(
            term, span, least, next(iter(splines), None), tuple(breaks), families, may_overdisperse
        )
    return found


def _strongest_curve(fit: StructureFit) -> dict[int, Proportional]:
    """The term that curves most, if any does, as one more family.

    An effect that multiplies the outcome curves as the mean does, and the mean holds a little of every slope's curve.
    """
    found, sizes = {}, {}
    for (term, shape), curves in zip(fit.closed.items(), fit.regression.curves.terms, strict=True):
        if shape.penalised and (basis := shape.basis.smooth_part).kind == "smooth" and basis.event is None:
            rows = np.add.outer(np.arange(basis.size), np.arange(curves.rows.start, curves.rows.stop, shape.basis.size))
            values = (fit.regression.curves.coefficients[rows] / fit.score_deviations).reshape(basis.size, -1)
            errors = np.hstack([fit.roots[position].root[rows].reshape(basis.size, -1) for position in fit.set_of])
            found[term] = Proportional(basis, values @ values.T + errors @ errors.T)
            places = np.linspace(basis.lower, basis.upper, SETTINGS.first_intervals)
            sizes[term] = np.linalg.lstsq(np.vander(np.arange(len(places)), 2), basis(places) @ values)[1].sum()
    return {term: found[term] for term in sorted(sizes, key=sizes.__getitem__)[-1:]}
