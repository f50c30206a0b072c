"""Encoded values back into a column of the user's own dtype."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from miate.reading.entries import plain


def level_rows(series: pd.Series, codes: np.ndarray) -> np.ndarray:
    """For each level, a row that has its commonest spelling."""
    rows = np.flatnonzero(~np.isnan(codes))
    spelling = pd.factorize(series.iloc[rows].to_numpy(dtype=object))[0]
    _, first, counts = np.unique(spelling, return_index=True, return_counts=True)
    commonest_first = rows[first[np.argsort(-counts, kind="stable")]]
    return commonest_first[np.unique(codes[commonest_first], return_index=True)[1]]


def fill_numbers(series: pd.Series, rows: np.ndarray, numbers: np.ndarray) -> Any:
    """A copy of the array of `series` with `numbers` in `rows`, as near as its dtype allows."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        dense = fill_numbers(series.sparse.to_dense(), rows, numbers)
        return pd.arrays.SparseArray(dense, dtype=dtype)
    storage = getattr(dtype, "numpy_dtype", dtype)
    cells: Any
    if dtype.kind in "iu":
        bounds = np.iinfo(storage)
        # The largest 64-bit integer rounds up as a float, to a value that would overflow.
        highest = np.floor(np.nextafter(float(bounds.max + 1), 0))
        cells = np.clip(np.rint(numbers), bounds.min, highest).astype(storage)
    elif dtype.kind == "f":
        cells = numbers.astype(storage)
    elif dtype.kind == "m":
        cells = pd.to_timedelta(numbers, unit="D").to_numpy().astype(dtype)
    elif pd.api.types.is_object_dtype(dtype):
        cells = numbers.astype(object)
    elif dtype.type is Decimal:
        cells = [Decimal(f"{number:.{dtype.pyarrow_dtype.scale}f}") for number in numbers]
    else:
        cells = [str(plain(number)) for number in numbers]
    filled = series.to_numpy(copy=True) if isinstance(dtype, np.dtype) else series.array.copy()
    filled[rows] = cells
    return filled
