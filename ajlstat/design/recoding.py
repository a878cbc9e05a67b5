"""Columns recoded for fitting, and the way back to the columns that the formula states."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.study import Study
from ajlstat.linalg import symmetric_power


@dataclass(frozen=True)
class Recoding:
    """A study on recoded columns, and how they were made.

    ``study`` holds the recoded columns. Those of term j are Σ (term i's columns as stated) @ loadings[j][i].

    A term that is not in ``loadings`` is only centred and scaled.
    """

    study: Study
    loadings: dict[int, dict[int, Array]] = field(default_factory=dict)

    def loadings_of(self, term: int) -> dict[int, Array]:
        if term in self.loadings:
            return self.loadings[term]
        return _standardizing(self.study, term, centred=term > 0)

    def to_reported(self, bases: Mapping[int, Basis]) -> Array:
        """The matrix from coefficients on the recoded columns to those on the stated ones.

        Each term's basis must hold the bases of the terms that load on it.
        """
        sizes = [len(self.study.terms[term].names) * basis.size for term, basis in bases.items()]
        stops = np.cumsum(sizes)
        span = {term: slice(stop - size, stop) for term, size, stop in zip(bases, sizes, stops, strict=True)}
        matrix = np.zeros((stops[-1], stops[-1]))
        for term, basis in bases.items():
            for target, loading in self.loadings_of(term).items():
                matrix[span[target], span[term]] = np.kron(loading, embedding(basis, bases[target]))
        return matrix


def _standardizing(study: Study, term: int, centred: bool) -> dict[int, Array]:
    columns = study.terms[term].columns
    center, scale = study.covariates.center[columns], study.covariates.scale[columns]
    return {term: np.diag(1 / scale)} | ({0: -(center / scale)[None]} if centred else {})


def absorbing_parents(study: Study, term: int) -> list[int]:
    """The parents whose curves can take on this term's, so that their columns may be mixed into its own."""
    child, terms = study.terms[term], study.terms
    is_constant = child.options.shape == "constant" and not (child.cycles or child.options.leads)
    on_its_clock = (parent for parent in child.parents if terms[parent].event == child.event)
    return [parent for parent in on_its_clock if is_constant or terms[parent].options.is_flexible]


def orthogonalized(study: Study) -> Recoding:
    """Make each term's columns orthonormal, and orthogonal to those of its absorbing parents.

    What is left is the same, up to a rotation, however covariates were shifted or scaled and whichever
    level of a factor is the reference. So nothing chosen from these columns depends on such things.
    """
    held, mixings = study.covariates, {}
    for term in range(1, len(study.terms)):
        parents, columns = absorbing_parents(study, term), study.terms[term].columns
        if parents != [0] or len(columns) > 1:
            varying = held.is_varying[columns[0]]
            parents = [parent for parent in parents if varying or not held.is_varying[study.terms[parent].start]]
            mixings[term] = _residualizing(study, _Mixing([*(j for j in parents if j > 0), term], 0 in parents))
    for name, varying in (("baseline", False), ("varying", True)):
        if chosen := [
            mixing for term, mixing in mixings.items() if held.is_varying[study.terms[term].start] == varying
        ]:
            held = replace(held, **{name: study.passes.map(_mixed, study, getattr(held, name), chosen)})
    return Recoding(
        study.changed(covariates=held), {term: _loadings(study, mixing) for term, mixing in mixings.items()}
    )


class _Mixing(NamedTuple):
    """The last of the ``members`` becomes their columns, which may be ``centred``, times the ``matrix``."""

    members: list[int]
    centred: bool
    matrix: Array = np.empty(0)

    def columns(self, study: Study) -> Array:
        """Within a pass: the members' columns, by row if the last one changes and else by subject."""
        held, columns = study.covariates, study.columns_of(self.members)
        values = study.values(columns) if held.is_varying[columns[-1]] else held.baseline[held.slot[columns]].T
        return values if self.centred else values + (held.center / held.scale)[columns]


def _mixed(study: Study, store: Array, mixings: list[_Mixing]) -> Array:
    store = store.copy()
    for mixing in mixings:
        slots = study.covariates.slot[study.terms[mixing.members[-1]].columns]
        store[slots] = (mixing.columns(study) @ mixing.matrix).T
    return store


def _residualizing(study: Study, mixing: _Mixing) -> _Mixing:
    """With the matrix that makes the last member's columns orthonormal, and orthogonal to the others'."""
    passes, term, n_rows = study.passes, study.terms[mixing.members[-1]], study.n_rows
    is_varying = study.covariates.is_varying[term.start]
    weights = study.weights if is_varying else passes.map(run_sums, study.weights, study.starts)
    width, total = len(term.names), passes.sum(np.sum, weights)

    def weighted(study: Study) -> Array:
        return mixing.columns(study) * np.sqrt(weights / total)[:, None]

    def condensed(study: Study) -> Array:
        """Of a part of the rows, a triangle with the same inner products is enough."""
        return weighted(study) if study.n_rows == n_rows else np.asarray(np.linalg.qr(weighted(study), mode="r"))

    short = np.vstack(passes.collect(condensed, study))
    matrix = np.vstack([-np.linalg.lstsq(short[:, :-width], short[:, -width:], rcond=1e-9)[0], np.eye(width)])
    residual = short @ matrix
    matrix = matrix @ symmetric_power(residual.T @ residual, -0.5, 1e-15)

    def by_leverage(study: Study) -> Array:
        unit = weighted(study) @ matrix
        return (unit * (unit**2).sum(axis=1)[:, None]).T @ unit

    # These axes part what rests on few subjects, as a rare level does, from what rests on many.
    axes = np.linalg.eigh(passes.sum(by_leverage, study))[1] if width > 1 else np.eye(1)
    return mixing._replace(matrix=matrix @ axes)


def _loadings(study: Study, mixing: _Mixing) -> dict[int, Array]:
    members, centred, matrix = mixing
    loadings: dict[int, Array] = {}
    cuts = np.cumsum([len(study.terms[member].names) for member in members])[:-1]
    for member, part in zip(members, np.split(matrix, cuts), strict=True):
        for target, loading in _standardizing(study, member, centred).items():
            loadings[target] = loadings.get(target, 0.0) + loading @ part
    return loadings


def uncentred(study: Study, standardize: bool) -> Study:
    """The columns as stated, or only scaled to unit variance."""
    held = study.covariates
    factor, shift = (np.ones_like(held.scale), held.center / held.scale) if standardize else (held.scale, held.center)
    baseline, varying = (
        values * factor[chosen, None] + shift[chosen, None]
        for values, chosen in ((held.baseline, ~held.is_varying), (held.varying, held.is_varying))
    )
    held = replace(held, baseline=baseline, varying=varying, center=np.zeros_like(shift), scale=held.scale / factor)
    return replace(study, covariates=held)
