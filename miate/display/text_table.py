"""A table as a manuscript prints it: a title, cells of text, and notes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

# In characters of small print.
_LINE, _WIDEST, _MARGIN = 95, 28, 3
MINUS, DASH = "\N{MINUS SIGN}", "\N{EN DASH}"


@dataclass(frozen=True)
class TextTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    #: How many columns, from the left, hold labels. The others hold numbers.
    labels: int = 1

    @classmethod
    def of(
        cls,
        title: str,
        labels: Mapping[str, Any],
        numbers: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> "TextTable":
        """From columns, by heading."""
        rows = list(zip(*labels.values(), *numbers.values(), strict=True))
        return cls(title, [*labels, *numbers], rows, list(filter(None, notes)), len(labels))

    @property
    def shares(self) -> list[float]:
        """Each column's share of the page's width. Where room is short, whole words come first."""
        least, wanted = [], []
        for heading, *cells in zip(self.header, *self.rows, strict=True):
            words = " ".join([heading, *cells]).split()
            least.append(min(max(map(len, words), default=0), _WIDEST) + _MARGIN)
            wanted.append(max(least[-1], min(max(map(len, cells)), _WIDEST) + _MARGIN))
        given = min(1, max(0, _LINE - sum(least)) / max(1, sum(wanted) - sum(least)))
        lengths = [low + given * (high - low) for low, high in zip(least, wanted, strict=True)]
        return [math.floor(1000 * length / sum(lengths)) / 1000 for length in lengths]


def one_line(text: str) -> str:
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text).split())


def number(value: float, places: int) -> str:
    """With a true minus sign, which no spreadsheet takes for the start of a formula."""
    if not math.isfinite(value):
        return DASH
    return f"{round(value, places) + 0.0:,.{places}f}".replace("-", MINUS)
