"""Put back the rows that a design leaves out, which other programs need for its variance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from miate.data.table import Column, Table
from miate.reading.entries import Marks, as_number, identity, listing
from miate.support.doubts import warn


def with_every_row(table: Table) -> Table:
    """`table` over the user's whole frame. Analysed rows keep their codes."""
    survey = table.survey
    if survey is None or not survey.left_out:
        return table
    outside, columns = np.setdiff1d(np.arange(len(survey.frame)), survey.rows), {}
    for name, column in table.columns.items():
        marks = table.encoding.marks(column.label)
        other = _encoded_like(column, survey.frame.iloc[outside, table.positions[name]], marks)
        values = np.empty(len(survey.frame))
        values[survey.rows], values[outside] = column.values, other.values
        columns[name] = replace(other, values=values, rows=None)
    return Table(survey.frame, columns, table.encoding)


def _encoded_like(column: Column, series: pd.Series, marks: Marks) -> Column:
    """Further rows of `column`. A level that only they have comes last."""
    codes, cells = pd.factorize(series)
    levels = {identity(level): level for level in column.levels}
    positions = {key: k for k, key in enumerate(levels)}
    # The extra last entry serves code -1, which pandas gives to its own missing values.
    encoded, words = np.full(len(cells) + 1, np.nan), []
    for k, cell in enumerate(cells.tolist()):
        if cell in marks:
            continue
        if column.levels:
            levels.setdefault(identity(cell), cell)
            encoded[k] = positions.setdefault(identity(cell), len(positions))
        elif (number := as_number(cell)) is not None:
            encoded[k] = number
        else:
            words.append(cell)
    if words:
        warn(
            "text_exported_as_missing",
            f"Column {column.name!r} holds numbers, but {listing(words)} in rows that are not "
            "analysed. Those values are exported as missing.",
        )
    return replace(column, values=encoded[codes], levels=tuple(levels.values()))
