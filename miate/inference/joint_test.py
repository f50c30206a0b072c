"""Wald's test that several estimates are all zero."""

import numpy as np
from scipy import linalg, special

# Below this, a direction repeats the others, as a difference between two subgroups does.
_REDUNDANT = 1e-8


def wald_test(
    estimate: np.ndarray, covariance: np.ndarray, freedom: np.ndarray, most_freedom: float
) -> tuple[float, int, float, float]:
    """An F statistic, its two degrees of freedom and the p-value.

    `freedom` is each estimate's own. Hotelling's scaling allows for the noise in the covariance,
    and under a survey design it gives Korn and Graubard's adjusted test.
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
    wald = ((z @ axes[:, kept]) ** 2 / values[kept]).sum()
    typical = 1 / np.mean(1 / np.minimum(freedom[varies], 1e12))
    left = max(typical - count + 1, 1)
    statistic = wald / count * left / (left + count - 1)
    p_value = special.fdtrc(count, left, statistic)
    return float(statistic), count, np.inf if left > 1e11 else float(left), float(p_value)
