"""Read a data file as its owner saved it."""

import os
from pathlib import Path

import pandas as pd

from miate.errors import MiateError, require_choice, require_count, suggest
from miate.reading.delimited import read_delimited, unpacked
from miate.reading.entries import MarksGiven, NaValues, marks_given
from miate.reading.excel import read_excel
from miate.reading.held_back import note_own_marks, note_warnings
from miate.reading.labelled import read_labelled, without_marks
from miate.reading.numerals import Notation
from miate.reading.r_files import SIGNATURES, read_r
from miate.support.doubts import collecting
from miate.support.extras import require
from miate.support.guest import guest

_OPTIONS = {
    "csv": ("sep", "decimal", "thousands", "encoding", "header"),
    "excel": ("decimal", "thousands", "header", "sheet"),
    "parquet": (),
    "stata": ("encoding",),
    "spss": ("encoding",),
    "sas": ("encoding",),
    "r": ("encoding", "sheet"),
}
_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*": "sas",
}
_SUFFIXES = {".dta": "stata", ".por": "spss", ".sas7bdat": "sas", ".zip": "csv"}
_SUFFIXES |= dict.fromkeys((".rds", ".rdata", ".rda"), "r")


@guest
def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    na_values: NaValues = None,
    format: str | None = None,
    keep_default_na: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, R, Stata, SPSS or SAS file. Options override every guess.

    A column whose numbers could be read in two ways stays text, and is refused when it is used.

    Parameters
    ----------
    path
        The file. Text may be compressed with gzip, bzip2, xz or zip.
    sep
        The character between values. "tab" and "space" are understood.
    decimal, thousands
        The marks inside numbers. `thousands=""` allows none.
    encoding
        The name of the text encoding, such as "cp1250".
    header
        The number of lines above the column names, or False if the file has no names.
    sheet
        The name of an Excel sheet or of a data frame in an .RData file, or its position from 0.
    na_values
        More codes for a missing value: one, a list, or a mapping from column to either.
    format
        "csv", "excel", "parquet", "r", "stata", "spss" or "sas".
    keep_default_na
        With False, only a blank and `na_values` are missing, here and in any analysis of the
        frame. "NA" can then be North America.
    """
    file = _existing_file(path)
    if format is not None:
        require_choice("format", format, _OPTIONS)
    if header is not None and header is not False:
        require_count("header", header, least=0)
    marks = marks_given(na_values, keep_default_na)
    notation = Notation.given(decimal, thousands)
    options = zip(
        ("sep", "decimal", "thousands", "encoding", "header", "sheet"),
        (sep, decimal, thousands, encoding, header, sheet),
        strict=True,
    )
    try:
        guessed, format = format is None, format or _format_of(file)
        content = unpacked(file) if format in ("csv", "r") else b""
        if guessed and content.startswith(SIGNATURES):
            format = "r"
        for option, value in options:
            if value is not None and option not in _OPTIONS[format]:
                raise MiateError(f"{option}= does not apply to {file}, whose format is {format}.")
        with collecting() as doubts:
            if format == "csv":
                frame = read_delimited(file, content, sep, encoding, header, notation, marks)
            elif format == "r":
                frame = read_r(file, content, sheet, encoding, marks)
            elif format == "excel":
                frame = read_excel(file, sheet, header, notation, marks)
            elif format == "parquet":
                frame = _read_parquet(file, marks)
            else:
                frame = read_labelled(file, format, encoding, marks)
        note_warnings(frame, doubts)
        if not keep_default_na:
            note_own_marks(frame)
        return frame
    except (MiateError, Warning, MemoryError):
        raise
    except PermissionError as error:
        raise MiateError(f"There is no permission to read {file}.") from error
    except Exception as error:  # each reader has its own classes for a damaged file
        raise MiateError(
            f"{file} cannot be read as {format or 'data'}: {error}. Check that it is whole, or "
            "name its format with format=."
        ) from error


def _existing_file(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise MiateError(f"path must be the path of a file, not a {type(path).__name__}.")
    if "://" in str(path):
        raise MiateError(f"{path} is an address. Download the file, and pass its path.")
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            raise MiateError(f"{file} is a folder. Name a file in it.")
        if not file.exists():
            neighbours = (neighbour.name for neighbour in file.parent.glob("*"))
            raise MiateError(f"There is no file {file}.{suggest(file.name, neighbours)}")
    except OSError as error:
        raise MiateError(f"{str(file)[:80]!r} cannot be opened: {error.strerror}.") from error
    return file


def _format_of(file: Path) -> str:
    """Contents decide for a suffix that cannot be trusted: many an .xls export is really text."""
    if file.suffix.lower() in _SUFFIXES:
        return _SUFFIXES[file.suffix.lower()]
    if not file.is_file():  # a pipe, which can be read only once
        return "csv"
    with file.open("rb") as stream:
        start = stream.read(16)
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), "csv")


def _read_parquet(file: Path, na_values: MarksGiven) -> pd.DataFrame:
    require("pyarrow", "parquet", "A Parquet file")
    frame = pd.read_parquet(file)
    return frame if na_values is None else without_marks(frame, na_values)
