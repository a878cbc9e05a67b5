"""Columns recoded for fitting, and the way back to the columns that the formula states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.study import Study
from ajlstat.linalg import symmetric_power
from ajlstat.partitions.array import by_partition, kept, taken
from ajlstat.partitions.summaries import condensed, inner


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
    is_constant, parents = study.terms[term].options.shape == "constant", study.terms[term].parents
    return [parent for parent in parents if is_constant or study.terms[parent].options.is_flexible]


def orthogonalized(study: Study) -> Recoding:
    """Make each term's columns orthonormal, and orthogonal to those of its absorbing parents.

    What is left is the same, up to a rotation, however covariates were shifted or scaled and whichever
    level of a factor is the reference. So nothing chosen from these columns depends on such things.
    """
    held, loadings = study.covariates, {}
    stores = {False: held.baseline, True: held.varying}
    for term in range(1, len(study.terms)):
        parents, columns = absorbing_parents(study, term), study.terms[term].columns
        if parents == [0] and len(columns) == 1:
            continue
        varying = bool(held.is_varying[columns[0]])
        parents = [parent for parent in parents if varying or not held.is_varying[study.terms[parent].start]]
        values, loadings[term] = _residualized(study, term, parents, varying)
        if stores[varying] is (held.varying if varying else held.baseline):
            stores[varying] = by_partition(np.copy, stores[varying])
        stores[varying] = by_partition(_overwritten, stores[varying], held.slot[columns], values)
    baseline, changing = kept((stores[False], stores[True]))
    return Recoding(study.changed(covariates=replace(held, baseline=baseline, varying=changing)), loadings)


def _overwritten(store: Array, slots: Array, values: Array) -> Array:
    store[slots] = values.T
    return store


def _residualized(study: Study, term: int, parents: list[int], varying: bool) -> tuple[Array, dict[int, Array]]:
    held, centred = study.covariates, 0 in parents
    members = [parent for parent in parents if parent > 0] + [term]
    columns = study.columns_of(members)
    values = study.values(columns) if varying else by_partition(np.transpose, taken(held.baseline, held.slot[columns]))
    values = kept(values)
    if not centred:
        values = values + (held.center / held.scale)[columns]
    weights = study.weights if varying else by_partition(run_sums, study.weights, study.starts)
    weighted = values * np.sqrt(weights / weights.sum())[:, None]
    width, short = len(study.terms[term].names), condensed(weighted)
    mixing = np.vstack([-np.linalg.lstsq(short[:, :-width], short[:, -width:], rcond=1e-9)[0], np.eye(width)])
    residual = short @ mixing
    mixing = mixing @ symmetric_power(residual.T @ residual, -0.5, 1e-15)
    if width > 1:
        # These axes part what rests on few subjects, as a rare level does, from what rests on many.
        unit = weighted @ mixing
        mixing = mixing @ np.linalg.eigh(inner(unit * (unit**2).sum(axis=1)[:, None], unit))[1]
    loadings: dict[int, Array] = {}
    cuts = np.cumsum([len(study.terms[member].names) for member in members])[:-1]
    for member, part in zip(members, np.split(mixing, cuts), strict=True):
        for target, loading in _standardizing(study, member, centred).items():
            loadings[target] = loadings.get(target, 0.0) + loading @ part
    return values @ mixing, loadings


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
