"""Excel workbooks."""

import warnings
from pathlib import Path

import pandas as pd

from miate.errors import MiateError, suggest
from miate.reading.entries import MarksGiven, listing
from miate.reading.grid import Row, frame_from_rows
from miate.reading.numerals import Notation
from miate.support.doubts import warn
from miate.support.extras import require


def read_excel(
    file: Path,
    sheet: str | int | None,
    header: int | None,
    notation: Notation,
    na_values: MarksGiven,
) -> pd.DataFrame:
    """Read one sheet: the one named, or else the first that holds a table."""
    with file.open("rb") as stream:
        engine = "openpyxl" if stream.read(2) == b"PK" else "xlrd"
        require(engine, "excel", "An Excel file")
        stream.seek(0)
        with warnings.catch_warnings():
            # Its warnings are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            with pd.ExcelFile(stream, engine=engine) as book:
                name = _only_table(book, file) if sheet is None else _named(book, file, sheet)
                cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
    rows: list[Row] = list(enumerate(cells.where(cells.notna(), "").to_numpy().tolist(), 1))
    return frame_from_rows(rows, f"{file} (sheet {name!r})", header, notation, na_values)


def _named(book: pd.ExcelFile, file: Path, sheet: str | int) -> str:
    names = book.sheet_names
    if sheet in names:
        return str(sheet)
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise MiateError(
        f"{file} has no sheet {sheet!r}, only {listing(names, 12)}.{suggest(sheet, names)}"
    )


def _only_table(book: pd.ExcelFile, file: Path) -> str:
    names = book.sheet_names
    if len(names) > 1:
        names = [
            n for n in names if min(pd.read_excel(book, n, header=None, nrows=50).shape) > 1
        ] or names
    if len(names) > 1:
        warn(
            "several_sheets",
            f"{file} has data on the sheets {listing(names, 12)}. Reading {names[0]!r}; "
            "choose with sheet= (--sheet).",
        )
    return names[0]
