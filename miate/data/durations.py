"""A column of follow-up times, which may hold time deltas."""

import datetime
import re

import numpy as np
import pandas as pd

from miate.data.columns import encode_column
from miate.data.table import Column
from miate.errors import MiateError
from miate.reading.entries import Marks

# As pandas and R write a time delta to a text file.
_WRITTEN = re.compile(r"\s*-?\d+(\.\d+)? days?,?( \+?\d\d?:\d\d:\d\d(\.\d+)?)?\s*")


def holds_time_deltas(series: pd.Series, marks: Marks) -> bool:
    if series.dtype.kind in "iufb":
        return False
    cells = [cell for cell in series.dropna().iloc[:100] if cell not in marks]
    return bool(cells) and all(
        isinstance(cell, datetime.timedelta | np.timedelta64) or _WRITTEN.fullmatch(str(cell))
        for cell in cells
    )


def encode_duration(series: pd.Series, name: str, marks: Marks) -> Column:
    """Numbers as they are, and time deltas in days."""
    if not holds_time_deltas(series, marks):
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = series.astype(object)
        return encode_column(series, name, marks, nominal=False)
    if series.dtype.kind != "m":
        series = series.astype(object).map(lambda cell: None if cell in marks else cell)
    try:
        deltas = pd.to_timedelta(series).astype("timedelta64[us]")
    except (ValueError, TypeError) as error:
        raise MiateError(
            f"Column {name!r} holds time deltas, but also something else: {error}. Correct it."
        ) from None
    return Column(name, series.name, "numeric", (deltas / pd.Timedelta(days=1)).to_numpy(float))
