"""Keep default imputations to values that a column could hold."""

import numpy as np

from miate.data.table import Column

_PILE_SHARE, _FEWEST_IN_A_PILE = 0.02, 4
#: How far past the observed values an imputation may lie, as a share of their range.
_MARGIN = 0.1
_EXTREME_SHARE, _MOST_EXTREMES = 0.005, 6


def piles(column: Column) -> tuple[float, float]:
    """The floor and the ceiling that rows pile on, or infinities."""
    least = max(_FEWEST_IN_A_PILE, _PILE_SHARE * len(column.observed))
    low, high = (
        end if np.count_nonzero(column.observed == end) >= least else side * np.inf
        for end, side in zip(column.distinct[[0, -1]], (-1, 1), strict=True)
    )
    return max(low, 0.0) if column.distinct[0] >= 0 else low, high


def near_range(column: Column) -> tuple[float, float]:
    low, high = column.distinct[[0, -1]]
    margin = _MARGIN * (high - low)
    margin = np.floor(margin) if column.whole else margin
    return low - margin, high + margin


def without_extremes(column: Column) -> tuple[float, float]:
    """The range of all but a few observed values at each end.

    A confounder's outlier, copied into another row, would take over a regression or the weights.
    """
    ordered = np.sort(column.observed)
    count = min(_MOST_EXTREMES, int(_EXTREME_SHARE * len(ordered)))
    return ordered[count], ordered[-1 - count]


def rounded_evenly(values: np.ndarray) -> np.ndarray:
    """Whole numbers with the same mean. Plain rounding would undo a small shift of whole ones."""
    return np.floor(values + np.arange(len(values)) * (np.sqrt(5) - 1) / 2 % 1)
