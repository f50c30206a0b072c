"""The data file, read as the flags say. It needs no PyMC, so a bad file is refused early."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from miate.cli import syntax
from miate.errors import raise_all, suggest
from miate.reading.entries import NaValues
from miate.reading.files import read

_OPTIONS = ("sep", "decimal", "thousands", "encoding", "header", "sheet")


def read_data(flags: Mapping[str, Any]) -> tuple[pd.DataFrame, NaValues]:
    marks: dict[str | None, list[str]] = {}
    for column, listed in map(syntax.pair, flags.get("na_values", ())):
        marks.setdefault(column, []).extend(map(syntax.unquoted, syntax.split([listed])))
    everywhere = marks.pop(None, [])
    na_values: NaValues = marks or everywhere or None
    if marks and everywhere:
        labels = map(str, _read(flags, None).columns)
        na_values = {label: [*everywhere, *marks.get(label, ())] for label in labels}
    data = _read(flags, na_values)
    raise_all(
        [
            f"--na-values names {column!r}, which is not a column.{suggest(column, data.columns)} "
            'Put "quotes" round a code that has an = in it.'
            for column in marks
            if column not in set(map(str, data.columns))
        ]
    )
    return data, na_values


def _read(flags: Mapping[str, Any], na_values: NaValues) -> pd.DataFrame:
    options: dict[str, Any] = {name: flags.get(name) for name in _OPTIONS}
    options |= {"format": flags.get("file_format"), "na_values": na_values}
    options["keep_default_na"] = not flags.get("no_default_na")
    return read(flags["file"], **options)
