"""The tables of terms and of their changepoints."""

from functools import partial

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.breaks import KINDS
from ajlstat.errors import warn
from ajlstat.inference.report import NO_EVIDENCE, SET_ASIDE, Reason, Report
from ajlstat.results.catalog import Catalog

SIGNIFICANT = 0.05  # the level of a star
_TESTS = ["statistic", "pvalue", "pvalue_varying"]
_DOF = ["df_num", "df_denom"]
_DROPPED = {"shape": "zero", "n_params": 0, **dict.fromkeys(_TESTS + _DOF, np.nan)}
_NOT_RECORDED = "not recorded"


def reasons(report: Report, catalog: Catalog) -> dict[str, Reason]:
    """Why each term that is out is out, in formula order."""
    known, otherwise = report.reasons or {}, Reason(_NOT_RECORDED if report.reasons is None else NO_EVIDENCE)
    return {
        label: known.get(label, otherwise) if label in catalog.columns else Reason(SET_ASIDE)
        for label in catalog.description.labels
        if label not in report.terms
    }


def term_frame(report: Report, catalog: Catalog) -> pd.DataFrame:
    labels, why = catalog.description.labels, reasons(report, catalog)
    kept = {label: {name: getattr(term, name) for name in _DROPPED} for label, term in report.terms.items()}
    frame = pd.DataFrame([kept.get(label, _DROPPED) for label in labels], pd.Index(labels, name="term"))
    frame.insert(0, "selected", frame.index.isin(kept))
    probabilities = [report.probabilities.get(label, np.nan) for label in labels]
    frame = frame.assign(reason=[str(why.get(label, "")) for label in labels], probability=probabilities)
    leads = {term.label: report.terms[term.label].pvalue_leads for term in catalog.curves.terms if term.basis.leads}
    return frame.assign(pvalue_leads=pd.Series(leads)) if leads else frame


def outcome_frame(report: Report, catalog: Catalog) -> pd.DataFrame:
    if report.reasons is None:
        warn("This file is of format version 1, which has no tests by outcome. Fit the model again to get them.")
    index = pd.MultiIndex.from_product([list(report.terms), catalog.outcome_index], names=["term", "outcome"])
    frame = pd.DataFrame(np.vstack([term.by_outcome for term in report.terms.values()]), index, _TESTS + _DOF)
    return frame.assign(qvalue=np.concatenate(list(qvalues(report, catalog).values())))


def qvalues(report: Report, catalog: Catalog) -> dict[str, Array]:
    """By term and outcome: Benjamini and Hochberg's, where each pair of a dropped term counts with a p-value of 1.

    The intercept has none. Its p-values say only that the means are not 0, and would make all others look smaller.
    """
    pvalues = np.array([term.by_outcome[:, 1] for term in report.terms.values()])
    pvalues[0] = np.nan
    tested, n_dropped = pvalues[is_tested := ~np.isnan(pvalues)], len(catalog.columns) - len(report.terms)
    # By hand, since importing scipy.stats takes as long as a small fit.
    falling, n_tests = np.argsort(-tested), len(tested) + n_dropped * pvalues.shape[1]
    tested[falling] = np.minimum.accumulate(tested[falling] * n_tests / np.arange(len(tested), 0, -1))
    pvalues[is_tested] = np.minimum(tested, 1)
    return dict(zip(report.terms, pvalues, strict=True))


def changepoint_frame(report: Report, catalog: Catalog) -> pd.DataFrame:
    found = report.changepoints
    times = partial(catalog.time_column, [point.label for point in found])
    return pd.DataFrame(
        {
            "term": pd.Series([point.label for point in found], dtype=str),
            "column": pd.Series([point.column for point in found], dtype=str),
            "outcome": catalog.outcome_index[[point.outcome for point in found]],
            "time": times(np.array([point.at.time for point in found])),
            **{n: times(np.array([getattr(p, n) for p in found])) for n in ("lower", "upper")},
            **{n: np.array([getattr(p, n) for p in found], dtype=float) for n in ("jump", "se", "pvalue")},
            "kind": pd.Series([KINDS[point.at.order] for point in found], dtype=str),
            "change": np.array([point.change for point in found], dtype=float),
            "probability": np.array([point.probability for point in found], dtype=float),
        }
    )
