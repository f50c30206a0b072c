"""A column of follow-up times, which may hold time deltas."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from miate.data.columns import encode_column
from miate.data.table import Column
from miate.errors import MiateError
from miate.reading.entries import Marks

# As pandas and R write a time delta to a text file.
_WRITTEN = re.compile(r"\s*-?\d+(\.\d+)? days?,?( \+?\d\d?:\d\d:\d\d(\.\d+)?)?\s*")
# R's survival joins times that are this close, in relation to their mean.
_TIED = np.sqrt(np.finfo(float).eps)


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
    column = _in_numbers(series, name, marks)
    return replace(column, values=with_ties_joined(column.values))


def with_ties_joined(times: np.ndarray, asked: Iterable[float] = ()) -> np.ndarray:
    """Times that differ only by rounding error, from each other or from one `asked`, made equal."""
    finite, times = np.isfinite(times), times.copy()
    distinct, position = np.unique(times[finite], return_inverse=True)
    if not distinct.any():
        return times
    scale = np.abs(distinct).mean()
    starts = np.diff(distinct, prepend=-np.inf) > _TIED * scale
    if not starts.all():
        distinct = distinct[starts][starts.cumsum() - 1]
        # Times that are chosen by default are round, and 2.0000000001 would come after 2.
        rounded = distinct.round(4 - int(np.floor(np.log10(scale)))) + 0.0
        distinct = np.where(np.abs(rounded - distinct) <= _TIED * scale, rounded, distinct)
    for time in (0.0, *asked):
        distinct[np.abs(distinct - time) <= _TIED * scale] = time
    times[finite] = distinct[position]
    return times


def _in_numbers(series: pd.Series, name: str, marks: Marks) -> Column:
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
