"""Tables for a manuscript, in formats in which the user's text stays text."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from miate.display.text_table import DASH, MINUS, TextTable
from miate.storage.spreadsheets import as_text, warn_of_apostrophes
from miate.storage.word import write_document
from miate.support.atomic import replacing
from miate.support.endings import require_ending
from miate.support.extras import require

_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        MINUS: "$-$",
        DASH: "--",
    }
)
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>|&$~#@^]")
_WIDEST_COLUMN = 45


def write_tables(path: str | os.PathLike[str], tables: Sequence[TextTable], verbatim: bool) -> None:
    ending = require_ending("tables", path)
    tables = [replace(t, title=f"Table {k}. {t.title}") for k, t in enumerate(tables, 1)]
    with replacing(path) as draft:
        if ending == ".docx":
            write_document(draft, tables)
        elif ending == ".xlsx":
            _write_sheets(draft, tables)
        elif ending == ".csv":
            _write_csv(draft, tables, verbatim)
        else:
            lines = _latex if ending == ".tex" else _markdown
            text = "".join(f"{line}\n" for table in tables for line in lines(table))
            draft.write_text(text, "utf-8", "replace")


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


def _write_sheets(path: Path, tables: Sequence[TextTable]) -> None:
    openpyxl = require("openpyxl", "excel", "An Excel file")
    book, illegal = openpyxl.Workbook(), openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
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
    book.save(path)


def _one_line(text: str) -> str:
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text).split())


def _latex(table: TextTable) -> Iterator[str]:
    def literal(text: str) -> str:
        return _one_line(text).translate(_LATEX)

    def row(cells: Sequence[str]) -> str:
        sides = [r"\raggedright"] * table.labels + [r"\raggedleft"] * (len(cells) - table.labels)
        pairs = zip(sides, map(literal, cells), strict=True)
        return " & ".join(f"{side} {text}" for side, text in pairs) + r" \tabularnewline"

    # Columns of set widths wrap their text, so that a table of any size keeps to the page.
    widths = (rf"p{{\dimexpr {share:.3f}\linewidth-2\tabcolsep}}" for share in table.shares)
    yield r"{\footnotesize\setlength{\tabcolsep}{3pt}"
    yield rf"\begin{{longtable}}{{{''.join(widths)}}}"
    yield rf"\caption{{{literal(table.title.partition('. ')[2])}}} \\"
    yield from (r"\hline", row(table.header), r"\hline\endfirsthead")
    yield from (r"\hline", row(table.header), r"\hline\endhead")
    yield from map(row, table.rows)
    notes = rf"{{p{{\dimexpr\linewidth-2\tabcolsep}}}}{{{literal(' '.join(table.notes))}}}"
    yield from (r"\hline", rf"\multicolumn{{{len(table.header)}}}{notes}", r"\end{longtable}}", "")


def _markdown(table: TextTable) -> Iterator[str]:
    def literal(text: str) -> str:
        return _MARKDOWN_SIGNS.sub(r"\\\g<0>", _one_line(text))

    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(literal, cells))} |"

    yield from (f"**{literal(table.title)}**", "", row(table.header))
    yield row(["---" if k < table.labels else "---:" for k in range(len(table.header))])
    yield from map(row, table.rows)
    yield from ("", literal(" ".join(table.notes)), "")
