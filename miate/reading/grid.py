"""Find the table among the rows of a text file or a sheet."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import MarksGiven, as_number, fold, listing, plain, tidy
from miate.reading.numerals import Notation, typed_frame
from miate.support.doubts import warn

# A line number, counted from 1, and the cells on that line.
Row = tuple[int, list[Any]]

_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|totaal|mean|average):?")
_FIGURE = re.compile(r"[-+]?[\d.,]*\d")


def frame_from_rows(
    rows: list[Row], source: str, header: int | None, notation: Notation, na_values: MarksGiven
) -> pd.DataFrame:
    """Skip titles, empty rows and footnotes, and give each column its type."""
    rows = [row for row in rows if row[0] > (header or 0)]
    filled: list[Row] = []
    empty: list[Row] = []
    for row in rows:
        (filled if any(map(_is_filled, row[1])) else empty).append(row)
    if not filled:
        raise MiateError(f"{source} is empty{' below its header= lines' if header else ''}.")
    if header is False:
        names, body = list(range(len(filled[0][1]))), filled
    else:
        if header is None:
            filled = filled[_leading_notes(filled) :]
        at = _header_position(filled, source) if header is None else 0
        names, body = filled[at][1], filled[at + 1 :]
    if not body:
        raise MiateError(f"{source} has no rows below its column names, {listing(names)}.")

    width = len(names)
    body = _without_notes(body, width, source)
    _warn_of_empty_rows(empty, body, source)
    grid = _rectangle(body, width, source)
    labels: list[Hashable] = []
    columns = []
    for position, name in enumerate(names):
        if _is_filled(name) or any(map(_is_filled, grid[:, position])):
            labels.append(_label(name) if _is_filled(name) else f"Unnamed: {position}")
            columns.append(grid[:, position])
    return typed_frame(labels, columns, notation, na_values)


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _count(cells: list[Any]) -> int:
    return sum(map(_is_filled, cells))


def is_words(cells: list[Any]) -> bool:
    return all(isinstance(cell, str) and not _FIGURE.fullmatch(cell.strip()) for cell in cells)


def _label(cell: Any) -> str:
    # A name keeps its inner spaces, so that it can be typed as it is in the file.
    if isinstance(cell, str):
        return tidy(cell) if "  " not in cell.strip() else cell.strip()
    return str(plain(cell) if isinstance(cell, float) else cell)


def _leading_notes(rows: list[Row]) -> int:
    """How many lines at the top are titles and # notes, but for a last that may hold the names."""
    start = next((k for k, (_, cells) in enumerate(rows[:20]) if _is_comment(cells)), 0)
    end = next((k for k in range(start, len(rows)) if not _is_comment(rows[k][1])), 0)
    below = rows[end][1]
    counts = [_count(cells) for _, cells in rows[:end]]
    are_titles = all(2 * count <= _count(below) for count in counts[:start])
    if not (start < end < len(rows) - 1 and are_titles):
        return 0
    if is_words(below) and counts.count(_count(below)) > 1:
        return end
    return end - 1


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#")


def _header_position(rows: list[Row], source: str) -> int:
    """The names are on the first line that is as full as the data, give or take a gap."""
    sample = rows[:200]
    counts = [_count(cells) for _, cells in sample]
    usual = sorted(counts)[len(counts) * 3 // 4]
    # A column of row numbers often has no name.
    at = next(
        i for i, (_, cells) in enumerate(sample) if counts[i] + (not _is_filled(cells[0])) >= usual
    )
    if at and not is_words(rows[at][1]) and is_words(rows[at - 1][1]):
        adjacent = rows[at][0] == rows[at - 1][0] + 1
        if adjacent and counts[at - 1] >= max(2, usual / 2):
            return at - 1
    # A title may be that full too. It is a comment, or a gap parts it from the real names.
    for below in range(at + 1, min(len(sample) - 1, at + 20)):
        if not is_words(rows[below][1]) or counts[below] < usual:
            if counts[below] >= usual:
                break
            continue
        line, cells = rows[below - 1]
        parted = rows[below][0] > line + 1 or _is_comment(cells)
        if (parted or counts[below] > counts[at]) and not is_words(rows[below + 1][1]):
            return below
    line, cells = rows[at]
    numbers = np.array([as_number(cell) for cell in cells if _is_filled(cell)], dtype=float)
    # Rising whole numbers may be names: positions or years.
    if np.isfinite(numbers).all() and (np.any(np.diff(numbers) <= 0) or np.any(np.mod(numbers, 1))):
        raise MiateError(
            f"{source} seems to have no column names: line {line} holds {listing(cells)}. Add a "
            f"line of names, or pass header=False to number the columns from 0, or "
            f"header={line - 1} if these are the names."
        )
    return at


def _without_notes(body: list[Row], width: int, source: str) -> list[Row]:
    """Drop comment lines, and the footnotes and totals under the table, and say so."""
    notes = {row[0]: row[1] for row in body if len(row[1]) < width and row[1][0].startswith("#")}
    body = [row for row in body if row[0] not in notes]
    end = len(body)
    while end > 1 and _is_footer(body, end - 1, width):
        end -= 1
    notes |= dict(body[end:])
    if notes:
        texts = [next(filter(_is_filled, notes[line])) for line in sorted(notes)]
        warn(
            "skipped_note",
            f"Line {listing(sorted(notes))} of {source} was skipped as a note or a total, "
            f"not data: {listing(texts)}.",
        )
    return body[:end]


def _is_footer(body: list[Row], at: int, width: int) -> bool:
    cells = body[at][1]
    position, first = next((i, cell) for i, cell in enumerate(cells) if _is_filled(cell))
    if _SUMMARY.fullmatch(fold(first)):
        return not any(first in other[position : position + 1] for _, other in body[:at])
    return width > 2 and _count(cells) == 1 and is_words(cells) and _is_note(body, at)


def _is_note(body: list[Row], at: int) -> bool:
    """Tell a note from a unit that has nothing but its identifier."""
    if len(body[at][1]) == 1:
        return True
    top = at
    while top > 1 and _count(body[top - 1][1]) == 1:
        top -= 1
    below_a_gap = any(body[i][0] > body[i - 1][0] + 1 for i in range(top, at + 1))
    return below_a_gap or ": " in body[at][1][0]


def _warn_of_empty_rows(rows: list[Row], body: list[Row], source: str) -> None:
    """Bare separators inside the table may be a unit with everything missing."""
    if not body:
        raise MiateError(f"{source} has no rows of data.")
    first, last = body[0][0], body[-1][0]
    empty = [line for line, cells in rows if first < line < last and len(cells) > 1]
    if empty:
        warn(
            "skipped_empty_line",
            f"Line {listing(empty)} of {source} has only empty values, and was skipped.",
        )


def _rectangle(body: list[Row], width: int, source: str) -> np.ndarray:
    uneven = [row for row in body if len(row[1]) != width]
    for line, cells in uneven:
        # A separator at the end of every line is a habit. On a few, it is a cell split in two.
        if _count(cells[width:]) or (len(cells) > width and len(uneven) < len(body)):
            raise MiateError(
                f"Line {line:,} of {source} has {len(cells)} values, under {width} column names. "
                "Put quotes around any value that holds the separator, or set sep= (--sep) or "
                "header= (--header)."
            )
    short = [line for line, cells in uneven if len(cells) < width]
    if short:
        warn(
            "short_line",
            f"Line {listing(short)} of {source} has fewer values than the {width} column names. "
            "The last columns count as missing there; check that no value was lost.",
        )
    for _, cells in uneven:
        cells[:] = (cells + [""] * width)[:width]
    return np.array([cells for _, cells in body], dtype=object)
