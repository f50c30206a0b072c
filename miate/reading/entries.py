"""What a single cell means: a missing mark, a number or a word."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from miate.errors import require_choice

# One mark, several, or a mapping from column to either.
NaValues = str | float | Iterable[Any] | Mapping[Any, Any] | None

MISSING_MARKS = frozenset({"", "na", "n/a", "nan", "null", ".", "#n/a", "<na>"})

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_ANSWER = r"(answer|say|state|respond|reply|tell|disclose|report|specify)\b.*"
_NO_ANSWER = re.compile(
    r"\?\??|--|\.\.|n\.a\.|#(value!|div/0!|ref!|null!|num!)|dk|unk|inapplicable|does not apply"
    r"|((i|we|patient|pt|respondent|participant|subject)( would|'d)? )?("
    r"refus(ed|es|al)( (the |this )?(answer|question|response))?"
    r"|((refus|declin)(e|ed|es|al)|unable|unwilling|(prefer(s|red)?|choose|chose) not)"
    rf" to {_ANSWER}|((would )?rather not|can'?t|cannot) {_ANSWER}"
    rf"|(do|does|did)(n'?t| not) (((want|wish) to )?{_ANSWER}|(know|remember|recall)"
    r"( (the answer|(if|whether) .*))?)|(can'?t|cannot) (remember|recall))"
    r"|no (answer|response|data|information)( (given|provided|available|recorded))?"
    r"|((answer|data|information|question|response|status|value) (is |was )?)?"
    r"(missing( data| values?| information)?|unknown( (if|whether) .*)?|unanswered"
    r"|not (answered|applicable|ascertained|asked|available|collected|disclosed|documented|known"
    r"|recorded|reported|stated)( (by|in|for|at) .*)?)"
)
# Alone, each of these may be an answer.
_HEDGE = re.compile(r"not sure|unsure|uncertain|declined|blank|skipped|n|a|na")
# East Asian keyboards type full-width forms of ASCII.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
AS_DIGITS = _NARROW | {ord("\N{MINUS SIGN}"): ord("-")}


def tidy(text: str) -> str:
    """The text without stray spaces or invisible characters, and with accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(cell: object) -> str:
    """What is left of a cell when spaces, letter case and letter width are ignored."""
    text = tidy(str(cell))
    return (text if text.isascii() else text.translate(_NARROW)).casefold()


def as_number(cell: object) -> float | None:
    """The number that a cell holds or spells plainly. Booleans are not numbers."""
    if isinstance(cell, bool | np.timedelta64):
        return None
    if isinstance(cell, str):
        text = cell.strip() if cell.isascii() else tidy(cell).translate(AS_DIGITS)
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(cell, Real | Decimal):
        try:
            return float(cell)
        except OverflowError:
            return np.inf
    return None


def identity(cell: object) -> float | str:
    """A key that the spellings of one value share: 1 and "1.0", or "Male" and " male"."""
    number = as_number(cell)
    return fold(cell) if number is None else number


def means_missing(level: object) -> bool:
    """Whether a label says that there was no answer, as "9. Don't know/Not sure" does."""
    text = fold(level).replace("\N{RIGHT SINGLE QUOTATION MARK}", "'").replace("_", " ")
    parts = re.split(r"[/,;:(]| or | - ", re.sub(r"^[(\[]?-?\d+[.:)\]= -]+", "", text))
    words = (word for part in parts if (word := part.strip(" ()[].")))
    # "White or unknown" is a real level.
    first = next((word for word in words if not _HEDGE.fullmatch(word)), "")
    return any(_NO_ANSWER.fullmatch(word) for word in (text, first, parts[0].strip(" ()[]")))


def name_words(label: object) -> str:
    """The words of a name, in lower case: "is censored" for isCensored or IS_CENSORED."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label))
    return " ".join(re.findall(r"[^\W_]+", fold(spaced)))


def plain(number: float) -> int | float:
    """A whole number as an int, so that it prints as 3 and not as 3.0."""
    return int(number) if float(number).is_integer() and abs(number) < 2**53 else float(number)


def listing(cells: Iterable[object], most: int = 5) -> str:
    """The first few cells, quoted for a message."""
    cells = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
    texts = [repr(plain(cell) if isinstance(cell, float) else cell) for cell in cells[:most]]
    shown = ", ".join(text if len(text) <= 40 else f"{text[:36]}..." for text in texts)
    return shown if len(cells) <= most else f"{shown} and {len(cells) - most:,} more"


@dataclass(frozen=True)
class OwnMarks:
    """`na_values` that stand in place of the usual marks. A blank is still missing."""

    na_values: NaValues


MarksGiven = NaValues | OwnMarks


def marks_given(na_values: NaValues, keep_default_na: bool) -> MarksGiven:
    require_choice("keep_default_na", keep_default_na, (True, False))
    return na_values if keep_default_na else OwnMarks(na_values)


@dataclass(frozen=True)
class Marks:
    """The words and numbers that stand for a missing cell in one column."""

    words: frozenset[str]
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, label: Hashable, na_values: MarksGiven) -> "Marks":
        given: Any = na_values
        usual = MISSING_MARKS
        if isinstance(given, OwnMarks):
            given, usual = given.na_values, frozenset({""})
        if isinstance(given, Mapping):
            given = {str(key): marks for key, marks in given.items()}.get(str(label))
        if given is None:
            given = ()
        elif isinstance(given, str) or not isinstance(given, Iterable):
            given = (given,)
        keys = [identity(mark) for mark in given]
        return cls(
            usual | {key for key in keys if isinstance(key, str)},
            tuple(key for key in keys if not isinstance(key, str)),
        )

    def __contains__(self, cell: object) -> bool:
        key = identity(cell)
        return key in self.words if isinstance(key, str) else key in self.numbers or key != key

    def among(self, series: pd.Series) -> np.ndarray:
        """Which cells of a numeric column are marks."""
        numbers = np.array(self.numbers)
        if series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4:
            numbers = numbers.astype(np.float32)  # 99.9 is another number in single precision
        return np.isin(series.to_numpy(dtype=float, na_value=np.nan), numbers)
