"""Rubin's rule, for comparison."""

import numpy as np

from miate.inference.martingale import Martingale


def between(martingale: Martingale) -> np.ndarray:
    """The variance of the estimates between tables; unknown with one table that was imputed."""
    if martingale.m == 1:
        return np.where(np.diag(martingale.imputation) > 0, np.nan, 0.0)
    return martingale.by_table.var(axis=0, ddof=1)


def rubin(martingale: Martingale) -> tuple[np.ndarray, np.ndarray]:
    """Each term's variance and degrees of freedom."""
    added = (1 + 1 / martingale.m) * between(martingale)
    total = np.diag(martingale.within) + added
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = np.where(added == 0, np.inf, (martingale.m - 1) * (total / added) ** 2)
        if martingale.design is None:
            return total, freedom
        # Barnard and Rubin's rule, with the design's degrees of freedom for a complete table.
        complete = martingale.most_freedom
        observed = (complete + 1) / (complete + 3) * complete * (1 - added / total)
        return total, np.where(added == 0, complete, (1 / (1 / freedom + 1 / observed)).clip(1))
