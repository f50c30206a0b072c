"""Columns of text to numbers, whichever way a file writes them.

A column's own cells usually settle its decimal mark. Where they cannot ("1.234"), the other
columns do. If those cannot either, the column stays text and is refused when it is used.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import AS_DIGITS, Marks, MarksGiven, as_number, fold, listing, tidy
from miate.reading.held_back import note_unreadable

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}"
_UNIT = re.compile(r"^([-+]?)([$€£¥]) ?| ?([$€£¥%])$")
_PLAIN = re.compile(r"[0-9eE+.,?\n-]*")
_IDENTIFIER = re.compile(r"^0\d|\d{16}", re.MULTILINE)
_DECIMAL_FOR_SURE = re.compile(r"[.,](\d\d?|\d{4,})$", re.MULTILINE)
_AS_NUMERAL = AS_DIGITS | {ord("\N{EN DASH}"): ord("-")}
_FIX = "Set decimal= (--decimal) and thousands= (--thousands) as the file is written."


@dataclass(frozen=True)
class Notation:
    """What is known of how a file writes numbers. None is unknown."""

    decimal: str | None = None
    thousands: str | None = None
    sep: str | None = None

    @classmethod
    def given(cls, decimal: str | None, thousands: str | None) -> "Notation":
        if decimal not in (None, ".", ","):
            raise MiateError(f"decimal={decimal!r} must be '.' or ','.")
        if thousands not in (None, "", ".", ",", "_", *_SPACERS):
            raise MiateError(f"thousands={thousands!r} must be ',', '.', ' ', \"'\", '_' or ''.")
        if decimal and decimal == thousands:
            raise MiateError(f"decimal= and thousands= are both {decimal!r}. They must differ.")
        return cls(decimal or _OTHER.get(thousands or ""), thousands)

    def grouping(self, decimal: str) -> str:
        """The characters that may stand between groups of digits."""
        return _OTHER[decimal] + _SPACERS if self.thousands is None else self.thousands


@cache
def _numeral(decimal: str, grouping: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    # Groups of two are the Indian way: 12,34,567.
    grouped = [rf"[1-9]\d?\d?(?:{g}\d\d\d?)*{g}\d\d\d" for g in map(re.escape, grouping)]
    whole = "|".join([r"\d+", *grouped])
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", flags=re.ASCII
    )


def _plain_numbers(
    cells: np.ndarray, marks: Marks, notation: Notation
) -> tuple[np.ndarray, set[str]] | None:
    """The fast path: the numbers and decimal mark of a column that leaves nothing to decide."""
    blanks = {*marks.words, *(word for word in ("NA", "NaN") if word in marks)}
    try:
        text = "\n".join(["?" if cell in blanks else cell for cell in cells.tolist()])
    except TypeError:  # a sheet's cells are not all text
        return None
    shown = {mark for mark in ".," if mark in text}
    allowed = notation.decimal or ("." if notation.sep == "," else ".,")
    if not _PLAIN.fullmatch(text) or len(shown) > 1 or not shown <= set(allowed):
        return None
    if not shown and _IDENTIFIER.search(text):
        return None
    if shown and not _DECIMAL_FOR_SURE.search(text):
        return None
    try:
        numerals = text.replace(",", ".").replace("?", "nan").split("\n")
        numbers = np.array(numerals, dtype=float)
    except ValueError:
        return None
    missing = np.isnan(numbers)
    if len(numbers) != len(cells) or not blanks.issuperset(cells[missing]):
        return None
    numbers[np.isin(numbers, marks.numbers)] = np.nan
    whole = not shown and "e" not in text.lower() and not np.isnan(numbers).any()
    return numbers.astype(np.int64) if whole else numbers, shown


class _RawColumn:
    """The distinct cells of one column, and the decimal marks that its numerals allow."""

    def __init__(self, cells: np.ndarray, marks: Marks, notation: Notation) -> None:
        self.marks, self.notation = marks, notation
        self.codes, distinct = pd.factorize(cells)
        self.cells = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
        self.numerals: dict[int, str] = {}
        self.decimals = {".", ","}
        self.words: list[int] = []
        point, comma = (_numeral(mark, notation.grouping(mark)).fullmatch for mark in ".,")
        others = {}
        for i, cell in enumerate(self.cells):
            if isinstance(cell, str) and point(cell) and cell not in marks.words:
                self.numerals[i] = cell
            elif cell in marks:
                self.cells[i] = None
            elif isinstance(cell, str):
                others[i] = tidy(cell).translate(_AS_NUMERAL)
            elif as_number(cell) is None:
                self.words.append(i)
        if not self.numerals:
            others = _without_unit(others)
        for i, text in others.items():
            if point(text):
                self.numerals[i] = text
            elif comma(text):
                self.numerals[i] = text
                self.decimals.discard(".")
            else:
                self.words.append(i)
        if not all(map(comma, self.numerals.values())):
            self.decimals.discard(",")
        counts = np.bincount(self.codes)
        mostly_words = counts[self.words].sum() >= counts[list(self.numerals)].sum()
        if mostly_words and len(self.words) >= len(self.numerals):
            self.numerals, self.decimals = {}, {".", ","}

    def decimal(self, shown_elsewhere: set[str]) -> str | None:
        """The decimal mark to read this column with, or None if there is no telling."""
        given, sep = self.notation.decimal, self.notation.sep
        if given:
            return given if given in self.decimals else None
        if self.decimals == {","} and sep == "," and "." in shown_elsewhere:
            return None  # "1,3" beside decimal points is more likely a list of answers
        if len(self.decimals) < 2:
            return next(iter(self.decimals), None)
        marks = {mark for mark in ".," if any(mark in text for text in self.numerals.values())}
        if not marks:
            return "."
        if sep == "," and "," in shown_elsewhere:
            # Quoted commas are too weak a sign to turn 1.234 into 1234.
            return "." if "." in shown_elsewhere else None if "." in marks else ","
        if shown_elsewhere:
            return next(iter(shown_elsewhere)) if len(shown_elsewhere) == 1 else None
        hundreds = any(text.isdigit() and len(text) == 3 for text in self.numerals.values())
        return "." if marks == {"."} and (sep == "," or (sep != ";" and not hundreds)) else None

    def doubt(self, label: Hashable) -> str:
        marked = [text for text in self.numerals.values() if "." in text or "," in text]
        if len(self.decimals) == 2:
            return (
                f"Column {str(label)!r} holds {listing(marked, 3)}, where the mark may be a "
                f"decimal one or a thousands separator. {_FIX}"
            )
        misfits = {
            mark: [
                t for t in marked if not _numeral(mark, self.notation.grouping(mark)).fullmatch(t)
            ]
            for mark in self.notation.decimal or ".,"
        }
        shown = listing(text for texts in misfits.values() for text in texts[:2])
        return (
            f"Column {str(label)!r} holds {shown}, which one decimal mark for the whole file does "
            f"not explain. Correct them, or set decimal= (--decimal) as they are written."
        )

    def typed(self, decimal: str | None) -> Any:
        """The column as numbers or booleans if all of it is, else as text."""
        cells = list(self.cells)
        if decimal is not None:
            spelling = str.maketrans(decimal, ".", self.notation.grouping(decimal))
            for i, text in self.numerals.items():
                cells[i] = text.translate(spelling)
            if not self.words and (numbers := self._as_numbers(cells)) is not None:
                return numbers[self.codes]
            if self.marks.numbers:
                cells = [None if cell in self.marks else cell for cell in cells]
        present = [cell for cell in cells if cell is not None]
        if all(fold(cell) in ("true", "false") for cell in present):
            truth = [None if cell is None else fold(cell) == "true" for cell in cells]
            return (pd.array(truth, "boolean") if None in truth else np.array(truth))[self.codes]
        objects = np.array([np.nan if cell is None else cell for cell in cells], dtype=object)
        return pd.Series(objects[self.codes]).infer_objects()

    def _as_numbers(self, cells: list[Any]) -> np.ndarray | None:
        """None for identifiers, which as numbers would lose leading zeros or last digits."""
        numbers = np.array([np.nan if cell is None else float(cell) for cell in cells])
        numbers[np.isin(numbers, self.marks.numbers)] = np.nan
        numerals = [cells[i] for i in self.numerals]
        if all(text.lstrip("+-").isdigit() for text in numerals):
            if any(len(text) > 15 or (text[0] == "0" and len(text) > 1) for text in numerals):
                return None
            if np.all((np.abs(numbers) < 2**53) & (numbers == np.round(numbers))):
                return numbers.astype(np.int64)
        return numbers


def _without_unit(texts: dict[int, str]) -> dict[int, str]:
    """Take off a currency or per cent sign, if every cell with a digit has the same one."""
    units = {
        (unit[2] or unit[3]) if (unit := _UNIT.search(text)) else None
        for text in texts.values()
        if any(map(str.isdigit, text))
    }
    if len(units) != 1 or None in units:
        return texts
    return {i: _UNIT.sub(r"\1", text, count=1) for i, text in texts.items()}


def typed_frame(
    labels: Sequence[Hashable],
    columns: Sequence[np.ndarray],
    notation: Notation,
    na_values: MarksGiven,
) -> pd.DataFrame:
    """A frame of columns of cells, with NaN for missing marks and numbers for numerals."""
    arrays: dict[int, Any] = {}
    raw: dict[int, _RawColumn] = {}
    shown: set[str] = set()
    for i, cells in enumerate(columns):
        marks = Marks.of(labels[i], na_values)
        if plain := _plain_numbers(cells, marks, notation):
            arrays[i], decimals = plain
        else:
            raw[i] = _RawColumn(cells, marks, notation)
            decimals = raw[i].decimals
        if len(decimals) == 1:
            shown |= decimals
    doubts = {}
    for i, column in raw.items():
        decimal = column.decimal(shown)
        arrays[i] = column.typed(decimal)
        if decimal is None:
            doubts[labels[i]] = column.doubt(labels[i])
    frame = pd.DataFrame(dict(sorted(arrays.items()))).set_axis(labels, axis="columns")
    for label, message in doubts.items():
        note_unreadable(frame, label, message)
    return frame
