"""The objective of the default search, and its record."""

import numpy as np

from ajlstat.covariance.protocol import n_parameters
from ajlstat.estimators.default.breaks import LISTING_LOG_ODDS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.estimators.fit import Move
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.outcome_covariance import deviations


def log_posterior(fit: StructureFit, space: SearchSpace, log_odds: float) -> float:
    """The working model's log marginal likelihood, and the log prior odds of its terms and breaks.

    Coefficients with a flat prior, and the covariance's parameters, are integrated out as by BIC.
    """
    working, study = fit.regression.design.working, space.study
    outcomes, whitened = working.whiten(fit.regression.outcomes), fit.whitened
    # At the penalised estimate, e'V⁻¹y is the residuals' sum of squares and the penalty together.
    squares = study.passes.sum(np.einsum, "nk,nk->k", whitened, outcomes)
    variances = np.maximum(squares / np.maximum(working.counts, 1), deviations(working, whitened, 0) ** 2)
    of_priors = np.array([-np.linalg.slogdet(root.prior_rows @ root.prior_rows.T)[1] for root in fit.roots])
    n_free = np.array([root.root.shape[1] - len(root.prior_rows) for root in fit.roots])[fit.set_of].sum()
    deviance = working.counts @ (np.log(2 * np.pi * variances) + 1) + working.log_determinant
    deviance += of_priors[fit.set_of].sum()
    deviance += np.log(study.n_rows) * (n_free + sum(map(n_parameters, set(working.covariances))))
    breaks = [(j, at) for j, shape in fit.structure.items() for at in space.searched_breaks(j, shape)]
    # Terms that break at one place pay for it once.
    places = {(study.terms[j].event, at): space.on(j).n_places(at.order) for j, at in breaks}
    of_breaks = -np.log(list(places.values())).sum() - LISTING_LOG_ODDS * len(breaks)
    return float(-deviance / 2 + log_odds * len(fit.structure.keys() - space.forced) + of_breaks)


class History:
    """The ``moves`` so far. A round starts at the `log_posterior`, and each move adds its log posterior odds."""

    def __init__(self, *, verbose: bool) -> None:
        self.moves, self.verbose = list[Move](), verbose

    def start_round(self, objective: float, move: str, label: str) -> None:
        self._append(Move(self.moves[-1].round + 1 if self.moves else 1, move, label, objective))

    def add(self, move: str, label: str, gain: float) -> None:
        self._append(Move(self.moves[-1].round, move, label, self.moves[-1].objective + float(gain)))

    def _append(self, move: Move) -> None:
        self.moves.append(move)
        if self.verbose:
            line = f"Round {move.round:2d}  objective {move.objective:14.3f}  {move.move} {move.term}"
            print(line.rstrip(), flush=True)
