"""Wald's test that several estimates are all zero."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

# Below this, a direction repeats the others, as a difference between two subgroups does.
_REDUNDANT = 1e-8


def wald_test(
    estimate: np.ndarray,
    covariance: np.ndarray,
    freedom: Callable[[np.ndarray], float],
    most_freedom: float,
) -> tuple[float, int, float, float]:
    """An F statistic, its two degrees of freedom and the p-value.

    `freedom` gives those of the covariance, from a matrix that makes the estimates uncorrelated
    and of variance 1. Hotelling's scaling allows for that noise, and under a survey design it gives
    Korn and Graubard's adjusted test.
    """
    se = np.sqrt(np.diag(covariance))
    varies = se > 0
    if not varies.any() or np.isnan(estimate).any():
        return np.nan, 0, np.nan, np.nan
    se, z = se[varies], estimate[varies] / se[varies]
    values, axes = linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(se, se))
    kept = values > _REDUNDANT
    count = int(kept.sum())
    # With more effects than the clusters can tell apart, the estimates leave the kept directions.
    if count > most_freedom or np.abs(z @ axes[:, ~kept]).max(initial=0) > 1:
        return np.nan, count, np.nan, np.nan
    whitening = np.zeros((count, len(estimate)))
    whitening[:, varies] = (axes[:, kept] / np.sqrt(values[kept])).T / se
    wald = ((whitening @ estimate) ** 2).sum()
    left = max(min(freedom(whitening), 1e12) - count + 1, 1)
    statistic = wald / count * left / (left + count - 1)
    p_value = special.fdtrc(count, left, statistic)
    return float(statistic), count, np.inf if left > 1e11 else float(left), float(p_value)
