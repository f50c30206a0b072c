"""Keep default imputations to values that a column could hold."""

import numpy as np

from miate.data.table import Column

_PILE_SHARE, _FEWEST_IN_A_PILE = 0.02, 4
#: How far past the observed values an imputation may lie, as a share of their range.
_MARGIN = 0.1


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


def rounded_evenly(values: np.ndarray) -> np.ndarray:
    """Whole numbers with the same mean. Plain rounding would undo a small shift of whole ones."""
    return np.floor(values + np.arange(len(values)) * (np.sqrt(5) - 1) / 2 % 1)
