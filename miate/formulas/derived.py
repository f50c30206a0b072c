"""Compute the columns of `derived=`: in the user's frame, and again in each imputed table.

One that has gaps is *passive*: no imputation model holds it, and its sources are imputed.
"""

import ast
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from miate.data.columns import encode_column
from miate.data.encode import including, locate
from miate.data.table import Column, Encoding, Table
from miate.errors import MiateError
from miate.formulas.derived_expressions import as_factor, conditions, definition
from miate.formulas.expressions import show
from miate.formulas.transforms import Values, compiled
from miate.reading.entries import listing
from miate.support.doubts import Gravity, unannounced, warn

# In standard deviations: what rounding may put between the data's own column and its expression.
_ROUNDING = 0.1


def sources(name: str, derived: Mapping[str, str]) -> tuple[str, ...]:
    return as_factor(definition(name, derived)).variables


def passive(table: Table) -> list[str]:
    return [name for name in table.encoding.derived if table.frame[name].isna().any()]


def with_passive(table: Table) -> Table:
    """An imputation model's table, as analyses see it."""
    with unannounced():
        return including(table, passive(table))


def add_derived(frame: pd.DataFrame, encoding: Encoding) -> pd.DataFrame:
    """A copy with the derived columns. A value is NaN if unknown, and infinite if undefined."""
    result = frame.copy(deep=False)
    for name, text in encoding.derived.items():
        try:
            result[name] = values = _computed(name, frame, encoding)
            if name in map(str, frame.columns):
                _require_same(_source(frame, name, replace(encoding, derived={})), values)
        except MiateError as error:
            raise MiateError(f"In derived {name!r} = {text!r}: {error}") from None
    return result


def completed_frame(table: Table, values: Values) -> pd.DataFrame:
    """`table.decode`. Derived columns follow their sources, which a dtype may have rounded."""
    frame = table.decode({name: values[name] for name in table.incomplete})
    with unannounced():
        return frame.assign(**{n: _computed(n, frame, table.encoding) for n in passive(table)})


class Derivation:
    """Call it with the imputed columns of a table, to have the passive ones added."""

    def __init__(self, table: Table) -> None:
        self._table = with_passive(table)
        self._trees = {name: definition(name, table.encoding.derived) for name in passive(table)}

    def __call__(self, imputed: Values) -> dict[str, np.ndarray]:
        return {**imputed, **{name: self._column(name, imputed) for name in self._trees}}

    def _column(self, name: str, imputed: Values) -> np.ndarray:
        table, column, tree = self._table, self._table[name], self._trees[name]
        found = _evaluated(tree, table, imputed)
        wrong, fault = np.isinf(found), "not finite"
        fix = "Give them families= that keep to where it is defined, or change the expression."
        if not wrong.any() and (column.levels or len(column.distinct) == 2):
            matches = found == np.array(column.spelled, dtype=float)[:, None]
            wrong, fault = ~matches.any(axis=0), f"none of {listing(column.spelled)}"
            found, fix = column.distinct[matches.argmax(axis=0)], "Merge its rare values."
        if wrong.any():
            where = " and ".join(
                f"{n!r} is {table[n].show(imputed.get(n, table[n].values)[wrong.argmax()])}"
                for n in as_factor(tree).variables
            )
            raise MiateError(
                f"The derived column {name!r} = {table.encoding.derived[name]!r} is {fault} in an "
                f"imputed data set, where {where}. {fix}"
            )
        return found


def _computed(name: str, frame: pd.DataFrame, encoding: Encoding) -> np.ndarray:
    tree = definition(name, encoding.derived)
    table = Table(frame, {n: _source(frame, n, encoding) for n in as_factor(tree).variables})
    for part in (part for node in ast.walk(tree) for part in conditions(node)):
        values = _evaluated(part, table, {})
        if len(odd := np.setdiff1d(values[np.isfinite(values)], (0, 1))):
            raise MiateError(
                f"{show(part)} stands for true or false, and is {listing(odd)}. Compare it with a "
                "value, as in x == 2."
            )
    # Where only some rows are settled so, the complete cases would be chosen by their value.
    settled = _by_logic(tree, table)
    return _evaluated(tree, table, {}) if np.isnan(settled).any() else settled


def _source(frame: pd.DataFrame, name: str, encoding: Encoding) -> Column:
    series = frame.iloc[:, locate(frame, name)]
    if series.dtype.kind in "mM":
        since = series - pd.Timestamp(0, tz=series.dt.tz) if series.dtype.kind == "M" else series
        series = since / pd.Timedelta(days=1)
    return encode_column(series, name, encoding.marks(series.name), nominal=False)


def _evaluated(tree: ast.expr, table: Table, imputed: Values) -> np.ndarray:
    factor = as_factor(tree)
    values = {name: imputed.get(name, table[name].values) for name in factor.variables}
    # A comparison would hide that one of its sides is undefined.
    compared = (node for node in ast.walk(factor.tree) if isinstance(node, ast.Compare))
    sides = (side for node in compared for side in (node.left, *node.comparators))
    with np.errstate(all="ignore"):
        found = compiled(factor.tree, table)(values, np)
        for side in (found, *(compiled(s, table)(values, np) for s in sides if _is_computed(s))):
            found = np.where(np.isfinite(side), found, np.inf)
    return np.where(np.isnan(list(values.values())).any(axis=0), np.nan, found)


def _is_computed(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp | ast.Call)


def _by_logic(tree: ast.expr, table: Table) -> np.ndarray:
    """False and unknown is false; true or unknown is true."""
    if not (parts := [_by_logic(part, table) for part in conditions(tree)]):
        return _evaluated(tree, table, {})
    if not isinstance(tree, ast.BoolOp):
        return np.where(np.isinf(parts[0]), np.inf, 1 - parts[0])
    decisive = float(isinstance(tree.op, ast.Or))
    return np.where(np.equal(parts, decisive).any(axis=0), decisive, np.max(parts, axis=0))


def _require_same(own: Column, values: np.ndarray) -> None:
    """The data's column of that name gives way only if nothing is lost with it."""
    known = values[~own.missing]
    is_near = np.abs(known - own.observed) <= _ROUNDING * (own.observed.std() if len(known) else 0)
    if not is_near.all():
        raise MiateError(
            f"the data have a column {own.name!r} already. The expression lacks a value in "
            f"{np.isnan(known).sum():,} of its rows, and has another in "
            f"{np.sum(~is_near & ~np.isnan(known)):,}. Give the derived column another name, or "
            "leave it out to use the data's own."
        )
    warn(
        "derived_replaces",
        f"The data's own column {own.name!r} agrees with its expression in derived=, up to "
        "rounding. Only the computed values are used.",
        Gravity.NOTICE,
    )
