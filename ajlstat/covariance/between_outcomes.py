"""The covariance between outcomes: of their subjects' levels and slopes, and of the remainders at one visit.

In the terms of `subject_lines`, a subject's scores have the covariance S = AΓA' + Ω ∘ overlap, where Γ is that of u and
Ω the correlation of the remainders. The rest of each outcome's errors is as its own covariance says. Γ is estimated by
maximum likelihood, which holds when subjects leave because of any outcome's earlier values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ajlstat.arrays import Array, run_products
from ajlstat.covariance.subject_lines import SubjectLines
from ajlstat.linalg import inverse_root, symmetric_power

# Outcomes are related through so many common factors, which for up to three is hardly a restriction.
_MAX_FACTORS = 4
# The prior counts as this many subjects with unrelated outcomes, which keeps Γ from being singular.
_PRIOR_SUBJECTS = 1.0
_MAX_ITERATIONS = 500
_CELLS = 1_000_000  # that are held at a time


@dataclass(frozen=True, eq=False)
class BetweenOutcomes:
    """For K of the ``outcomes``: Γ as ``lines`` (2K × 2K), and Ω as ``remainders``. Estimation stopped at ``point``."""

    outcomes: tuple[int, ...]
    lines: Array
    remainders: Array
    point: Array = field(default_factory=lambda: np.empty(0))

    def of_remainders(self, overlap: Array) -> Array:
        return overlap * self.remainders.repeat(2, axis=0).repeat(2, axis=1)

    def of_scores(self, loadings: Array, overlap: Array) -> Array:
        """S for each subject."""
        return _between(loadings, self.lines) + self.of_remainders(overlap)

    def standardized(self) -> BetweenOutcomes:
        """With just the correlations, so that each outcome keeps the covariance that it has alone."""
        blocks = (self.lines[j : j + 2, j : j + 2] for j in range(0, len(self.lines), 2))
        scaling = block_diag(*(symmetric_power(block, -0.5) for block in blocks))
        return BetweenOutcomes(self.outcomes, scaling @ self.lines @ scaling, self.remainders)

    def information(self, counts: Array, precisions: Array) -> Array:
        """Fisher's, in the ``point``, from so many subjects with each of these A'S⁻¹A."""
        root, (rows, factors) = _root_at(self.point, len(self.lines)), np.nonzero(_free_loadings(len(self.lines)))
        total, batch = np.zeros((len(rows), len(rows))), max(_CELLS // len(rows) ** 2, 1)
        for part in (slice(start, start + batch) for start in range(0, len(counts), batch)):
            weighted = precisions[part] @ root
            crossed, of_factors = weighted[:, rows[:, None], factors], (root.T @ weighted)[:, factors[:, None], factors]
            each = precisions[part][:, rows[:, None], rows] * of_factors + crossed * crossed.swapaxes(1, 2)
            total += np.tensordot(counts[part], each, 1)
        return total

    def slopes(self, left: Array, right: Array) -> Array:
        """Of Σ left Γ right in the ``point``, where the sum is over subjects (subjects × · × 2K, and subjects × 2K)."""
        size = len(self.lines)
        root, n_outcomes = _root_at(self.point, size), size // 2
        factors, found = root[:, :-size], np.zeros((left.shape[1], size, root.shape[1] - size + 2))
        found[:, :, :-2] = np.tensordot(left, right @ factors, (0, 0))
        found[:, :, :-2] += np.tensordot(left @ factors, right, (0, 0)).swapaxes(1, 2)
        by_outcome = left.T.reshape(n_outcomes, -1, len(left)) @ right.reshape(len(right), -1, 2).swapaxes(0, 1)
        blocks = by_outcome.reshape(n_outcomes, 2, -1, 2).transpose(2, 0, 1, 3)
        unique = self.point.reshape(n_outcomes, 2, -1)[:, :, -2:]
        found[:, :, -2:] = ((blocks + blocks.swapaxes(2, 3)) @ unique).reshape(-1, size, 2)
        return found.reshape(len(found), -1)

    def errors_of(self, slopes: Array, information: Array) -> Array:
        """A square root of the covariance that estimating Γ gives to quantities with these `slopes`."""
        of_prior = self.information(np.array([_PRIOR_SUBJECTS]), np.linalg.inv(self.lines)[None])
        return (slopes @ inverse_root(information + of_prior)[0]).T


def _free_loadings(size: int) -> Array:
    """Which entries of [F, L] are parameters."""
    is_unique = np.kron(np.eye(size // 2, dtype=bool), np.ones((2, 2), dtype=bool))
    return np.hstack([np.ones((size, min(size - 2, _MAX_FACTORS)), dtype=bool), is_unique])


def _root_at(point: Array, size: int) -> Array:
    root = np.zeros((is_free := _free_loadings(size)).shape)
    root[is_free] = point
    return root


def _between(blocks: Array, matrices: Array) -> Array:
    """B M B' for each subject, where B has these blocks (subjects × K × 2 × 2) on its diagonal."""
    n_subjects, size = len(blocks), matrices.shape[-1]
    for _ in range(2):
        matrices = (blocks @ matrices.reshape(-1, size // 2, 2, size)).reshape(n_subjects, size, size).swapaxes(1, 2)
    return matrices


class Schedules(NamedTuple):
    """For each distinct schedule of visits: its subjects, their A and overlap, and the products of their scores."""

    counts: Array
    loadings: Array
    overlap: Array
    products: Array

    @staticmethod
    def of(lines: SubjectLines, scores: Array) -> Schedules:
        first, position = lines.schedules()
        counts, scores = np.bincount(position), scores[np.argsort(position, kind="stable")]
        return Schedules(counts, lines.loadings[first], lines.overlap(first), run_products(scores, scores, counts))


def merged(parts: list[Schedules]) -> list[Schedules]:
    """With each schedule only in the first part that has it."""
    parts = [part._replace(counts=part.counts.copy(), products=part.products.copy()) for part in parts]
    first: dict[bytes, tuple[Schedules, int]] = {}
    for part in parts:
        for j, (loadings, overlap) in enumerate(zip(part.loadings, part.overlap, strict=True)):
            home, place = first.setdefault(np.append(loadings, overlap).round(12).tobytes(), (part, j))
            if home is not part:
                home.counts[place] += part.counts[j]
                home.products[place] += part.products[j]
                part.counts[j] = 0
    return [Schedules(*(each[part.counts > 0] for each in part)) for part in parts if part.counts.any()]


def deviance(parts: Iterable[Schedules], between: BetweenOutcomes) -> tuple[float, Array]:
    """Of the scores, with its gradient in Γ."""
    total, gradient = 0.0, np.zeros(between.lines.shape)
    for counts, loadings, overlap, products in parts:
        covariances = between.of_scores(loadings, overlap)
        precisions = np.linalg.inv(covariances)
        total += float(counts @ np.linalg.slogdet(covariances)[1] + np.vdot(precisions, products))
        slopes = counts[:, None, None] * precisions - precisions @ products @ precisions
        gradient += _between(loadings.swapaxes(2, 3), slopes).sum(axis=0)
    return total, gradient


def estimate_between(
    start: BetweenOutcomes, of_scores: Callable[[BetweenOutcomes], tuple[float, Array]], tolerance: float
) -> BetweenOutcomes:
    """Γ = FF' + a block LL' for each outcome, where the `deviance` and the prior's are least."""
    from scipy.optimize import minimize

    size = len(start.lines)
    is_unique = (is_free := _free_loadings(size))[:, -size:]

    def objective(point: Array) -> tuple[float, Array]:
        lines = (root := _root_at(point, size)) @ root.T
        (value, gradient), precision = of_scores(replace(start, lines=lines)), np.linalg.inv(lines)
        value += _PRIOR_SUBJECTS * (np.linalg.slogdet(lines)[1] + precision.trace())
        gradient = gradient + _PRIOR_SUBJECTS * (precision - precision @ precision)
        return value, 2 * (gradient @ root)[is_free]

    point = start.point
    if not len(point):
        # The first factors point where the deviance falls fastest from independence.
        factors = np.linalg.eigh(of_scores(start)[1] * ~is_unique)[1][:, : is_free.shape[1] - size]
        point = np.hstack([factors / 2, np.sqrt(0.75) * np.eye(size)])[is_free]
    options = {"maxiter": _MAX_ITERATIONS, "ftol": tolerance / max(abs(objective(point)[0]), 1), "gtol": 0}
    point = minimize(objective, point, jac=True, method="L-BFGS-B", options=options).x
    return replace(start, lines=_root_at(point, size) @ _root_at(point, size).T, point=point)
