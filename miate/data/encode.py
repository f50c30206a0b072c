"""A user's table to an encoded `Table`, with every problem found in one pass."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miate.data.columns import encode_column
from miate.data.design_columns import cluster_trait_problems, read_survey
from miate.data.durations import encode_duration
from miate.data.repeated_rows import refuse_stacked_imputations, warn_of_repeated_people
from miate.data.screening import check_duration, check_observed, check_variable
from miate.data.survey import DesignColumns
from miate.data.table import Column, Encoding, Table
from miate.data.treatment import as_treatment
from miate.errors import MiateError, raise_all, suggest
from miate.reading.entries import NaValues, fold, listing
from miate.reading.files import read
from miate.reading.held_back import has_own_marks, recall_warnings, report_doubts, unit_in_file
from miate.support.doubts import Gravity, warn
from miate.support.extras import require
from miate.support.limits import MAX_ROWS


def as_frame(
    data: Any, *, na_values: NaValues = None, keep_default_na: bool = True
) -> pd.DataFrame:
    """A path, or a polars or pandas DataFrame, as a pandas DataFrame.

    A pandas frame comes back as it is, so `try_encode` needs the same `na_values`.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read(data, na_values=na_values, keep_default_na=keep_default_na)
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        require("pyarrow", "parquet", "A polars DataFrame")
        return data.lazy().collect().to_pandas()
    raise MiateError(
        f"data must be a pandas or polars DataFrame or the path of a file, not a {kind}."
    )


def try_encode(
    data: Any,
    names: Iterable[Hashable],
    *,
    treatment: Hashable | None = None,
    treated: object = None,
    reference: object = None,
    duration: str | None = None,
    categorical: Iterable[Hashable] = (),
    na_values: NaValues = None,
    keep_default_na: bool = True,
    design: DesignColumns | None = None,
    derived: Mapping[str, str] | None = None,
) -> tuple[Table, list[str]]:
    """Encode the columns `names` of `data`: those that passed, and the problems of the others.

    No other column is examined. The `treatment` becomes arms, with 0 for the `reference` or
    the level that is not `treated`. Columns in `categorical` have levels even if they hold numbers.

    A table that cannot be read, has no rows or too many, or has a faulty `design` still raises.
    """
    frame = as_frame(data, na_values=na_values, keep_default_na=keep_default_na)
    if len(frame) == 0:
        raise MiateError("The data set has no rows.")
    if len(frame) > MAX_ROWS:
        raise MiateError(
            f"The data have {len(frame):,} rows, and the limit is {MAX_ROWS:,}. Analyse a sample."
        )
    recall_warnings(frame)
    encoding = Encoding(
        treatment=None if treatment is None else str(treatment),
        treated=treated,
        reference=reference,
        duration=duration,
        derived=derived or {},
        categorical=frozenset(map(str, _as_list(categorical))),
        na_values=na_values,
        keep_default_na=False if has_own_marks(frame) else keep_default_na,
    )
    names = _as_list(names) + ([] if treatment is None else [treatment])
    table = _unencoded(frame.copy(), encoding, design)
    refuse_stacked_imputations(table)
    table, problems = add_columns(table, names)
    if isinstance(na_values, Mapping):
        known = set(map(str, frame.columns))
        problems += [
            f"na_values names {key!r}, which is not a column.{suggest(key, frame.columns)}"
            for key in na_values
            if str(key) not in known
        ]
    if treatment is not None and len(table.columns) > 1 and not problems:
        _warn_of_blank_rows(table)
    if not problems:
        warn_of_repeated_people(table)
    return table, problems


def _unencoded(frame: pd.DataFrame, encoding: Encoding, design: DesignColumns | None) -> Table:
    if design is None or not design.given:
        return Table(frame, {}, encoding)

    def find(name: str) -> pd.Series:
        return frame.iloc[:, locate(frame, name)]

    return Table.of(read_survey(frame, design, find, encoding), {}, encoding)


def including(table: Table, names: Iterable[Hashable]) -> Table:
    """`table` with the columns `names` encoded too, under the same options."""
    table, problems = add_columns(table, names)
    raise_all(problems)
    return table


def add_columns(table: Table, names: Iterable[Hashable]) -> tuple[Table, list[str]]:
    """Encode those of `names` that `table` lacks. Returns a new table and the problems."""
    columns, problems = dict(table.columns), []
    for name in dict.fromkeys(map(str, _as_list(names))):
        if name not in columns:
            try:
                column = _checked_column(table, name)
            except MiateError as problem:
                problems.append(str(problem))
                continue
            twins = [c.name for c in columns.values() if str(c.label) == str(column.label)]
            if twins:
                problems.append(f"{twins[0]!r} and {name!r} are the same column. Name it once.")
            else:
                columns[name] = column
                problems += cluster_trait_problems(column, table.survey) if table.survey else ()
    return replace(table, columns=columns), problems


def _as_list(names: Iterable[Hashable]) -> list[Hashable]:
    return [names] if isinstance(names, str) else list(names)


def _checked_column(table: Table, name: str) -> Column:
    frame, encoding = table.frame, table.encoding
    position = locate(frame, name)
    label, series = frame.columns[position], frame.iloc[:, position]
    is_treatment = name == encoding.treatment
    marks = encoding.marks(label)
    labelled = report_doubts(frame, label, series, marks)
    nominal = name in encoding.categorical and not is_treatment
    if name == encoding.duration or unit_in_file(frame, series):
        column = encode_duration(series, name, marks)
    else:
        column = encode_column(series, name, marks, nominal=nominal)
    if table.survey is not None:
        if name == table.survey.columns.frequency:
            raise MiateError(f"Column {name!r} is the frequency=, and cannot have another role.")
        column = replace(column, rows=table.survey.data_rows)
    expression = encoding.derived.get(label)
    if expression and len(rows := column.data_rows(np.isinf(column.values))):
        raise MiateError(
            f"The derived column {name!r} = {expression!r} is not finite in data row "
            f"{listing(rows)}. Correct its columns there, or list their codes in na_values=."
        )
    check_observed(column)
    if is_treatment:
        column = as_treatment(column, encoding.treated, encoding.reference)
    elif name == encoding.duration:
        check_duration(column, labelled)
    elif not expression:
        check_variable(column, labelled)
    return column


def locate(frame: pd.DataFrame, name: str) -> int:
    labels = list(frame.columns)
    positions = [i for i, label in enumerate(labels) if str(label) == name]
    if len(positions) == 1:
        return positions[0]
    if positions:
        raise MiateError(
            f"The data set has {len(positions)} columns named {name!r}. Rename or drop all but one."
        )
    alike = [i for i, label in enumerate(labels) if fold(label) == fold(name)]
    if len(alike) == 1:
        warn(
            "similar_name",
            f"There is no column {name!r}. Using {labels[alike[0]]!r}, which reads the same.",
            Gravity.NOTICE,
        )
        return alike[0]
    if name in map(str, filter(None, frame.index.names)):
        hint = " It is in the index: call reset_index() first."
    else:
        hint = suggest(name, labels) or f" The columns are {listing(labels, 12)}."
    raise MiateError(f"There is no column {name!r}.{hint}")


def _warn_of_blank_rows(table: Table) -> None:
    columns = list(table.columns.values())
    blank = columns[0].data_rows(np.all([column.missing for column in columns], axis=0))
    if len(blank):
        warn(
            "blank_rows",
            f"Every column in use is missing in {len(blank):,} of the rows (data row "
            f"{listing(blank)}). They are kept; drop them if they are not real units.",
        )
