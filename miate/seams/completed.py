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
    #: Each row's sampling weight. None is equal weights, the only kind that estimators take.
    weights: None = None
