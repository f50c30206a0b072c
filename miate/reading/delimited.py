"""Delimited text: from bytes to rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import charset_normalizer
import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import MarksGiven, listing
from miate.reading.grid import Row, frame_from_rows, is_words
from miate.reading.numerals import Notation
from miate.support.doubts import warn
from miate.support.limits import MAX_ROWS

# UTF-32 comes first, because its mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# On a tie the earlier wins: commas occur inside cells far more often than tabs or semicolons.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_POINTED = re.compile(r"-?\d+\.\d+")
_LONGEST_CELL = 2**31 - 1


def read_delimited(
    file: Path,
    content: bytes,
    sep: str | None,
    encoding: str | None,
    header: int | None,
    notation: Notation,
    na_values: MarksGiven,
) -> pd.DataFrame:
    """Read text with a separator between cells."""
    text = _decode(content, file, encoding).lstrip("\ufeff").rstrip("\x1a")
    if 0 < text.count("\0") < 3:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise MiateError(f"Line {line:,} of {file} has a NUL byte. Remove it, or export again.")
    if "\0" in text:
        raise MiateError(
            f"{file} is neither text nor an Excel, Parquet, R, Stata, SPSS or SAS file. Save it as "
            "one of these, or give its encoding= (--encoding)."
        )
    if (n_lines := text.count("\n")) > MAX_ROWS + 1:
        raise MiateError(f"{file} has {n_lines:,} lines, and the limit is {MAX_ROWS:,} rows.")
    if declared := _DECLARED_SEPARATOR.match(text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = _guess_separator(text, header or 0) if sep is None else _SEPARATOR_NAMES.get(sep, sep)
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise MiateError(f"sep={sep!r} must be one character, such as ';', or 'tab' or 'space'.")
    rows = _all_rows(text, sep, header or 0, file)
    if header is not False:
        _name_the_row_names(rows, text, sep, file)
    return frame_from_rows(rows, str(file), header, replace(notation, sep=sep), na_values)


def unpacked(file: Path) -> bytes:
    """The bytes of a file that may be compressed."""
    content = file.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        return gzip.decompress(content)
    if content.startswith(b"\xfd7zXZ"):
        return lzma.decompress(content)
    if re.match(rb"BZh\d1AY", content):
        return bz2.decompress(content)
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [n for n in archive.namelist() if not re.search("^__MACOSX/|/$", n)]
            if len(names) != 1:
                raise MiateError(
                    f"{file} holds the files {listing(names)}. Unpack the one to read."
                )
            return archive.read(names[0])
    return content


def _decode(content: bytes, file: Path, encoding: str | None) -> str:
    known = encoding or _marked_encoding(content)
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise MiateError(
            f"encoding={encoding!r} is not known. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if known:
            raise MiateError(
                f"Line {line:,} of {file} is not valid {known}. Give its encoding= (--encoding)."
            ) from None
    patched = content.decode("utf-8", errors="replace")
    n_broken = patched.count("\ufffd")
    # Valid multi-byte sequences hardly ever arise by chance in a code page.
    if len(patched) - len(patched.encode("ascii", errors="ignore")) > 3 * n_broken:
        warn(
            "bad_byte",
            f"Line {line:,} of {file} has a byte that is not UTF-8. It is shown as \\xNN.",
        )
        return content.decode("utf-8", errors="backslashreplace")
    guess = _legacy_encoding(content)
    text = content.decode(guess)
    if "\0" not in text:
        words = re.finditer(r"\w{0,15}[^\x00-\x7f]\w{0,15}", text)
        warn(
            "guessed_encoding",
            f"{file} is not UTF-8, and was read as {guess}, which gives "
            f"{listing(dict.fromkeys(word[0] for word in islice(words, 3)))}. If that is "
            "misspelt, give its encoding= (--encoding).",
        )
    return text


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and separator.
    even, odd = content[:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 4 + even.count(0) * 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 4 + odd.count(0) * 10:
        return "utf-16-be"
    return None


def _legacy_encoding(content: bytes) -> str:
    """Western text has lone accents, on which detectors do badly; other scripts have runs."""
    lines = list(islice((line for line in content.splitlines() if not line.isascii()), 2000))
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", b"\n".join(lines))]
    guesses = ["cp1252"] if sum(runs) < 1.5 * len(runs) else []
    guesses += [match.encoding for match in charset_normalizer.from_bytes(b"\n".join(lines))]
    for guess in guesses:
        try:
            if ",;\t\n0".encode(guess) == b",;\t\n0" and content.decode(guess):
                return guess
        except UnicodeError:
            continue
    return "latin-1"


def _rows(text: str, sep: str, skipped: int, *, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = islice(io.StringIO(text, newline=""), skipped, None)
    if sep == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)
    line = skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(line) from error


def _guess_separator(text: str, skipped: int) -> str:
    """The separator that gives the most lines the same number of cells."""
    sample = "".join(islice(io.StringIO(text[:1_000_000], newline=""), skipped, None))
    # Notes above the table are prose, whose commas and spaces say nothing.
    sample = re.sub(r"\A(#.*\n\s*)+", "", sample) or sample

    def agreeing_lines(sep: str) -> int:
        rows = islice(_rows(sample[:130_000], sep, 0, strict=False), 200)
        widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreeing_lines)
    return " " if agreeing_lines(" ") > 2 * agreeing_lines(best) else best


def _all_rows(text: str, sep: str, skipped: int, file: Path) -> list[Row]:
    """Parse strictly, because a stray quote would otherwise swallow the lines below it."""
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        try:
            return list(_rows(text, sep, skipped, strict=True))
        except csv.Error:
            trimmed = re.sub(rf'"[ \xa0]+(?={re.escape(sep)}|[\r\n]|$)', '"', text)
            return list(_rows(trimmed, sep, skipped, strict=True))
    except csv.Error as error:
        raise MiateError(
            f"Line {error.args[0]:,} of {file} has a quotation mark that does not close at the end "
            'of its value. Close it, and write "" for a quotation mark inside a quoted value.'
        ) from None
    finally:
        csv.field_size_limit(limit)


def _name_the_row_names(rows: list[Row], text: str, sep: str, file: Path) -> None:
    """R's write.table starts every data line with a row name, and gives it no heading."""
    # Titles, notes and empty lines have under two cells.
    table = [cells for _, cells in rows if len(cells) - cells.count("") > 1]
    if rows and len(rows[0][1]) == 1 and rows[0][1][0]:
        table.insert(0, rows[0][1])  # A table of one column has one name.
    width = max(map(len, table), default=0)
    top = next((k for k, cells in enumerate(table) if len(cells) == width), 0)
    shorter = [cells for cells in table[:top] if len(cells) == width - 1]
    if len(shorter) != 1:
        return
    (names,), body = shorter, table[top:]
    first = [cells[0] for cells in body]
    if any(len(cells) != width for cells in body) or len(set(first)) < len(first):
        return
    is_quoted = text.count('\n"') >= len(body)
    if is_words(body[0]) and not (is_quoted and names is rows[0][1]):
        return  # These are the names, under a title.
    if not is_quoted:
        # It may be a separator at each line's end, or a cell that was split.
        last = len(names) - (not names[-1])
        if len(names) == 1 or not any(cells[last].strip() for cells in body):
            return
        are_numbers = all(map(str.isdecimal, first))
        if sep == "," and _may_be_decimal_commas(body):
            return
        if sep == "," or not are_numbers:
            warn(
                "row_names",
                f"Each line of {file} has one value more than there are column names, so the first "
                f"({listing(first, 3)}) is taken for a row name, as R writes it. If it is not, add "
                "the name that is lacking, or quote the values that hold the separator.",
            )
    names.insert(0, "")


def _may_be_decimal_commas(body: list[list[str]]) -> bool:
    """Whether two neighbouring columns of digits could be one number, cut at its comma."""
    digits = [
        all(cell.lstrip("-").isdecimal() for cell in cells) for cells in zip(*body, strict=True)
    ]
    has_point = any(_POINTED.fullmatch(cell) for cells in body[:200] for cell in cells)
    return not has_point and any(map(all, pairwise(digits)))
