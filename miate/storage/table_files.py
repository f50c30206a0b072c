"""Tables for a manuscript, in formats in which the user's text stays text."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from miate.display.text_table import TextTable, one_line
from miate.storage.latex import latex_lines
from miate.storage.spreadsheets import as_text, warn_of_apostrophes, workbook
from miate.storage.word import write_document
from miate.support.atomic import replacing
from miate.support.endings import require_ending
from miate.support.extras import require

_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>|&$~#@^]")
_WIDEST_COLUMN = 45


def write_tables(path: str | os.PathLike[str], tables: Sequence[TextTable], verbatim: bool) -> None:
    ending = require_ending("tables", path)
    if ending != ".tex":  # LaTeX numbers its own.
        tables = [replace(t, title=f"Table {k}. {t.title}") for k, t in enumerate(tables, 1)]
    with replacing(path) as draft:
        if ending == ".docx":
            write_document(draft, tables)
        elif ending == ".xlsx":
            with workbook(draft) as book:
                _fill_sheets(book, tables)
        elif ending == ".csv":
            _write_csv(draft, tables, verbatim)
        else:
            markdown = (line for table in tables for line in _markdown(table))
            lines = latex_lines(tables) if ending == ".tex" else markdown
            draft.write_text("".join(f"{line}\n" for line in lines), "utf-8", "replace")


def _grid(table: TextTable) -> list[Sequence[str]]:
    return [[table.title], table.header, *table.rows, *([note] for note in table.notes)]


def _write_csv(path: Path, tables: Sequence[TextTable], verbatim: bool) -> None:
    rows = [list(row) for table in tables for row in (*_grid(table), [])]
    guarded = rows if verbatim else [list(map(as_text, row)) for row in rows]
    if guarded != rows:
        warn_of_apostrophes("the labels", ".docx or .xlsx")
    # Without the byte order mark, Excel would garble the minus signs.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as stream:
        csv.writer(stream).writerows(guarded)


def _fill_sheets(book: Any, tables: Sequence[TextTable]) -> None:
    openpyxl = require("openpyxl", "excel", "An Excel file")
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
    book.remove(book.active)
    for k, table in enumerate(tables, 1):
        sheet = book.create_sheet(f"Table {k}")
        for i, row in enumerate(_grid(table), 1):
            for j, text in enumerate(row, 1):
                cell = sheet.cell(i, j, illegal.sub("\N{REPLACEMENT CHARACTER}", text))
                cell.data_type = "s"
                cell.font = openpyxl.styles.Font(bold=i <= 2)
                if j > table.labels:
                    cell.alignment = openpyxl.styles.Alignment(horizontal="right")
        for j, column in enumerate(zip(table.header, *table.rows, strict=True), 1):
            width = min(max(map(len, column)) + 2, _WIDEST_COLUMN)
            sheet.column_dimensions[openpyxl.utils.get_column_letter(j)].width = width


def _markdown(table: TextTable) -> Iterator[str]:
    def literal(text: str) -> str:
        return _MARKDOWN_SIGNS.sub(r"\\\g<0>", one_line(text))

    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(literal, cells))} |"

    yield from (f"**{literal(table.title)}**", "", row(table.header))
    yield row(["---" if k < table.labels else "---:" for k in range(len(table.header))])
    yield from map(row, table.rows)
    yield from ("", literal(" ".join(table.notes)), "")
