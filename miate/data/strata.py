"""The strata of a regression, which may be too many to encode as the levels of a column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from miate.data.encode import locate
from miate.data.table import Table


def stratum_codes(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """0, 1, ... for each combination of these columns' values. A blank counts as a value."""
    codes = [pd.factorize(frame.iloc[:, locate(frame, name)])[0] for name in names]
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def has_blank(table: Table, name: str) -> bool:
    cells = table.frame.iloc[:, locate(table.frame, name)]
    marks = table.encoding.marks(cells.name)
    return bool(cells.isna().any()) or any(cell in marks for cell in cells.unique())
