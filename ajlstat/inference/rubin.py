"""Rubin's (1987) rules for multiple imputation, with the degrees of freedom of Barnard and Rubin (1999)."""

from collections.abc import Sequence

import numpy as np

from ajlstat.inference.estimates import Combination


def rubins_rules(found: Sequence[Combination | None], shape: tuple[int, ...]) -> Combination:
    """Pool each imputation's estimates. None is a fit that dropped the term, and counts as 0 with no error.

    With m imputations, the variance is the mean of theirs plus (1 + 1/m) times that between them, which is the share λ
    of it. The complete-data degrees of freedom ν are the mean of those that have an error, and

        1 / dof = λ² / (m − 1) + (ν + 3) / (ν (ν + 1) (1 − λ))
    """
    if all(each is None for each in found):
        return Combination(np.zeros(shape), np.full(shape, np.nan), np.full(shape, np.nan))
    values, errors, dofs = np.array([np.zeros((3, *shape)) if each is None else each for each in found]).swapaxes(0, 1)
    count, has_error = len(found), errors > 0
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    complete = np.where(has_error, dofs, 0.0).sum(axis=0) / np.maximum(has_error.sum(axis=0), 1)
    share = np.divide(between, total, out=np.zeros(shape), where=total > 0)
    observed = complete * (complete + 1) / (complete + 3) * (1 - share)
    inverse = share**2 / (count - 1) + np.divide(1, observed, out=np.zeros(shape), where=observed > 0)
    return Combination(values.mean(axis=0), np.sqrt(total), 1 / np.where(inverse > 0, inverse, 1.0))
