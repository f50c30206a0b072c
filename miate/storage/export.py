"""Completed tables in long form, under the original, for R's mice and Stata's mi."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from miate.data.table import Column, Table
from miate.errors import MiateError, require_count
from miate.formulas.derived import with_passive
from miate.imputation.contract import Fitted
from miate.reading.entries import listing
from miate.storage.left_out_rows import with_every_row
from miate.storage.spreadsheets import as_text, warn_of_apostrophes, write_workbook
from miate.storage.stata import LONGEST_NAME, stata_name, write_stata
from miate.support.atomic import replacing
from miate.support.doubts import warn
from miate.support.endings import require_ending

_MOST_EXCEL_ROWS, _MOST_EXCEL_COLUMNS, _MOST_STATA_TABLES = 1_048_575, 16_382, 1000


def check_export(path: str | os.PathLike[str], table: Table, m: int) -> str:
    """The suffix of `path`, if its format can hold `m` completions of `table`."""
    require_count("m", m)
    suffix = require_ending("export", path)
    left_out = table.survey.left_out if table.survey else 0
    rows, columns = (len(table) + left_out) * (m + 1), table.frame.shape[1]
    if suffix == ".xlsx" and (rows > _MOST_EXCEL_ROWS or columns > _MOST_EXCEL_COLUMNS):
        raise MiateError(
            f"{rows:,} rows of {columns:,} columns do not fit in an Excel sheet. Lower m, or "
            "export to .csv or .parquet."
        )
    if suffix == ".dta" and m > _MOST_STATA_TABLES:
        raise MiateError(f"Stata takes at most {_MOST_STATA_TABLES:,} imputations. Lower m.")
    return suffix


def export(fit: Fitted, path: str | os.PathLike[str], m: int, verbatim: bool) -> None:
    suffix = check_export(path, fit.model.table, m)
    whole = with_every_row(with_passive(fit.model.table))
    labels, columns = _original(whole)
    if suffix == ".dta":
        names = _distinct(["mi_m", "mi_id"], labels, list(map(stata_name, labels)), LONGEST_NAME)
    else:
        names = _distinct([".imp", ".id"], labels, labels, None)
    if suffix == ".csv" and not verbatim:
        names, columns = _guarded(names, columns)
    mark = _missing_mark(columns) if suffix == ".csv" else ""
    tables = _tables(fit, whole, m, names, columns)
    with replacing(path) as draft:
        if suffix == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as stream:
                for k, table in enumerate(tables):
                    # With \r\n as the line's end, a lone \r in a cell is quoted too.
                    table.to_csv(
                        stream, header=not k, index=False, na_rep=mark, lineterminator="\r\n"
                    )
        elif suffix == ".xlsx":
            write_workbook(draft, names, tables)
        elif suffix == ".parquet":
            pd.concat(tables).to_parquet(draft, index=False)
        else:
            long = pd.concat(tables, ignore_index=True)
            write_stata(
                draft,
                long,
                ["Imputation; 0 is the original", "Row", *(whole.labels.get(n, n) for n in labels)],
            )


def _original(table: Table) -> tuple[list[str], list[pd.Series]]:
    """Any index of the user's own, then the columns: those in the model as it read them."""
    frame, labels, columns = table.frame, [], []
    index = frame.index
    if index.names != [None] or not index.equals(pd.RangeIndex(len(frame))):
        for k, name in enumerate(index.names):
            labels.append("index" if name is None else str(name))
            columns.append(_portable(index.get_level_values(k).to_series()))
    modelled = {position: table[name] for name, position in table.positions.items()}
    for position, (label, series) in enumerate(frame.items()):
        labels.append(str(label))
        columns.append(_clean(modelled[position]) if position in modelled else _portable(series))
    return labels, columns


def _clean(column: Column) -> pd.Series:
    if not column.levels:
        return pd.Series(column.values)
    return pd.Series(_levels(column.values, column.levels, column.kind == "ordinal"))


def _levels(codes: np.ndarray, levels: Any, ordered: bool) -> pd.Categorical:
    levels = pd.Index(list(levels), tupleize_cols=False)
    plain = levels if levels.dtype.kind in "iuf" else levels.astype(object).map(str)
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), plain, ordered)


def _portable(series: pd.Series) -> pd.Series:
    """A column as numbers, booleans, times without a zone, levels or text."""
    series = series.reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        if levels.astype(object).map(str).is_unique:
            return pd.Series(_levels(series.cat.codes.to_numpy(), levels, series.cat.ordered))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuM":
        return series
    if series.dtype.kind == "f":
        return pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    cells = series.astype(object).where(series.notna(), None)
    kind = pd.api.types.infer_dtype(cells)
    if kind in ("floating", "mixed-integer-float"):
        return cells.astype(float)
    if kind == "boolean" or (kind == "integer" and cells.dropna().map(abs).max() < 2**63):
        return cells.astype("boolean" if kind == "boolean" else "Int64")
    return cells.map(str, na_action="ignore").astype(object)


def _distinct(
    leading: list[str], labels: Sequence[str], wanted: Sequence[str], longest: int | None
) -> list[str]:
    """`leading`, then a name of its own for each column. Those that need no change keep theirs."""
    taken, names = set(leading), list(wanted)
    for k in sorted(range(len(names)), key=lambda k: wanted[k] != labels[k]):
        copy = 1
        while names[k] in taken:
            ending = f"_{(copy := copy + 1)}"
            names[k] = wanted[k][: longest and longest - len(ending)] + ending
        taken.add(names[k])
    if changed := [f"{a!r} is {b}" for a, b in zip(labels, names, strict=True) if a != b]:
        warn(
            "renamed_columns",
            f"Some columns need other names in this format: {', '.join(changed)}.",
        )
    return [*leading, *names]


def _missing_mark(columns: list[pd.Series]) -> str:
    """R's own mark, unless some text is spelled like it."""
    if not any(series.dtype.kind == "O" and series.isin(["NA"]).any() for series in columns):
        return "NA"
    warn(
        "blank_for_missing",
        'Some text is "NA", so missing values are left blank. In R, read with na.strings="".',
    )
    return ""


def _guarded(names: list[str], columns: list[pd.Series]) -> tuple[list[str], list[pd.Series]]:
    guarded, changed = [], []
    for name, series in zip(names[2:], columns, strict=True):
        safe = series
        if isinstance(series.dtype, pd.CategoricalDtype):
            safe = series.cat.rename_categories(as_text)
        elif series.dtype == object:
            safe = series.map(as_text, na_action="ignore").astype(object)
        guarded.append(safe)
        if as_text(name) != name or not safe.equals(series):
            changed.append(name)
    if changed:
        warn_of_apostrophes(listing(changed, 20), ".xlsx, .parquet or .dta")
    return list(map(as_text, names)), guarded


def _tables(
    fit: Fitted, whole: Table, m: int, names: list[str], columns: list[pd.Series]
) -> Iterator[pd.DataFrame]:
    table = with_passive(fit.model.table)
    rows, first = len(whole), len(columns) - table.frame.shape[1]
    analysed = slice(None) if table.survey is None else table.survey.rows

    def numbered(k: int, cells: Sequence[Any]) -> pd.DataFrame:
        keys = np.full(rows, k, np.int32), np.arange(1, rows + 1, dtype=np.int32)
        return pd.DataFrame(dict(zip(names, [*keys, *cells], strict=True)))

    yield numbered(0, columns)
    for k, imputed in enumerate(fit.tables(m), 1):
        completed: list[Any] = list(columns)
        for name, drawn in imputed.items():
            position, values = first + table.positions[name], whole[name].values.copy()
            values[analysed] = table.completed_column(name, drawn)
            completed[position] = values
            if table[name].levels:
                codes, dtype = np.nan_to_num(values, nan=-1).astype(int), columns[position].dtype
                completed[position] = pd.Categorical.from_codes(codes, dtype=dtype)
        yield numbered(k, completed)
