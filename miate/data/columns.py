"""One pandas column to one encoded `Column`."""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from miate.data.table import Column
from miate.errors import MiateError, suggest
from miate.reading.entries import Marks, as_number, fold, identity, listing, plain, tidy
from miate.support.doubts import Gravity, warn

_OFF_ON = ((0.0, 1.0), ("no", "yes"), ("false", "true"))
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{{4}})"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ t]\d\d?:.*)?"
)
_DRESSED_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?-?\d[\d.,' ]*[-%$€£¥)]?")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)


def encode_column(series: pd.Series, name: str, marks: Marks, *, nominal: bool) -> Column:
    """Encode `series`, or raise a `MiateError`. With `nominal`, numbers are levels too."""
    label = series.name
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype.kind in "iuf" and not nominal:
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        values[marks.among(series)] = np.nan
        return Column(name, label, "numeric", values)

    codes, cells, declared, ordered = _distinct_cells(series, name)
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    present = {i: cell for i, cell in enumerate(cells) if counts[i] and cell not in marks}
    # The extra last entry serves code -1, which pandas gives to its own missing values.
    encoded = np.full(len(cells) + 1, np.nan)
    if not (declared or nominal):
        numbers = {i: x for i, cell in present.items() if (x := as_number(cell)) is not None}
        if len(numbers) == len(present):
            encoded[list(numbers)] = list(numbers.values())
            return Column(name, label, "numeric", encoded[codes])
        words = {i: cell for i, cell in present.items() if i not in numbers}
        _refuse_dates(name, list(words.values()), len(present))
        _refuse_stray_words(name, words, list(numbers), counts)

    spellings: dict[float | str, list[int]] = {}
    for i, cell in present.items():
        spellings.setdefault(identity(cell), []).append(i)
    levels = []
    for code, key in enumerate(_level_order(list(spellings), declared)):
        encoded[spellings[key]] = code
        levels.append(_as_level(cells[max(spellings[key], key=counts.__getitem__)]))
    merged = [listing(cells[i] for i in group) for group in spellings.values() if len(group) > 1]
    if merged:
        warn(
            "merged_levels",
            f"Column {name!r} has levels that differ only in letter case or spaces. "
            f"Each group counts as one level: {'; '.join(merged[:5])}.",
            Gravity.NOTICE,
        )
    return Column(name, label, "ordinal" if ordered else "nominal", encoded[codes], tuple(levels))


def is_off_on(levels: Sequence[Hashable]) -> bool:
    """Whether these are 0 and 1, no and yes, or false and true."""
    return _switch(levels) is not None


def _switch(levels: Sequence[Hashable]) -> tuple[float | str, ...] | None:
    return next((pair for pair in _OFF_ON if set(pair) == set(map(identity, levels))), None)


def position_of(argument: str, wanted: object, subject: str, levels: Sequence[Hashable]) -> int:
    """Where the level that `argument` names is among `levels`, however it is spelled."""
    keys, key, switch = [identity(level) for level in levels], identity(wanted), _switch(levels)
    if key in keys:
        return keys.index(key)
    for pair in _OFF_ON:
        if switch is not None and key in pair:
            return keys.index(switch[pair.index(key)])
    raise MiateError(
        f"{argument}={wanted!r} is not a level of {subject}, "
        f"which has {listing(levels)}.{suggest(wanted, levels)}"
    )


def event_position(outcome: Column, event: object) -> int:
    """0 if `event` is the lower of the outcome's two values, and 1 if it is the higher."""
    name, count = outcome.name, len(outcome.distinct)
    if count != 2:
        raise MiateError(
            f"event={event!r} needs an outcome with two levels, and {name!r} has {count:,} "
            "values. Make a 0/1 column of the event, list in na_values= those that mean missing, "
            "or leave event= out."
        )
    return position_of("event", event, f"the outcome {name!r}", outcome.spelled)


def _distinct_cells(series: pd.Series, name: str) -> tuple[np.ndarray, list[Any], bool, bool]:
    """Codes, the cells they point at, whether these are declared levels, and if so ordered."""
    if isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "ordered"):
        series = series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = series.cat.categories.tolist()
        return series.cat.codes.to_numpy(np.intp), categories, True, bool(series.cat.ordered)
    try:
        # As a bare array, objects are spared the type inference of pandas 2.
        codes, uniques = pd.factorize(series.to_numpy() if series.dtype == object else series)
        cells = uniques.tolist()
        nested = any(isinstance(cell, bytes | complex | tuple) for cell in cells)
    except (TypeError, NotImplementedError):
        nested = True
    if nested:
        raise MiateError(
            f"Column {name!r} holds values that are neither real numbers nor text, such as "
            f"{listing(series.dropna().iloc[:1])}. Convert them to one or the other."
        )
    return codes, cells, False, False


def _refuse_dates(name: str, words: list[Any], n_distinct: int) -> None:
    dates = [cell for cell in words if isinstance(cell, _TIMES) or _DATE.fullmatch(fold(cell))]
    if 2 * len(dates) > n_distinct:
        raise MiateError(
            f"Column {name!r} holds dates or times, such as {dates[0]}. Leave it out, or turn it "
            "into a number, such as an age or the days since a start."
        )


def _refuse_stray_words(
    name: str, words: dict[int, Any], numbers: list[int], counts: np.ndarray
) -> None:
    """Refuse text that was meant as numbers, which would otherwise become many levels."""
    dressed = [cell for cell in words.values() if _DRESSED_NUMBER.fullmatch(fold(cell))]
    if len(dressed) == len(words):
        raise MiateError(
            f"Column {name!r} holds numbers written with separators or units: {listing(dressed)}. "
            "Remove any unit, write a negative number with a minus first, and read the file with "
            "decimal= and thousands= (--decimal, --thousands) set as it is written. If these are "
            "levels, make the column a category."
        )
    n_words = counts[list(words)].sum()
    if counts[numbers].sum() > n_words or len(numbers) + len(dressed) > max(len(words), 5):
        commonest = sorted(words, key=lambda i: (words[i] in dressed[:50], -counts[i]))
        raise MiateError(
            f"Column {name!r} holds numbers, but also text in {n_words:,} of its rows: "
            f"{listing(words[i] for i in commonest)}. Correct them, or list in na_values= "
            "(--na-values) those that mean missing. If all its values are levels, make the "
            "column a category."
        )


def _level_order(keys: list[float | str], declared: bool) -> Sequence[float | str]:
    # Surveys often declare Yes before No, which would turn the sign of an effect on that outcome.
    for pair in _OFF_ON:
        if set(pair) == set(keys):
            return pair
    return keys if declared else sorted(keys, key=lambda key: (isinstance(key, str), key))


def _as_level(cell: Any) -> Hashable:
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, int) and cell.bit_length() > 64:
        return str(cell)  # pandas 2 cannot make categories of the largest integers
    return plain(cell) if isinstance(cell, float) else cell
