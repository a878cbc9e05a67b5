"""The kinds of outcome: how the mean is linked to the curves, and how the variance grows with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError, check_choice, listing, suggestion
from ajlstat.language import keyword

FamilyName = Literal["gaussian", "binomial", "poisson", "gamma"]
# Each family's class in statsmodels, the name of its parameter there, and its links, of which the first is the default.
# Under these links any curve gives a valid mean.
KNOWN = {
    "gaussian": ("Gaussian", None, ("identity", "log")),
    "binomial": ("Binomial", None, ("logit", "probit", "cloglog", "loglog", "cauchy")),
    "poisson": ("Poisson", None, ("log",)),
    "gamma": ("Gamma", None, ("log",)),
    "negative binomial": ("NegativeBinomial", "alpha", ("log",)),
    "inverse gaussian": ("InverseGaussian", None, ("log",)),
    "tweedie": ("Tweedie", "var_power", ("log",)),
}
_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchy": "Cauchy",
}
# Past these, a mean rounds to the end of its range, or overflows.
_RANGES = {
    "log": (-200, 200),
    "logit": (-30, 30),
    "probit": (-7, 7),
    "cloglog": (-30, 3.3),
    "loglog": (-3.3, 30),
    "cauchy": (-1e9, 1e9),
}


@dataclass(frozen=True)
class Family:
    """A family of `KNOWN`, with one of its links and the value of its parameter. statsmodels does the arithmetic."""

    name: str = "gaussian"
    link: str = "identity"
    parameter: float | None = None

    @property
    def is_linear(self) -> bool:
        """Whether least squares fits it as it is."""
        return self.link == "identity"

    @property
    def ratio(self) -> str | None:
        """What the exponential of an effect is, if anything."""
        return {"logit": "odds ratio", "log": "rate ratio" if self._is_count else "ratio of means"}.get(self.link)

    @property
    def effect(self) -> str:
        """What an effect is reported as."""
        return self.ratio or ("difference" if self.is_linear else f"difference in {self.link}")

    @property
    def difference(self) -> str:
        """What the difference of two means is."""
        return "risk difference" if self.name == "binomial" else "rate difference" if self._is_count else "difference"

    @property
    def _is_count(self) -> bool:
        return self.name in ("poisson", "negative binomial")

    def mean(self, linear: Array) -> Array:
        return linear if self.is_linear else _statsmodels(self).link.inverse(np.clip(linear, *_RANGES[self.link]))

    def linear(self, mean: Array) -> Array:
        return mean if self.is_linear else _statsmodels(self).link(mean)

    def slope(self, linear: Array) -> Array:
        """Of the mean, by the linear predictor."""
        if self.is_linear:
            return np.ones_like(linear)
        return _statsmodels(self).link.inverse_deriv(np.clip(linear, *_RANGES[self.link]))

    def variance(self, mean: Array) -> Array:
        """Up to the dispersion."""
        return np.ones_like(mean) if self.name == "gaussian" else _statsmodels(self).variance(mean)

    def deviance(self, values: Array, mean: Array) -> Array:
        """Each cell's, at weight 1."""
        if self.name == "gaussian":
            return (values - mean) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return _statsmodels(self).resid_dev(values, mean) ** 2

    def is_invalid(self, values: Array) -> Array:
        if self.name == "gaussian":
            return np.zeros(values.shape, dtype=bool)
        return (values < 0) | ((values > 1) & (self.name == "binomial")) | ((values == 0) & self._is_positive)

    @property
    def _is_positive(self) -> bool:
        return self.name in ("gamma", "inverse gaussian") or (self.name == "tweedie" and (self.parameter or 0) >= 2)

    @property
    def valid_range(self) -> str:
        return "between 0 and 1" if self.name == "binomial" else "positive" if self._is_positive else "0 or more"


GAUSSIAN = Family()


@lru_cache(maxsize=64)
def _statsmodels(family: Family) -> Any:
    """Imported only here, since it takes a second."""
    from statsmodels.genmod import families

    kind, parameter, _ = KNOWN[family.name]
    options = {} if parameter is None else {parameter: family.parameter}
    return getattr(families, kind)(link=getattr(families.links, _LINKS[family.link])(), check_link=False, **options)


def by_outcome(families: Sequence[Family], method: str, *matrices: Array) -> Array:
    """A method of each outcome's family, on its own column (the last axis) of these."""
    columns = (getattr(family, method)(*(each[..., k] for each in matrices)) for k, family in enumerate(families))
    return np.stack(list(columns), axis=-1)


def asked_families(asked: Any, outcomes: Sequence[str]) -> tuple[Family | None, ...]:
    """Each outcome's, from one family or a dict by outcome. None where the user said nothing."""
    if not isinstance(asked, Mapping):
        return (None if asked is None else _family(asked, "family"),) * len(outcomes)
    for outcome in asked:
        if outcome not in outcomes:
            raise FormulaError(f"family names {outcome!r}, which is no outcome. {suggestion(outcome, outcomes)}")
    return tuple(_family(asked[name], f"family[{name!r}]") if name in asked else None for name in outcomes)


def with_link(name: str, link: str | None = None, parameter: float | None = None) -> Family:
    """A family of `KNOWN`, with this link or its default."""
    if name not in KNOWN:
        raise FormulaError(f"{keyword('family', name)} is not known. {suggestion(name, KNOWN)}")
    links = KNOWN[name][2]
    if link is not None and link not in links:
        remedy = f" For risk ratios, use {keyword('family', 'poisson')}." if (name, link) == ("binomial", "log") else ""
        raise FormulaError(
            f"The {name} family cannot take the link {link!r}, under which a curve could give an impossible mean. "
            f"Its links are {listing(links)}.{remedy}"
        )
    return Family(name, link or links[0], parameter)


def _family(asked: Any, what: str) -> Family:
    if isinstance(asked, Family):
        return asked
    is_statsmodels = getattr(asked, "__module__", "").startswith("statsmodels")
    kind = (asked if isinstance(asked, type) else type(asked)).__name__
    name = next((name for name in KNOWN if KNOWN[name][0] == kind), None)
    if not is_statsmodels or name is None:
        check_choice(what, asked, FamilyName)
        return with_link(asked)
    asked, parameter = asked() if isinstance(asked, type) else asked, KNOWN[name][1]
    return with_link(name, type(asked.link).__name__.lower(), float(getattr(asked, parameter)) if parameter else None)
