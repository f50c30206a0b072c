"""Data to estimators: a table with no gap, and each row's arm and weight."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# Full-length encoded columns, by name.
Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class CompletedTable:
    values: Values
    #: Each row's arm, with 0 for the reference; None if the question has no treatment.
    arm: np.ndarray | None
    #: Each row's sampling weight: positive, with mean 1.
    weights: np.ndarray

    def weights_of(self, rows: np.ndarray | slice) -> np.ndarray:
        """The weights of a subgroup, or of all rows for a slice, with mean 1."""
        weights = self.weights[rows]
        return weights if isinstance(rows, slice) else weights / weights.mean()
