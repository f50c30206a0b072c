"""R's .rds and .RData files. The package rdata parses them; nothing in them is run."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from miate.errors import MiateError, suggest
from miate.reading.entries import MarksGiven, listing
from miate.reading.held_back import note_unit, note_variable_labels
from miate.reading.labelled import apply_labels, without_marks
from miate.support.doubts import warn
from miate.support.extras import require

SIGNATURES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_r(
    file: Path, content: bytes, name: str | int | None, encoding: str | None, na_values: MarksGiven
) -> pd.DataFrame:
    """The data frame in an .rds file, or the one of this `name` or position in an .RData file."""
    require("rdata.parser", "r", "An R file")
    from miate.reading.r_parser import parse

    is_workspace = content.startswith(b"RD")
    parsed = parse(content, is_workspace)
    objects = dict(_pairs(parsed.object)) if is_workspace else {file.stem: parsed.object}
    reader = _Reader(encoding or parsed.extra.encoding or "utf-8")
    tables = {key: node for key, node in objects.items() if "data.frame" in reader.classes(node)}
    frame, labels = reader.frame(tables[_chosen(list(tables), name, file)])
    frame = without_marks(frame, na_values)
    for label, texts in labels.items():
        apply_labels(frame, label, texts, False, na_values)
    return frame


def _chosen(names: list[str], name: str | int | None, file: Path) -> str:
    if not names:
        raise MiateError(f"{file} holds no data frame. In R, save as.data.frame() of your data.")
    if name is None and len(names) > 1:
        warn(
            "several_sheets",
            f"{file} holds the data frames {listing(names, 12)}. Reading {names[0]!r}; choose with "
            "sheet= (--sheet).",
        )
    if name in names:
        return str(name)
    if (position := str(name or 0)).isdecimal() and int(position) < len(names):
        return names[int(position)]
    raise MiateError(
        f"{file} has no data frame {name!r}, only {listing(names, 12)}.{suggest(name, names)}"
    )


def _on_the_clock(instants: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """The times as R shows them. With no zone, that is by this computer's clock."""
    if zone in ("", "UTC", "GMT"):
        return instants.tz_convert(zone or "tzlocal()").tz_localize(None)
    try:
        return instants.tz_convert(zone)
    except (KeyError, ValueError):
        warn("unknown_time_zone", f"The time zone {zone!r} is not known. Its times are in UTC.")
        return instants


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        value, node = node.value
        yield symbol.value.value.decode(errors="replace"), value


class _Reader:
    """Converts a data frame alone. The package's own converter takes in every saved object, and
    loses dates, value labels and columns that share a name."""

    def __init__(self, encoding: str) -> None:
        # R in the C locale leaves UTF-8 text unmarked, and calls it ASCII.
        self.encoding = "utf-8" if codecs.lookup(encoding).name == "ascii" else encoding

    def classes(self, node: Any) -> list[Any]:
        return list(self.attribute(node, "class", ()))

    def attribute(self, node: Any, name: str, default: Any = None) -> Any:
        found = dict(_pairs(node.attributes)).get(name)
        return default if found is None else self.vector(found)

    def frame(self, node: Any) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
        """The table, and the value labels that the package haven keeps, by column."""
        rows = self.attribute(node, "row.names")
        names, arrays, labels, units = [], [], {}, {}
        # The package foreign keeps the variables' labels with the table, and haven with each.
        texts = self.attribute(node, "variable.labels", self.attribute(node, "var.labels", ()))
        headings = self.attribute(node, "names")
        described = dict(zip(headings, texts, strict=True)) if len(texts) == len(headings) else {}
        if rows.dtype == object:
            names, arrays = ["Unnamed: 0"], [rows]
        count = abs(int(rows[1])) if len(rows) == 2 and pd.isna(rows[0]) else len(rows)
        for name, column in zip(headings, node.value, strict=True):
            cells = self.column(column)
            if len(cells) != count or "data.frame" in self.classes(column):
                warn(
                    "skipped_column",
                    f"Column {name!r} holds a matrix or a table in R, and was skipped.",
                )
                continue
            names.append(name)
            arrays.append(cells)
            if "haven_labelled" in self.classes(column):
                labels[name] = self.value_labels(column)
            if "difftime" in self.classes(column):
                units[name] = self.word(column, "units")
            described[name] = self.word(column, "label") or described.get(name)
        frame = pd.DataFrame(dict(enumerate(arrays))).infer_objects().set_axis(names, axis=1)
        note_variable_labels(frame, described)
        for name, unit in units.items():
            note_unit(frame, name, unit)
        return frame, labels

    def word(self, node: Any, name: str) -> str:
        """An attribute that is text, or nothing."""
        return next((x for x in self.attribute(node, name, ())[:1] if isinstance(x, str)), "")

    def value_labels(self, node: Any) -> dict[Any, str]:
        found = dict(_pairs(node.attributes)).get("labels")
        if found is None:
            return {}
        return dict(zip(self.vector(found), self.attribute(found, "names"), strict=True))

    def column(self, node: Any) -> Any:
        cells, classes = self.vector(node), self.classes(node)
        if "factor" in classes:
            # addNA() makes a level of NA, which is missing all the same.
            levels = self.attribute(node, "levels")
            known = pd.unique(levels[pd.notna(levels)])
            texts = np.array([None, *levels], object)[np.nan_to_num(cells).astype(np.intp)]
            return pd.Categorical(texts, list(known), ordered="ordered" in classes)
        if "Date" in classes:
            return pd.to_datetime(cells * 86_400.0, unit="s", errors="coerce")
        if "POSIXct" in classes:
            instants = pd.to_datetime(cells * 1.0, unit="s", errors="coerce", utc=True)
            return _on_the_clock(instants, self.word(node, "tzone"))
        if "difftime" in classes:
            seconds = cells * float(_SECONDS[self.word(node, "units")])
            return pd.to_timedelta(np.where(np.isinf(seconds), np.nan, seconds), unit="s")
        if "integer64" in classes:
            whole = cells.view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if "haven_labelled_spss" in classes:
            series = pd.Series(cells, dtype=cells.dtype)
            declared = series.isin(self.attribute(node, "na_values", ()))
            if len(ends := self.attribute(node, "na_range", ())):
                declared |= series.dropna().between(*ends).reindex(series.index, fill_value=False)
            return series.mask(declared).to_numpy()
        return cells

    def vector(self, node: Any) -> Any:
        kind, value = node.info.type.name, node.value
        if kind == "STR":
            return np.array([self.text(cell) for cell in value], dtype=object)
        if kind == "VEC":
            return np.fromiter((list(self.vector(cell)) for cell in value), object, len(value))
        if kind not in ("LGL", "INT", "REAL", "CPLX"):
            return np.empty(0)
        missing, cells = np.ma.getmaskarray(value), np.array(np.ma.getdata(value))
        if kind == "LGL" and missing.any():
            return pd.arrays.BooleanArray(cells.astype(bool), missing)
        if kind == "INT":
            return np.where(missing, np.nan, cells) if missing.any() else cells.astype(np.int64)
        if kind == "REAL" and "integer64" not in self.classes(node):
            cells[np.isnan(cells)] = np.nan  # R's NA is a NaN that raises warnings in arithmetic
        return cells

    def text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        # R marks Latin-1 with the flag 4, and UTF-8 with 8.
        encoding = {4: "cp1252", 8: "utf-8"}.get(node.info.gp & 12, self.encoding)
        try:
            return node.value.decode(encoding)
        except UnicodeDecodeError:
            raise MiateError(
                f"The text {node.value[:40]!r} in this R file is not valid {encoding}. Give its "
                "encoding= (--encoding), such as 'cp1252'."
            ) from None
