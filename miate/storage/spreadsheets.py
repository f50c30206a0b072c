"""Text that stays text when a spreadsheet opens it."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import as_number, listing
from miate.support.doubts import warn
from miate.support.extras import require

# Text that already has apostrophes before its sign gets one more, so that no two texts merge.
_FORMULA = re.compile(r"['\s]*[-=+@]")
_LONGEST_CELL = 32_767


def as_text(cell: Any) -> Any:
    """`cell` for a CSV file: with an apostrophe before it if it would be taken for a formula."""
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and as_number(cell) is None
    return f"'{cell}" if is_formula else cell


def warn_of_apostrophes(subject: str, formats: str) -> None:
    warn(
        "quoted_formula",
        f"Some text in {subject} starts with =, +, - or @, and has been given a leading apostrophe "
        "so that a spreadsheet does not run it. R will read the apostrophe too. For the exact "
        f"text, use {formats}, or pass verbatim=True (--verbatim).",
    )


@contextmanager
def workbook(path: Path, write_only: bool = False) -> Iterator[Any]:
    """An empty workbook, which is saved at the end. A write that fails is an OSError."""
    book = require("openpyxl", "excel", "An Excel file").Workbook(write_only)
    try:
        yield book
        book.save(image := io.BytesIO())
    except BaseException as error:
        for sheet in book.worksheets if write_only else ():
            with suppress(Exception):
                sheet.close()  # or openpyxl complains when it is collected
        # Each sheet goes through a temporary file, written by lxml if that is installed.
        if type(error).__name__ == "SerialisationError":
            raise OSError(f"a temporary file could not be written ({error})") from error
        raise
    path.write_bytes(image.getbuffer())


def write_workbook(path: Path, names: list[str], tables: Iterable[pd.DataFrame]) -> None:
    """Each cell of a workbook has a type, so its text needs no change."""
    openpyxl = require("openpyxl", "excel", "An Excel file")

    def typed(name: str, value: Any) -> Any:
        if _is_beyond_excel(value):
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if len(value) > _LONGEST_CELL or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(value):
            raise MiateError(
                f"Column {name!r} has text that Excel cannot hold, {listing([value])}: too long, "
                "or with control characters. Export to .csv or .parquet."
            )
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type = "s"
        return cell

    with workbook(path, write_only=True) as book:
        sheet = book.create_sheet("long")
        for row in chain([names], chain.from_iterable(map(_rows, tables))):
            sheet.append([typed(name, value) for name, value in zip(names, row, strict=True)])


def _is_beyond_excel(value: Any) -> bool:
    """Excel keeps 15 digits of a number, and has no infinity and no day before 1900."""
    if isinstance(value, pd.Timestamp):
        return value.year < 1900
    if isinstance(value, int):
        return abs(value) >= 10**15
    return isinstance(value, float) and math.isinf(value)


def _rows(table: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    return table.astype(object).itertuples(index=False, name=None)
