"""What a reader could not settle about a column, held back until that column is used.

Doubts travel in `DataFrame.attrs`, as plain values so that the frame can still be saved.
"""

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import Marks, plain, tidy
from miate.support.doubts import Doubt, Gravity, record, warn

_UNREADABLE = "miate_unreadable"
_LABELLED = "miate_labelled"
_WARNED = "miate_warnings"
_OWN_MARKS = "miate_own_marks"
_VARIABLE_LABELS = "miate_variable_labels"
_UNITS = "miate_units"


def note_unreadable(frame: pd.DataFrame, label: Hashable, message: str) -> None:
    """Refuse this column with `message` if it is used while it is still text."""
    frame.attrs.setdefault(_UNREADABLE, {})[str(label)] = message


def note_labelled(frame: pd.DataFrame, label: Hashable, labels: Mapping[float, str]) -> None:
    """Record that only these values of a numeric column have labels, as codes often do."""
    pairs = [[plain(value), text] for value, text in labels.items()]
    frame.attrs.setdefault(_LABELLED, {})[str(label)] = pairs


def note_variable_labels(frame: pd.DataFrame, labels: Mapping[str, str | None]) -> None:
    """Keep what the file says of each column, where that is more than its name."""
    texts = {name: tidy(text or "") for name, text in labels.items()}
    frame.attrs.pop(_VARIABLE_LABELS, None)
    if texts := {name: text for name, text in texts.items() if text not in ("", name)}:
        frame.attrs[_VARIABLE_LABELS] = texts


def variable_labels(frame: pd.DataFrame) -> dict[str, str]:
    noted = frame.attrs.get(_VARIABLE_LABELS, {})
    return {name: noted[name] for name in map(str, frame.columns) if name in noted}


def note_unit(frame: pd.DataFrame, label: Hashable, unit: str) -> None:
    """Record that a column of time deltas is, in its file, numbers of this unit."""
    frame.attrs.setdefault(_UNITS, {})[str(label)] = unit


def unit_in_file(frame: pd.DataFrame, series: pd.Series) -> str | None:
    return frame.attrs.get(_UNITS, {}).get(str(series.name)) if series.dtype.kind == "m" else None


def note_warnings(frame: pd.DataFrame, doubts: Sequence[Doubt]) -> None:
    """Keep the reader's warnings, for any result that comes from this frame."""
    if doubts:
        frame.attrs[_WARNED] = [doubt.text for doubt in doubts]


def note_own_marks(frame: pd.DataFrame) -> None:
    """Record that the usual marks were turned off, so that an analysis leaves them off."""
    frame.attrs[_OWN_MARKS] = True


def has_own_marks(frame: pd.DataFrame) -> bool:
    return _OWN_MARKS in frame.attrs


def recall_warnings(frame: pd.DataFrame) -> None:
    for text in frame.attrs.get(_WARNED, ()):
        record(Doubt("held_back", text, Gravity.NOTICE))


def report_doubts(
    frame: pd.DataFrame, label: Hashable, series: pd.Series, marks: Marks
) -> list[float]:
    """Raise or warn of whatever was noted about a column and still holds. Returns the values."""
    message = frame.attrs.get(_UNREADABLE, {}).get(str(label))
    if message and pd.api.types.is_string_dtype(series.dtype):
        raise MiateError(message)
    if (unit := unit_in_file(frame, series)) not in (None, "days"):
        warn(
            "counted_in_days",
            f"Column {str(label)!r} is in {unit} in its file. Like every time delta it counts in "
            "days here, and so do numbers in at=. For another unit, divide it by a pd.Timedelta.",
            Gravity.VALUES,
            [str(label)],
        )
    labelled = {
        value: f"{value} is {text!r}"
        for value, text in frame.attrs.get(_LABELLED, {}).get(str(label), ())
        if value not in marks and series.eq(value).any()
    }
    if labelled:
        warn(
            "labelled_numbers",
            f"Column {str(label)!r} counts as numbers, but its file labels some of them: "
            f"{', '.join(list(labelled.values())[:5])}. List in na_values= (--na-values) any that "
            "mean missing.",
            Gravity.VALUES,
        )
    return list(labelled)
