"""A table of several fits' criteria."""

from __future__ import annotations

import pandas as pd

from ajlstat.encoding.prepare import Description
from ajlstat.errors import DataError, FormulaError, listing
from ajlstat.results.results import AJLResults, fitted_of

_CRITERIA = ("df_model", "llf", "aic", "bic", "hbic", "qic")


def compare(*results: AJLResults) -> pd.DataFrame:
    """Set fits of the same rows and outcomes side by side. Lower criteria are better.

    Parameters
    ----------
    *results : AJLResults
        Fits, whether made here or loaded.

    Returns
    -------
    pandas.DataFrame
        A row a fit, in the order given: its ``terms``, and its ``df_model``, ``llf``, ``aic``, ``bic``, ``hbic`` and
        ``qic``. None of these allows for a search among many candidates as `AJLResults.cross_validate` does.

    Raises
    ------
    DataError
        If the fits differ in their outcomes, families or rows, or in having fixed effects.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("S1", p=2, s=2, K=1).data
    >>> fits = [ajlstat.ajl(f"y1 ~ {terms}", data, time="t", groups="id").fit() for terms in ("x1", "tv(x1 + x2)")]
    >>> ajlstat.compare(*fits).sort_values("bic")["terms"].tolist()
    ['x1 + x2', 'x1']
    """
    if not results or not all(isinstance(each, AJLResults) for each in results):
        raise FormulaError("compare takes fits, as in compare(first, second). Call fit() on a model first.")
    first, *others = (fitted_of(each).catalog.description for each in results)
    for number, other in enumerate(others, start=2):
        if difference := _difference(first, other):
            raise DataError(f"Fits 1 and {number} cannot be compared: {difference}.")
    rows = [
        {"terms": " + ".join(each.selected_terms) or "1"} | {name: getattr(each, name) for name in _CRITERIA}
        for each in results
    ]
    return pd.DataFrame(rows).rename_axis("fit")


def _difference(first: Description, second: Description) -> str | None:
    def by_name(description: Description, field: str) -> dict[str, object]:
        return dict(zip(description.outcomes, getattr(description, field), strict=True))

    if set(first.outcomes) != set(second.outcomes):
        return f"they have different outcomes, {listing(first.outcomes)} and {listing(second.outcomes)}"
    if by_name(first, "families") != by_name(second, "families"):
        return "their outcomes have different families"
    if first.fixed_effects != second.fixed_effects:
        return "one has fixed effects, and its likelihood is that of changes within subjects"
    checked = ["n_missing_cells", *(["digests"] if first.digests and second.digests else [])]
    if first.n_rows != second.n_rows or any(by_name(first, field) != by_name(second, field) for field in checked):
        return (
            f"they are of different rows ({first.n_rows:,} and {second.n_rows:,}). A covariate's gaps cost rows, so "
            "fit both to those that are complete in all"
        )
    return None
