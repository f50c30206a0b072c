"""A long table as a Stata file that is ready for `mi import flong`."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from miate.errors import MiateError
from miate.support.doubts import warn

# Stata allows 32 characters, and `mi convert wide` puts a prefix before a name.
LONGEST_NAME = 29
_LONGEST_LABEL, _LARGEST_LABELLED = 80, 2_147_483_620
# pandas 2 takes this many bytes of labels for one column, with a terminator after each.
_MOST_LABEL_BYTES, _SHORTEST_LABEL = 32_000, 24
# Stata's reserved words, and Mata's, which pandas would rename.
_RESERVED = re.compile(
    "aggregate|array|boolean|break|byte|case|catch|class|colvector|complex|const|continue|default|"
    "delegate|delete|do|double|else|eltypedef|end|enum|explicit|export|external|float|for|friend|"
    r"function|global|goto|if|in|inline|int|local|long|NULL|pragma|protected|quad|rowvector|short|"
    r"str\d+|strL|typedef|typename|using|virtual|with"
)


def stata_name(name: str) -> str:
    """A valid variable name, in ASCII where the letters allow it."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    bare = unicodedata.normalize("NFC", "".join(letters))
    valid = re.sub(r"\W+", " ", bare).strip().replace(" ", "_") or "v"
    if not valid[0].isalpha() or _RESERVED.fullmatch(valid):
        valid = f"v_{valid.lstrip('_')}"
    return valid[:LONGEST_NAME]


def write_stata(path: Path, long: pd.DataFrame, labels: Sequence[str]) -> None:
    """`labels` describe the columns of `long`, whose names are valid."""
    columns, value_labels = {}, {}
    for name, series in long.items():
        if isinstance(series.dtype, pd.CategoricalDtype):
            series, value_labels[name] = _labelled(series, str(name))
        if series.dtype.kind in "biu":
            series = _whole(series)
        if series.dtype.kind == "f" and np.isinf(series).any():
            raise MiateError(f"Column {name!r} has infinite values, which Stata cannot hold.")
        columns[name] = series.fillna("") if series.dtype.kind == "O" else series
    pd.DataFrame(columns).to_stata(
        path,
        version=118,
        write_index=False,
        data_label="Imputed data sets, for mi import flong, m(mi_m) id(mi_id)",
        variable_labels={n: text[:_LONGEST_LABEL] for n, text in zip(long, labels, strict=True)},
        value_labels={name: texts for name, texts in value_labels.items() if texts},
    )


def _labelled(series: pd.Series, name: str) -> tuple[pd.Series, dict[int, str]]:
    """Levels that are numbers stay so. Two others become 0 and 1, and more 1, 2, ..."""
    levels = series.cat.categories
    if levels.dtype.kind in "iuf":
        return series.astype(float), {}
    first = int(len(levels) != 2)
    codes = (series.cat.codes.astype("Int32") + first).mask(series.isna())
    texts = dict(enumerate(map(str, levels), first))
    if sum(len(text.encode()) + 1 for text in texts.values()) <= _MOST_LABEL_BYTES:
        return codes, texts
    room = _MOST_LABEL_BYTES // len(texts) - 1
    if room < _SHORTEST_LABEL:
        warn(
            "levels_as_text",
            f"Column {name!r} has too many levels to label in a Stata file, so it is text there.",
        )
        return series.astype("string").astype(object), {}
    warn(
        "cut_labels",
        f"The labels of column {name!r} are too long for a Stata file. Those over {room:,} bytes "
        "are cut, and end in their code. Export to .csv or .parquet to keep them whole.",
    )
    return codes, {code: _cut(text, f"... ({code})", room) for code, text in texts.items()}


def _cut(text: str, ending: str, room: int) -> str:
    if len(text.encode()) <= room:
        return text
    return text.encode()[: room - len(ending)].decode(errors="ignore") + ending


def _whole(series: pd.Series) -> pd.Series:
    """A long if it fits, else a double, or else text, which loses no digit of an identifier."""
    largest = series.astype(float).abs().max()
    if largest >= 2**53:
        return series.astype("string").astype(object)
    return series.astype(float if largest > _LARGEST_LABELLED else "Int32")
