"""The argument `labels=`. They travel with the frame, as those of a file do."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from miate.errors import MiateError, raise_all, suggest
from miate.reading.held_back import note_variable_labels, variable_labels


def with_labels(frame: pd.DataFrame, labels: Any) -> pd.DataFrame:
    if labels is None:
        return frame
    if not (isinstance(labels, Mapping) and all(isinstance(t, str) for t in labels.values())):
        raise MiateError("labels must be a dict of texts, such as {'sbp': 'Systolic pressure'}.")
    given, known = {str(name): text for name, text in labels.items()}, list(map(str, frame.columns))
    unknown = (name for name in given if name not in known)
    raise_all([f"labels names {n!r}, which is not a column.{suggest(n, known)}" for n in unknown])
    labelled = frame.copy(deep=False)
    note_variable_labels(labelled, variable_labels(frame) | given)
    return labelled
