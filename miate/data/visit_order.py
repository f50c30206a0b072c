"""Put the names of visits in the order of time."""

import re
from collections.abc import Sequence

import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import as_number, fold, listing

_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?)")
_DAYS = {
    r"h|hrs?|hours?": 1 / 24,
    r"d|days?": 1,
    r"w|wks?|weeks?": 7,
    r"m|mos?|months?": 30.4375,
    r"y|yrs?|years?": 365.25,
}
_FIRST = ("screening", "baseline")


def in_order(cells: Sequence[object], series: pd.Series) -> list[int]:
    """The places of `cells`, which are the distinct values of `series`, from first to last."""
    declared = list(series.cat.categories) if isinstance(series.dtype, pd.CategoricalDtype) else []
    keys = None if declared and series.cat.ordered else _times(cells)
    # Categories in the order of the alphabet are only what a conversion left.
    if keys is None and declared and (series.cat.ordered or declared != sorted(declared, key=str)):
        keys = [(declared.index(cell),) for cell in cells]
    if keys is None or len(set(keys)) < len(keys):
        raise MiateError(
            f"The order of the visits in {str(series.name)!r} is not plain from their names: "
            f"{listing(cells, 8)}. Number them, or make the column an ordered category."
        )
    return sorted(range(len(cells)), key=keys.__getitem__)


def _times(cells: Sequence[object]) -> list[tuple[float, ...]] | None:
    """None unless all are numbers, or times with a unit, or the same words round numbers."""
    keys, kinds = list[tuple[float, ...]](), set()
    for cell in cells:
        if (text := fold(cell)) in _FIRST:
            keys.append((float(_FIRST.index(text) - len(_FIRST)),))
            continue
        number = as_number(cell)
        parts = _NUMBER.split(text) if number is None else ["", str(number), ""]
        words = " ".join(re.findall(r"[^\W_]+", " ".join(parts[::2])))
        unit = next((days for name, days in _DAYS.items() if re.fullmatch(name, words)), None)
        kinds.add(words if unit is None else None)
        keys.append((0.0, *(float(part) * (unit or 1) for part in parts[1::2])))
    return keys if len(kinds) <= 1 else None
