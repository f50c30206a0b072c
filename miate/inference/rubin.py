"""Rubin's rule, for comparison."""

import numpy as np

from miate.inference.martingale import Martingale


def between(martingale: Martingale) -> np.ndarray:
    """The variance of the estimates between tables; unknown with one table that was imputed."""
    if martingale.m == 1:
        return np.where(np.diag(martingale.imputation) > 0, np.nan, 0.0)
    return martingale.by_table.var(axis=0, ddof=1)


def rubin_variance(martingale: Martingale) -> np.ndarray:
    return np.diag(martingale.within) + (1 + 1 / martingale.m) * between(martingale)


def rubin_covariance(martingale: Martingale) -> np.ndarray:
    deviations, m = martingale.by_table - martingale.estimate, martingale.m
    return martingale.within + (1 + 1 / m) * deviations.T @ deviations / max(m - 1, 1)


def rubin_freedom(martingale: Martingale, small_sample: np.ndarray) -> np.ndarray:
    """Rubin's degrees of freedom for m imputations, joined with the `small_sample` ones.

    Those are the martingale interval's, so that the two intervals differ by their variances.
    """
    total = rubin_variance(martingale)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(between(martingale) == 0, 0, 1 - np.diag(martingale.within) / total)
        if martingale.design is not None:
            # Barnard and Rubin's rule, with the design's degrees of freedom for complete data.
            complete = martingale.most_freedom
            observed = (complete + 1) / (complete + 3) * complete * (1 - share)
            small_sample = np.where(share > 0, np.minimum(small_sample, observed), small_sample)
        return (1 / (share**2 / max(martingale.m - 1, 1) + 1 / small_sample)).clip(1)
