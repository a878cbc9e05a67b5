"""Choosing each term's shape in turn, with the others profiled out through one Gram matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, lapack

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, union
from ajlstat.design.products import Block, Design, spans
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.choice import Choice, Dictionary, best_shape, nested_functions
from ajlstat.estimators.default.gains import Pool, Scorer
from ajlstat.estimators.default.structure import Spaces, Structure
from ajlstat.linalg import inverse_root

_MAX_PASSES = 6
# The rows needed for each function of a free intercept: in a study, and in one or two series.
_ROWS_A_FREE_FUNCTION, _SERIES_ROWS_A_FREE_FUNCTION = 3, 8


class ShapeSearch:
    """One round of the search, under one working covariance and with jumps on a fixed ``grid``."""

    def __init__(
        self, design: Design, spaces: Spaces, structure: Structure, outcomes: Array, scorer: Scorer, grid: list[Break]
    ) -> None:
        self.study, self.spaces, self.scorer = design.study, spaces, scorer
        bases = {term: self._nested_bases(term, structure) for term in structure}
        known = {each for term in structure for each in spaces.known_breaks(term)}
        blocks = []
        for term, own in bases.items():
            searches = spaces.searches_jumps(term) and own[-1].kind != "visits"
            breaks = [*grid, *known] if searches else spaces.known_breaks(term)
            blocks.append(Block(self.study.terms[term].columns, own[-1].with_breaks(breaks)))
        self.gram, self.cross = design.gram(blocks), design.cross(blocks, outcomes)
        self.dictionaries: dict[int, Dictionary] = {}
        for (term, own), (columns, basis), span in zip(bases.items(), blocks, spans(blocks), strict=True):
            features = np.arange(span.start, span.stop).reshape(len(columns), -1).T
            steps = tuple(basis.breaks.index(each) for each in spaces.known_breaks(term))
            self.dictionaries[term] = Dictionary(own, basis, steps, features)
            change = block_diag(*[nested_functions(tuple(own))] * len(columns))
            self._reorder(features[: basis.smooth_size].T.ravel(), change)
        self.choices = {term: self.dictionaries[term].choice_for(basis) for term, basis in structure.items()}

    def _nested_bases(self, term: int, structure: Structure) -> list[Basis]:
        """A term's smooth parts. The intercept's also hold the bases that options fix for other terms."""
        bases = self.spaces.nested_bases(term)
        if term > 0 or not self.study.terms[0].options.is_flexible:
            return bases
        fixed = [
            self.spaces.nested_bases(j)[0] for j in structure if not self.study.terms[j].options.searches_smoothness
        ]
        return list({basis.size: basis for basis in (union([own, *fixed]) for own in bases)}.values())

    def _reorder(self, features: Array, change: Array) -> None:
        self.gram[:, features] = change.T @ self.gram[:, features]
        self.gram[:, :, features] = self.gram[:, :, features] @ change
        self.cross[features] = change.T @ self.cross[features]

    def run(self, max_size: Mapping[int, float], max_jumps: Mapping[int, int]) -> Structure:
        """The structure at which no one term can do better. Each is held to a smooth size and a count of jumps."""
        slopes = [term for term in self.choices if term > 0]
        free_intercept = self._free_intercept()
        settled = 0
        for visit in range(_MAX_PASSES * len(slopes)):
            term = slopes[visit % len(slopes)]
            before = self.choices.get(term)
            # With the intercept left free, a slope cannot profit from a jump that belongs to the intercept.
            intercept = self.dictionaries[0].used(self.choices[0]) if free_intercept is None else free_intercept
            self._choose(term, intercept, Choice(0, self.dictionaries[term].known), max_size[term], max_jumps[term])
            settled = settled + 1 if self.choices.get(term) == before else 1
            if settled >= len(slopes):
                break
        structure = self.spaces.with_parents(self._structure())
        least = Choice(0, self.dictionaries[0].known)
        if self.study.terms[0].options.is_flexible:
            least = self.dictionaries[0].choice_for(self.spaces.closed(structure | {0: self.spaces.start(0, 1)})[0])
        self._choose(0, np.empty(0, dtype=int), least, max_size[0], max_jumps[0])
        smooth, steps = self.choices[0]
        own = tuple(step for step in steps if step not in least.steps or step in self.dictionaries[0].known)
        return structure | {0: self.dictionaries[0].basis_for(Choice(smooth, own))}

    def _structure(self) -> Structure:
        ordered = (term for term in self.dictionaries if term in self.choices)
        return {term: self.dictionaries[term].basis_for(self.choices[term]) for term in ordered}

    def _free_intercept(self) -> Array | None:
        """Features that span the intercept's whole dictionary, if the rows can spare so many."""
        features = self.dictionaries[0].features.ravel()
        gram = self.gram[:, features][:, :, features].sum(axis=0)
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-280))
        _, order, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=1e-9)
        rows_each = _ROWS_A_FREE_FUNCTION if self.study.n_subjects > 2 else _SERIES_ROWS_A_FREE_FUNCTION
        return features[order[:rank] - 1] if rank * rows_each <= self.study.n_rows else None

    def _pool(self, term: int, intercept: Array) -> Pool:
        """A term's whole dictionary, net of these features of the intercept and of the other terms' choices."""
        own = self.dictionaries[term].features
        slopes = (self.dictionaries[j].used(choice) for j, choice in self.choices.items() if j not in (0, term))
        others = np.concatenate([intercept, *slopes])
        both, n = np.append(others, own), len(others)
        information, scores, lengths = [], [], []
        for whole in self.gram:
            gram = whole.take(both, axis=0).take(both, axis=1)
            root = inverse_root(gram[:n, :n])[0]
            shared = gram[n:, :n] @ root
            information.append((gram[n:, n:] - shared @ shared.T).reshape(own.shape * 2))
            scores.append(self.cross[own] - (shared @ (root.T @ self.cross[others])).reshape(*own.shape, -1))
            lengths.append(gram.diagonal()[n:].reshape(own.shape).mean(axis=1))
        return Pool(self.scorer, np.array(information), np.array(scores), np.array(lengths))

    def _choose(self, term: int, intercept: Array, least: Choice, max_size: float, max_jumps: int) -> None:
        dictionary = self.dictionaries[term]
        dictionary = replace(dictionary, nested=[basis for basis in dictionary.nested if basis.size <= max_size])
        may_drop = self.study.terms[term].options.select and not any(
            term in self.study.terms[other].parents for other in self.choices
        )
        if not self.spaces.searches_jumps(term):
            max_jumps = 0
        if len(dictionary.nested) == least.smooth + 1 and not (may_drop or max_jumps):
            self.choices[term] = least
            return
        level = self.spaces.level_per_term(thresholds.TERM_LEVEL, {term, *self.choices}) if may_drop else None
        pool = self._pool(term, intercept)
        choice = best_shape(
            pool, dictionary, least=least, locations=self.spaces.n_locations, max_jumps=max_jumps, level=level
        )
        if choice is None:
            self.choices.pop(term, None)
        else:
            self.choices[term] = choice
