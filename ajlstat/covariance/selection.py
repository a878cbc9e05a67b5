"""Choosing each outcome's covariance: a structure by BIC, shared between outcomes unless the data object."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ajlstat.covariance.components import Components
from ajlstat.covariance.estimation import Estimate, bounded_step, estimate_covariance
from ajlstat.covariance.protocol import Covariance, n_parameters
from ajlstat.covariance.residuals import Residuals
from ajlstat.covariance.structures import identified_names, named, with_changing_scale
from ajlstat.linalg import inverse_root

# Structures are only compared here, so the deviance need not be exact.
_TOLERANCE, _TOLERANCE_A_CELL = 0.2, 2e-5
# The likelihood can have several peaks in the range. These starts are in logs of the typical gap between visits.
_START_LOG_RANGES = (0.0, 1.5, 3.0, 5.0)
# A changing scale is fitted if it would win by bringing this many times what its score test promises.
_PROMISE_SLACK = 2.0
# With dropout the covariance decides the estimates. A parameter then costs half as much, and an outcome objects to
# sharing more readily.
_OBJECTION_LEVEL, _OBJECTION_LEVEL_WITH_DROPOUT = 0.001, 0.05
# Too few subjects to show that they do not differ, and to lose much by assuming that they do.
_FEW_SUBJECTS = 20


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is wanted for some outcomes: a structure's ``name`` or "auto".

    A resample's repeated subjects inflate all evidence by ``repetition``. "auto" ``keeps_serial`` correlation where
    errors would be too small without it, and the data too few to rule it out. A probability weight ``weighs_all`` of a
    row's error, as any weight does under "auto". That ``may_scale`` the errors with time.
    """

    name: str
    may_share: bool
    repetition: float
    keeps_serial: bool
    weighs_all: bool
    may_scale: bool


def tolerance(residuals: Residuals) -> float:
    return _TOLERANCE + _TOLERANCE_A_CELL * float(residuals.counts.sum())


def estimate_structure(name: str, residuals: Residuals, *, weighs_all: bool) -> Estimate[Components]:
    """One named structure, shared by these outcomes. If a weight ``weighs_all`` the error, it does so under any."""
    start = named(name, residuals.visits[0])
    return _from_best(_with_ranges(replace(start, weighs_trend=start.weighs_trend or weighs_all), residuals), residuals)


def choose_covariances(residuals: Residuals, request: Request) -> list[Covariance]:
    """A covariance for each outcome. Those that share one get the same object."""
    if not request.may_share or len(residuals) == 1:
        return [_best_for(residuals.only([k]), request)[0] for k in range(len(residuals))]
    shared, richest = _best_for(residuals, request)
    if (objector := _objector(residuals, richest, request)) is None:
        return [shared] * len(residuals)
    found: dict[int, Covariance] = {}
    for outcomes in _parted(residuals, richest, objector, request):
        found |= dict.fromkeys(outcomes, _best_for(residuals.only(outcomes), request)[0])
    return [found[k] for k in range(len(residuals))]


def _parted(residuals: Residuals, richest: Components, objector: int, request: Request) -> list[list[int]]:
    """Sets of outcomes in which none objects to sharing the ``richest`` structure.

    Those that fit the objector's own values better go with it, and each side is then judged afresh.
    """
    of_all, own = (_from_best([richest], each).covariance for each in (residuals, residuals.only([objector])))
    prefers = residuals.likelihood(own).by_outcome < residuals.likelihood(of_all).by_outcome
    prefers[objector] = True
    leaves = np.arange(len(residuals)) == objector if prefers.all() else prefers
    found = []
    for outcomes, start in ((np.flatnonzero(leaves), own), (np.flatnonzero(~leaves), of_all)):
        side, parts = residuals.only(outcomes.tolist()), [list(range(len(outcomes)))]
        if len(side) > 1:
            start = _from_best([start], side).covariance
            if (next_one := _objector(side, start, request)) is not None:
                parts = _parted(side, start, next_one, request)
        found += [outcomes[part].tolist() for part in parts]
    return found


def _best_for(residuals: Residuals, request: Request) -> tuple[Components, Components]:
    """The covariance that these outcomes would share, and the same with all that the request could set free."""
    if request.name != "auto":
        asked = estimate_structure(request.name, residuals, weighs_all=request.weighs_all).covariance
        return asked, asked
    visits = residuals.visits[0]
    penalty = np.log(max(residuals.counts.mean(), 3)) * request.repetition * (0.5 if residuals.has_dropout else 1.0)
    # Outcomes that correlate repeat each other's evidence, so the penalty is for each of them.
    penalty *= _n_alike(residuals)

    def criterion(estimate: Estimate[Components]) -> float:
        return estimate.deviance + penalty * n_parameters(estimate.covariance)

    names = identified_names(visits)
    if visits.n_subjects < _FEW_SUBJECTS:
        names = [name for name in names if "level" in named(name, visits).free] or names
    if request.keeps_serial:
        names = [name for name in names if "serial" in named(name, visits).free] or names
    fits: dict[str, Estimate[Components]] = {}
    for name in names:
        # The richest takes longest, and cannot win unless slopes and decay each add something to a subject's level.
        if name == "mixed+slopes" and "exchangeable" in fits:
            least = min(fits["exchangeable"].deviance - fits[part].deviance for part in ("mixed", "slopes"))
            if least < penalty:
                continue
        fits[name] = estimate_structure(name, residuals, weighs_all=True)
    found = sorted(fits.values(), key=criterion)
    may_scale = request.may_scale and np.ptp(visits.time) > 0 and not visits.is_pearson
    if may_scale:
        # A changing scale can stand in for a slope, so a runner-up may win once it has one.
        for estimate in found[:4]:
            scaled = with_changing_scale(estimate.covariance, visits)
            needed = estimate.deviance + penalty * n_parameters(scaled) - criterion(found[0])
            for start in (scaled, replace(scaled, scales_trend=False))[: 1 + scaled.has_trend]:
                if _PROMISE_SLACK * _promise(start, residuals) < needed:
                    break
                found.append(_from_best([start], residuals))
    best = min(found, key=criterion).covariance
    richest = replace(best, free=named(names[-1], visits).free)
    if not best.serial and "mixed" in fits:
        richest = replace(richest, range=fits["mixed"].covariance.range)
    return best, with_changing_scale(richest, visits) if may_scale else richest


def _n_alike(residuals: Residuals) -> float:
    """How many times over these outcomes repeat the same evidence: 1 if independent, and their number if equal."""
    columns = (
        np.where(visits.observed, column, 0.0)
        for visits, column in zip(residuals.visits, residuals.values, strict=True)
    )
    unit = np.array([values / max(float(np.linalg.norm(values)), 1e-300) for values in columns])
    return max(float(((unit @ unit.T) ** 2).sum()) / len(unit), 1.0)


def _with_ranges(start: Components, residuals: Residuals) -> list[Components]:
    gaps = residuals.visits[0].gaps
    if "range" not in start.free or not (gaps > 0).any():
        return [start]
    typical = float(np.median(gaps[gaps > 0]))
    return [replace(start, range=typical * float(np.exp(log_range))) for log_range in _START_LOG_RANGES]


def _from_best(starts: list[Components], residuals: Residuals) -> Estimate[Components]:
    start = starts[0] if len(starts) == 1 else min(starts, key=lambda each: residuals.likelihood(each).deviance)
    return estimate_covariance(start.normalized(), residuals.likelihood, tolerance(residuals))


def _promise(start: Components, residuals: Residuals) -> float:
    """About how much the deviance would fall if all of its free parameters were estimated: a score test."""
    score = residuals.likelihood(start).score()
    return bounded_step(start.parameters, score.gradient.sum(axis=0), score.information)[1]


def _objector(residuals: Residuals, richest: Components, request: Request) -> int | None:
    """The outcome that differs most from the others by a score test, if it does so by more than chance."""
    score, size = residuals.likelihood(richest).score(), richest.parameters.size
    share = residuals.counts / residuals.counts.sum()
    root = inverse_root(score.information * np.outer(size, size) + 1e-6 * np.eye(len(size)))[0]
    differences = ((score.gradient - np.outer(share, score.gradient.sum(axis=0))) * size) @ root
    statistics = (differences**2).sum(axis=1) / (2 * share * (1 - share) + 1e-300) / request.repetition
    level = _OBJECTION_LEVEL_WITH_DROPOUT if residuals.has_dropout else _OBJECTION_LEVEL
    is_clear = statistics.max() > special.chdtri(max(n_parameters(richest), 1), level / len(residuals))
    return int(np.argmax(statistics)) if is_clear else None
