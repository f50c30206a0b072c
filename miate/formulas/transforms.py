"""Factors as elementwise functions of columns, which NumPy and PyTensor evaluate alike."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from miate.data.table import Column, Table
from miate.errors import MiateError, suggest
from miate.formulas.expressions import (
    BASES,
    Expression,
    function_name,
    is_text,
    literal,
    options,
    read_factor,
    show,
    unhide,
)
from miate.formulas.splines import Array, polynomial, spline

Values = Mapping[str, Array]
Function = Callable[[Values, Any], Array]


def _indicator(truth: Array) -> Array:
    return truth.astype("float64")


def _equal(left: Array, right: Array) -> Array:
    # On symbolic tensors == compares the graphs, not the elements.
    return _indicator((left >= right) & (left <= right))


_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
    ast.Eq: _equal,
    ast.NotEq: lambda a, b: 1.0 - _equal(a, b),
    ast.Lt: lambda a, b: _indicator(a < b),
    ast.LtE: lambda a, b: _indicator(a <= b),
    ast.Gt: lambda a, b: _indicator(a > b),
    ast.GtE: lambda a, b: _indicator(a >= b),
}


@dataclass(frozen=True, eq=False)
class Transform:
    """A factor with its knots, centres and levels fixed. It makes one column for each name."""

    factor: Expression
    names: Sequence[str]
    columns: Callable[[Values, Any], list[Array]]
    # For a categorical factor: the positions and names of the levels other than the reference.
    contrasts: Mapping[int, str] | None = None


def fit_transform(factor: Expression, table: Table) -> Transform:
    """Fix the state of `factor` from the observed values of `table`."""
    label, column = factor.label, table[factor.variables[0]]
    if factor.plain:
        if column.levels:
            return _dummies(factor, table, None)
        return Transform(factor, [label], lambda values, xp: [values[label]])
    tree = factor.tree
    try:
        if isinstance(tree, ast.Call) and factor.categorical:
            return _dummies(factor, table, options(tree).get("reference"))
        if isinstance(tree, ast.Call) and function_name(tree) in BASES:
            inner = compiled(tree.args[0], table)
            x = _observe(inner, tree.args[0], table)
            kind, given = function_name(tree), options(tree)
            keys, basis = polynomial(x, **given) if kind == "poly" else spline(kind, x, given)
            names = [f"{label}[{key}]" for key in keys]
            return Transform(factor, names, lambda values, xp: basis(inner(values, xp), xp))
        function = compiled(tree, table)
        _observe(function, tree, table)
        return Transform(factor, [label], lambda values, xp: [function(values, xp)])
    except (MiateError, ValueError, TypeError, OverflowError) as error:
        raise MiateError(f"The term {label} cannot be built: {error}") from None


def _dummies(factor: Expression, table: Table, reference: object) -> Transform:
    column = table[factor.variables[0]]
    codes, name = column.distinct, column.name
    floats = not column.levels and table.frame[column.label].dtype.kind == "f"
    levels = [str(code) if floats else column.show(code) for code in codes]
    base = 0 if reference is None else int(np.searchsorted(codes, code_of(column, reference)))
    label = factor.label
    return Transform(
        factor,
        [f"{label}[{level}]" for level in levels],
        lambda values, xp: [_equal(values[name], code) for code in codes],
        {i: f"{label}[T.{level}]" for i, level in enumerate(levels) if i != base},
    )


def code_of(column: Column, level: object) -> np.float64:
    """The encoded value of an observed level."""
    for code in column.distinct:
        if level in (column.levels[int(code)] if column.levels else float(code), column.show(code)):
            return code
    known = [column.show(code) for code in column.distinct]
    raise MiateError(
        f"{level!r} is not an observed level of {column.name!r}, which has "
        f"{', '.join(known[:10])}{', ...' * (len(known) > 10)}.{suggest(level, known)}"
    )


def _observe(function: Function, node: ast.expr, table: Table) -> np.ndarray:
    """The values of an expression in the rows where all its columns are observed."""
    columns = [table[name] for name in read_factor(ast.unparse(node)).variables]
    seen = ~reduce(operator.or_, (column.missing for column in columns))
    if not seen.any():
        listed = " and ".join(repr(column.name) for column in columns)
        raise MiateError(f"no row has {listed} observed. Use the columns in separate terms.")
    values = {column.name: column.values[seen] for column in columns}
    with np.errstate(all="ignore"):
        result = function(values, np)
    bad = np.flatnonzero(~np.isfinite(result))
    if len(bad):
        where = " and ".join(f"{c.name!r} is {c.show(values[c.name][bad[0]])}" for c in columns)
        raise MiateError(
            f"{show(node)} is not finite in {len(bad)} of the observed rows, as where {where}. "
            "Use a form that is defined for every value, such as log1p(x) for log(x) with zeros, "
            "or leave those rows out with subset=."
        )
    return result


def compiled(node: ast.expr, table: Table) -> Function:
    match node:
        case ast.Name():
            return _numbers(table[unhide(node.id)])
        case ast.UnaryOp():
            return _apply(node.op, compiled(node.operand, table))
        case ast.BinOp():
            return _apply(node.op, compiled(node.left, table), compiled(node.right, table))
        case ast.Compare():
            pairs = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
            links = [_compare(op, *sides, table) for op, sides in pairs]
            return reduce(lambda a, b: _apply(ast.Mult(), a, b), links)
        case ast.Call():
            return _call(node, table)
    return _constant(np.float64(literal(node)))


def _constant(value: np.float64) -> Function:
    return lambda values, xp: value


def _apply(op: ast.AST, *operands: Function) -> Function:
    operation = _OPERATORS[type(op)]
    return lambda values, xp: operation(*(operand(values, xp) for operand in operands))


def _encoded(name: str) -> Function:
    return lambda values, xp: values[name]


def _numbers(column: Column) -> Function:
    """A column in arithmetic, where levels count as the numbers they are and not as codes."""
    name, levels = column.name, column.levels
    if not all(isinstance(level, Real | np.bool_) for level in levels):
        raise MiateError(
            f"{name!r} holds categories, not numbers. Use it alone, or compare it with a level, "
            f"as in I(x == {str(levels[0])!r})."
        )
    numbers = np.array(levels, dtype=float)
    if np.array_equal(numbers, np.arange(len(levels))):
        return _encoded(name)
    return lambda values, xp: sum(x * _equal(values[name], i) for i, x in enumerate(numbers))


def _compare(op: ast.cmpop, left: ast.expr, right: ast.expr, table: Table) -> Function:
    if not is_text(left) and not is_text(right):
        return _apply(op, compiled(left, table), compiled(right, table))
    text, other = (left, right) if is_text(left) else (right, left)
    if not isinstance(other, ast.Name) or is_text(other):
        raise MiateError(f"{show(text)} can only be compared with a column.")
    column = table[unhide(other.id)]
    if column.kind == "nominal" and not isinstance(op, ast.Eq | ast.NotEq):
        raise MiateError(f"the levels of {column.name!r} have no order. Compare with == or !=.")
    sides = [_constant(code_of(column, literal(text))), _encoded(column.name)]
    return _apply(op, *(sides if text is left else sides[::-1]))


def _call(node: ast.Call, table: Table) -> Function:
    name, inner = function_name(node), compiled(node.args[0], table)
    if name == "I":
        return inner
    if name not in ("center", "scale"):
        return lambda values, xp: getattr(xp, name)(inner(values, xp))
    x = _observe(inner, node.args[0], table)
    given = {"center": True, "scale": name == "scale", "ddof": 1} | options(node)
    centre, spread = given["center"], given["scale"]
    centre = x.mean() if centre is True else np.float64(float(centre))
    if spread is True:
        spread = np.sqrt(np.sum((x - centre) ** 2) / max(len(x) - given["ddof"], 1))
    # A constant column stays constant, and the design then reports it.
    spread = np.float64(float(spread) or 1.0)
    return lambda values, xp: (inner(values, xp) - centre) / spread
