"""Stata, SPSS and SAS files, with their value labels and missing codes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from miate.reading.entries import Marks, MarksGiven, means_missing, tidy
from miate.reading.held_back import note_labelled, note_variable_labels
from miate.support.extras import require


def read_labelled(
    file: Path, format: str, encoding: str | None, na_values: MarksGiven
) -> pd.DataFrame:
    """Declared missing codes become NaN, and a column with every value labelled a category."""
    readstat = require("pyreadstat", "readstat", "A Stata, SPSS or SAS file")
    with file.open("rb") as stream:
        start = stream.read(16)
    if format == "stata":
        reader = readstat.read_dta
    elif format == "spss":
        reader = readstat.read_por if file.suffix.lower() == ".por" else readstat.read_sav
    else:
        reader = readstat.read_xport if start.startswith(b"HEADER") else readstat.read_sas7bdat
    frame, meta = reader(str(file), **({"encoding": encoding} if encoding else {}))
    frame = without_marks(frame, na_values)
    value_labels = _sas_labels(readstat, file, meta) if format == "sas" else None
    for name, labels in (value_labels or meta.variable_value_labels).items():
        ordered = meta.variable_measure.get(name) == "ordinal"
        apply_labels(frame, name, labels, ordered, na_values)
    note_variable_labels(frame, meta.column_names_to_labels)
    return frame


def without_marks(frame: pd.DataFrame, na_values: MarksGiven) -> pd.DataFrame:
    """`frame` with NaN for its missing marks."""
    frame = frame.copy()
    for position, label in enumerate(frame.columns):
        series, marks = frame.iloc[:, position], Marks.of(label, na_values)
        if series.dtype.kind in "iuf":
            marked = marks.among(series)
        elif isinstance(series.dtype, pd.CategoricalDtype) or series.dtype.kind == "O":
            marked = series.astype(object).map(marks.__contains__).to_numpy(bool)
        else:
            continue
        if marked.any():
            frame.isetitem(position, series.mask(marked))
    return frame


def _sas_labels(readstat: Any, file: Path, meta: Any) -> dict[str, Mapping[Any, str]]:
    """SAS keeps labels in a catalogue beside the data."""
    for catalogue in (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            formats = readstat.read_sas7bcat(str(catalogue))[1].value_labels
            used = meta.variable_to_label.items()
            return {name: formats[format] for name, format in used if format in formats}
    return {}


def apply_labels(
    frame: pd.DataFrame, name: str, labels: Mapping[Any, str], ordered: bool, na_values: MarksGiven
) -> None:
    """A value is missing too if its label is one of the marks."""
    marks, usual = Marks.of(name, na_values), Marks.of(name, None)
    marked = [value for value, text in labels.items() if text in marks and text not in usual]
    if marked:
        frame[name] = frame[name].mask(frame[name].isin(marked))
    values = sorted(frame[name].dropna().unique())
    labelled = {value: tidy(labels[value]) for value in values if value in labels}
    if values and len(labelled) == len(values):
        levels = list(dict.fromkeys(labelled.values()))
        frame[name] = pd.Categorical(frame[name].map(labelled), levels, ordered=ordered)
    elif labelled and not isinstance(values[0], str) and not _are_anchors(labelled, values):
        note_labelled(frame, name, labelled)


def _are_anchors(labelled: Mapping[float, str], values: list[float]) -> bool:
    """Whether the labels mark both ends of an unbroken scale, as "poor" and "excellent" do."""
    return (
        {values[0], values[-1]} <= labelled.keys()
        and values[-1] - values[0] == len(values) - 1
        and values[0] >= 0
        and not any(map(means_missing, labelled.values()))
    )
