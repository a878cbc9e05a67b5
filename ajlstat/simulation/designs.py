"""Simulated studies with a known truth."""

from __future__ import annotations

from dataclasses import fields, replace
from numbers import Real
from typing import Any, get_type_hints

import numpy as np
import pandas as pd

from ajlstat.errors import FormulaError, check_integer, suggestion
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation import clocks, curves, dependence, families, incomplete, panels, paper, weak
from ajlstat.simulation.scenario import Scenario

SCENARIOS: dict[str, Scenario] = {
    **paper.SCENARIOS,
    **dependence.SCENARIOS,
    **curves.SCENARIOS,
    **weak.SCENARIOS,
    **families.SCENARIOS,
    **panels.SCENARIOS,
    **incomplete.SCENARIOS,
    **clocks.SCENARIOS,
}


class Simulation:
    """A simulated study and its truth. Make one with `simulate`.

    Attributes
    ----------
    data : pandas.DataFrame
        Columns ``id``, ``t``, ``y1``…, ``x1``…, in D3 ``centre``, in E1 ``start``, and with counts ``exposure``.
    formula : str
        All outcomes on all covariates, for ``time="t"`` and ``groups="id"``.
    family, exposure
        What to pass to `ajl` under those names. Both are None where all outcomes are Gaussian.
    true_terms : list of str
        The covariates with an effect.
    true_changepoints : dict
        The break times of the intercept and of each true term.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> study.true_terms
    ['x1', 'x2']
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        truth, study, self._fresh = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
        self._truth = scenario.truth(truth)
        self.data = self._truth.spoil(self._truth.sample(scenario.n, study), study)
        self._outcomes, self._covariates = ([name for name in self.data if name[0] == letter] for letter in "yx")
        self.formula = f"{' + '.join(self._outcomes)} ~ {scenario.right_side}"
        self.family, self.exposure = scenario.families or None, "exposure" if "exposure" in self.data else None
        self.true_changepoints = self._truth.changepoints
        self.true_terms = list(self.true_changepoints)[1:]

    def true_curves(self, times: Any) -> pd.DataFrame:
        """The true curves of the intercept and every covariate, with 0 for those that have no effect.

        Parameters
        ----------
        times : float or sequence of float
            For an event, they are times since it.

        Returns
        -------
        pandas.DataFrame
            Long, like `AJLResults.conf_band`'s: ``term``, ``outcome``, ``time`` and ``value``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> study.true_curves(0.25).query("term == 'x2'")["value"].abs().tolist()
        [0.0, 0.0]
        """
        times = np.atleast_1d(np.asarray(times, dtype=float))
        true = self._truth.curves(times).transpose(1, 2, 0)
        terms = list(dict.fromkeys([INTERCEPT, *self._covariates, *self.true_terms]))
        values = np.zeros((len(terms), *true.shape[1:]))
        values[: len(true)] = true
        levels = [terms, self._outcomes, times]
        frame = pd.MultiIndex.from_product(levels, names=["term", "outcome", "time"]).to_frame(index=False)
        return frame.assign(value=values.ravel())

    def draw(self, n: int) -> pd.DataFrame:
        """Fresh subjects under the same truth, with no outliers, missing cells or dropout.

        Parameters
        ----------
        n : int
            How many. Each call gives others.

        Returns
        -------
        pandas.DataFrame
            Laid out as ``data``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> study.draw(2)["id"].nunique()
        2
        """
        return self._truth.sample(check_integer("n", n, 1), self._fresh)


def simulate(scenario: str = "S1", *, seed: int = 0, **overrides: Any) -> Simulation:
    """Simulate a study with a known truth.

    In the S and H designs, half of the ``s`` true slopes are sine waves and half step at t = 1/2, and the intercept
    steps at 1/3 and 2/3. In D1 subjects have their own slopes, and drop out when their outcome is high. D2 adds two
    outcomes of nearly pure noise, and an arm ``x1`` that changes the slope. D3 has subjects in centres, and
    covariates of the centres with no effect: fit it with ``clusters="centre"``.

    In the G designs the intercept is a curve, and ``x1`` has half of it as its effect: a dose curve (G1), a sigmoid
    (G2), a bend (G3), early growth (G4), six and twelve cycles (G5, G6), or two steps on a trend (G8). In G7 the
    intercept is a shock at each time, and ``x1`` is noise that depends on time alone.

    In W1, 15 of 200 covariates have a weak constant effect on both outcomes. In W2, ``x1`` has one on the first of 20.
    W3 has 15 effects of all sizes among 100 covariates, and W4 a single weak one. In W5, ``x1`` and ``x2`` correlate
    at 0.95 and act by their difference.
    The B designs are S1 with 300 subjects and weaker slopes: with binary outcomes (B1), overdispersed counts (B2), or
    one of each and a Gaussian one (B3). Their true curves are on the link scale.

    In the P designs ``x1`` follows time and has no effect: a treatment of the arm ``x2`` from the fifth visit (P1), one
    that is rolled out in five waves (P2), a step in one series (P3), or a daily covariate beside daily shocks (P4).

    In M1 six of 60 correlated covariates act, and each has gaps. M2 is D2 with three outcomes whose levels and slopes
    correlate at 0.6. Subjects leave because of the first alone, and sooner in the arm ``x1``.

    C1 is one series of 120 months, with a peaked season, a mild trend and a step in month 70. In E1 four cohorts get a
    policy at their ``start`` and a fifth never does. Its effect grows for eight years, and each year has a shock.

    Parameters
    ----------
    scenario : str
        "S1" to "S9" from the paper (S9 has S1's data), the harder "H1" to "H8", "D1" to "D3", "G1" to "G8", "W1"
        to "W5", "B1" to "B3", "P1" to "P4", "M1", "M2", "C1" or "E1".
    seed : int
        For the truth and the data.
    **overrides
        The D designs take ``n`` and ``p``, and the G designs also ``T``, ``K``, ``irregular`` and ``signal``.
        The W designs take the sizes, ``signal`` and ``random_intercept``. The S, H and B designs take all of these.
        The M designs take ``n`` and ``p``, and M1 also ``signal`` and the share of each covariate that is ``missing``.
        The P designs take ``n``, ``T``, ``K``, the size of ``x1``'s ``effect`` and of the ``trend``, and ``counts``.
        C1 takes ``n``, ``T`` and the size of its ``step``. E1 takes ``n``, ``T``, the ``effect``, and a ``pretrend``.
        Sizes: ``n`` subjects, ``p`` covariates, ``s`` of them true, ``T`` visits, ``K`` outcomes.
        Correlations: ``rho_x`` between covariates, ``rho_t`` between visits, ``rho_eps`` between outcomes.
        Scales: ``sigma`` of the errors, ``signal`` of the slopes, ``random_intercept`` of the subject effect.
        Shares: ``outliers`` and ``missing`` of the cells, ``dropout`` of the subjects.
        Switches: ``heavy_tails``, ``random_slopes``, ``heteroscedastic``, ``irregular`` visits,
        ``time_varying`` covariates, and a ``trend`` or ``jumps`` in the intercept.

    Returns
    -------
    Simulation

    References
    ----------
    Chen, B. and Ran, M. (2026). A generalized adaptive joint learning framework for high-dimensional time-varying
    models. arXiv 2601.04499.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", seed=1, p=20)
    >>> study.data.shape, study.true_changepoints["x6"]
    ((3000, 27), [0.5])
    """
    if scenario not in SCENARIOS:
        raise FormulaError(f"There is no scenario {scenario!r}. {suggestion(scenario, SCENARIOS)}")
    known = [field.name for field in fields(SCENARIOS[scenario]) if field.repr]
    for name in overrides:
        if name not in known:
            raise FormulaError(f"simulate has no setting {name!r} for {scenario}. {suggestion(name, known)}")
    types = get_type_hints(type(SCENARIOS[scenario]))
    settings = replace(
        SCENARIOS[scenario], **{name: _setting(name, overrides[name], types[name]) for name in overrides}
    )
    return Simulation(settings.checked(overrides), check_integer("seed", seed, 0))


def _setting(name: str, value: Any, kind: type) -> Any:
    if kind is int:
        return check_integer(name, value, 0)
    if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
        raise FormulaError(f"{name} must be {'True or False' if kind is bool else 'a finite number'}, not {value!r}.")
    return kind(value)
