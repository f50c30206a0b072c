"""The file endings that each kind of output takes."""

import os
from pathlib import Path

from miate.errors import MiateError
from miate.support.extras import require

# These have one format, and refuse only the ending of another.
_ONE_FORMAT = {"save": ("NetCDF", ".nc"), "report": ("HTML", ".html")}
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".dta", ".sav", ".parquet")
_DOCUMENTS = (".pdf", ".docx", ".md", ".png", ".svg")
# For these, the ending chooses the format.
_FORMATS = {
    "export": (".csv", ".dta", ".parquet", ".xlsx"),
    "tables": (".docx", ".xlsx", ".tex", ".md", ".csv"),
}
_EXTRAS = {".parquet": ("pyarrow", "parquet"), ".xlsx": ("openpyxl", "excel")}
OUTPUTS = ("save", "export", "report", "tables")


def require_ending(output: str, path: str | os.PathLike[str]) -> str:
    """The ending of `path`, if that one of `OUTPUTS` can be written there."""
    ending = Path(path).suffix.lower()
    if output in _FORMATS:
        if ending not in _FORMATS[output]:
            known = ", ".join(_FORMATS[output])
            raise MiateError(f"Cannot tell the format of {str(path)!r}. End it in one of {known}.")
        if ending in _EXTRAS:
            require(*_EXTRAS[ending], f"A {ending} file")
    elif ending in (*_TABLES, *_DOCUMENTS):
        kind, usual = _ONE_FORMAT[output]
        other = " For the imputed data sets, use export." * (ending in _TABLES)
        raise MiateError(f"{output} writes {kind}, not {ending}. End the name in {usual}.{other}")
    return ending
