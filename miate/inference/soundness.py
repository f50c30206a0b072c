"""Signs that the normal approximation behind the variance has failed."""

import numpy as np
from scipy import special

from miate.inference.martingale import Martingale
from miate.inference.rubin import between
from miate.support.doubts import Doubt, advised

# A ratio is flagged when it is beyond chance even after allowing this factor for finite samples,
# and when the gap is at least this share of the variance.
_SLACK, _CHANCE, _MATERIAL = 1.5, 0.001, 0.05

# Directions with no curvature get a stand-in variance. Under this share, its error is immaterial.
MOST_FLAT_SHARE = 0.1


def flat_doubt(parameter: str, label: str) -> Doubt:
    return advised(
        "flat_parameter",
        f"The data barely determine the imputation model's parameter {parameter}, and the "
        f"interval ({label}) depends on it, so may be wrong.",
        "Merge that column's rare levels, or fix the parameter in a JointModel.",
    )


def between_table_ratio(martingale: Martingale) -> tuple[np.ndarray, np.ndarray]:
    """The variance between tables over what the martingale predicts, and where that is off."""
    m, seen = martingale.m, between(martingale)
    predicted = m * martingale.monte_carlo
    total = np.diag(martingale.data) + martingale.monte_carlo
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(predicted > 1e-12 * total, seen / predicted, np.nan)
        # One table with an extreme weight makes the variance far noisier than a chi-square.
        squares = (martingale.by_table - martingale.estimate) ** 2
        excess = np.fmax(np.mean(squares**2, axis=0) / squares.mean(axis=0) ** 2 - 3, 0)
        freedom = (m - 1) / (1 + excess / 2)
        low = special.chdtri(m - 1, 1 - _CHANCE) / (m - 1)
        high = special.chdtri(freedom, _CHANCE) / freedom
    off = (ratio < low / _SLACK) | (ratio > high * _SLACK)
    return ratio, off & (np.abs(seen - predicted) > _MATERIAL * total)


def between_table_warning(labels: list[str], ratios: np.ndarray) -> str:
    worst = int(np.abs(np.log(ratios.clip(1e-9))).argmax())
    return (
        f"The estimates vary {ratios[worst]:.2g} times as much between imputations as the variance "
        f"formula predicts ({labels[worst]}), so its interval may be wrong. Likely causes are a "
        "weakly identified imputation model, extreme weights and too few rows for the model."
    )
