"""Which columns of a table are variables, when the user names none."""

from collections.abc import Container

import numpy as np

from miate.data.encode import add_columns
from miate.data.screening import IDENTIFIER_NAME
from miate.data.table import Table
from miate.reading.entries import listing
from miate.support.doubts import Doubt, Gravity

# An identifier with so few values names sites or arms, which may help to impute.
_MOST_CODES = 10


def usable_columns(table: Table, named: Container[str]) -> tuple[list[str], list[Doubt]]:
    """Those that can be imputed or imputed from, or are `named`; and a doubt about any others."""
    design = table.survey.columns.given.values() if table.survey else ()
    names = [name for name in dict.fromkeys(map(str, table.frame.columns)) if name not in design]
    reasons = {name: why for name in names if name not in named and (why := _unfit(table, name))}
    blank = set(map(str, table.frame.columns[table.frame.isna().any()]))
    gaps = [name for name in reasons if name in blank]
    text = (
        "Some columns are neither imputed nor used to impute, and stay as they are. "
        + "".join(f"{reason}. " for reason in reasons.values())
        + f"Values are still missing in {listing(gaps, 20)}. " * bool(gaps)
        + "To choose for yourself, give columns=."
    )
    doubts = [Doubt("columns_left_out", text, Gravity.NOTICE, tuple(reasons))] if reasons else []
    return [name for name in names if name not in reasons], doubts


def _unfit(table: Table, name: str) -> str:
    encoded, problems = add_columns(table, [name])
    if problems:
        return problems[0].partition(". ")[0]
    column = encoded[name]
    count, n = len(column.distinct), len(column.observed)
    if count < 2:
        return f"Column {name!r} has only one value"
    if column.kind == "nominal" and count > max(n / 3, 5):
        return f"Column {name!r} looks like free text or names, with {count:,} values in {n:,} rows"
    counts_up = encoded.positions[name] == 0 and np.all(np.diff(column.values) > 0)
    if column.whole and count > _MOST_CODES and (counts_up or IDENTIFIER_NAME.search(name)):
        return f"Column {name!r} looks like an identifier"
    return ""
