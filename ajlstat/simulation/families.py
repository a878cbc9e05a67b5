"""S1 with binary outcomes (B1), overdispersed counts (B2), or one of each beside a Gaussian one (B3).

S1's errors become outcomes through a Gaussian copula, so the true curves are those of the population's mean.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from ajlstat.arrays import Array
from ajlstat.simulation.paper import Settings
from ajlstat.simulation.scenario import Truth

# S1's intercepts are about 2. These shifts make the prevalence about 0.3, and the rate of counts about 2.
_SHIFTS = {"binomial": -3.1, "poisson": -2.0, "gaussian": 0.0}
_DISPERSION, _EXPOSURES = 2.0, (0.5, 1.5)


@dataclass(frozen=True)
class Families(Settings):
    """The outcomes take their families from ``kinds``, in turn."""

    n: int = 300
    signal: float = 0.3
    kinds: tuple[str, ...] = field(default=(), repr=False)

    @property
    def families(self) -> dict[str, str]:
        return {f"y{k + 1}": self.kinds[k % len(self.kinds)] for k in range(self.K)}

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Truth(self, super().truth(rng))


SCENARIOS = {
    "B1": Families(kinds=("binomial",)),
    "B2": Families(kinds=("poisson",)),
    "B3": Families(kinds=("binomial", "poisson", "gaussian"), K=3),
}


class _Truth:
    def __init__(self, settings: Families, gaussian: Truth) -> None:
        self.settings, self.gaussian, self.changepoints = settings, gaussian, gaussian.changepoints

    def curves(self, times: Array) -> Array:
        curves = self.gaussian.curves(times)
        curves[:, 0] += [_SHIFTS[kind] for kind in self.settings.families.values()]
        return curves

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        from scipy import stats

        settings, data = self.settings, self.gaussian.sample(n, rng)
        covariates = np.column_stack([np.ones(len(data)), *(data[f"x{j + 1}"] for j in range(settings.s))])
        linear = np.einsum("nj,njk->nk", covariates, self.curves(data["t"].to_numpy()))
        if "poisson" in settings.families.values():
            data["exposure"] = rng.uniform(*_EXPOSURES, len(data))
        for (name, kind), predictor in zip(settings.families.items(), linear.T, strict=True):
            errors = data[name] - predictor + _SHIFTS[kind]
            rank = special.ndtr(errors / np.hypot(settings.sigma, settings.random_intercept))
            if kind == "binomial":
                data[name] = 1.0 * (rank > special.expit(-predictor))
            elif kind == "poisson":
                size = data["exposure"] * np.exp(predictor) / (_DISPERSION - 1)
                data[name] = stats.nbinom.ppf(np.clip(rank, 1e-15, 1 - 1e-15), size, 1 / _DISPERSION)
        return data

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return self.gaussian.spoil(data, rng)
