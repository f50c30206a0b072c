"""Keep a file from getting the ending of a format that it is not in."""

import os
from pathlib import Path

from miate.errors import MiateError

_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".dta", ".sav", ".parquet")
_DOCUMENTS = (".pdf", ".docx", ".md", ".png", ".svg")
_WRITES = {"save": ("NetCDF", ".nc"), "report": ("HTML", ".html")}


def require_true_ending(action: str, path: str | os.PathLike[str]) -> None:
    (kind, usual), ending = _WRITES[action], Path(path).suffix.lower()
    if ending in (*_TABLES, *_DOCUMENTS):
        other = " For the imputed data sets, use export." * (ending in _TABLES)
        raise MiateError(f"{action} writes {kind}, not {ending}. End the name in {usual}.{other}")
