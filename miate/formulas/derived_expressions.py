"""The expressions of `derived=`: a formula's factors, with and, or and not."""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from miate.errors import MiateError
from miate.formulas.expressions import (
    ELEMENTWISE,
    Expression,
    function_name,
    hide,
    is_text,
    read_factor,
    show,
    unhide,
)

# As in R, these signs bind less tightly than a comparison. ~ binds tightly, as in pandas.
_LOGIC = {"and": "&&?", "or": r"\|\|?", "not": "!(?!=)"}


def read_derived(given: Any) -> dict[str, str]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(t, str) for t in given.values())):
        raise MiateError("derived must be a dict of texts, such as {'bmi': 'weight / height**2'}.")
    return {str(name): text.strip() for name, text in given.items()}


def definition(name: str, derived: Mapping[str, str], users: tuple[str, ...] = ()) -> ast.expr:
    """The expression of `name`, written out in the columns of the data."""
    if name in users:
        raise MiateError(f"{name!r} is computed from itself. Give the new column another name.")
    code = hide(derived[name])
    for word, signs in _LOGIC.items():
        code = re.sub(rf"{signs}|\b{hide(word)}\b", f" {word} ", code)
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise MiateError(
            "it cannot be read. Put backticks round a name with spaces or signs."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and function_name(node) not in ("I", *ELEMENTWISE):
            raise MiateError(
                f"{show(node)} is not allowed. The functions are {', '.join(ELEMENTWISE)}; write "
                "splines, levels and scaling in the formula."
            )
    as_factor(tree)
    return with_columns(tree, derived, lambda other: definition(other, derived, (*users, name)))


def with_columns(tree: ast.expr, names: Any, meaning: Callable[[str], ast.expr]) -> ast.expr:
    """`tree`, changed in place, with the `meaning` of each of `names`."""

    class Replacing(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return (
                node if is_text(node) or unhide(node.id) not in names else meaning(unhide(node.id))
            )

        def visit_Call(self, node: ast.Call) -> ast.expr:
            return ast.Call(node.func, list(map(self.visit, node.args)), node.keywords)

    return Replacing().visit(tree)


def conditions(node: ast.AST) -> list[ast.expr]:
    """What an and, an or or a not applies to. Any other node has none."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        return [node.operand]
    return node.values if isinstance(node, ast.BoolOp) else []


def as_factor(tree: ast.expr) -> Expression:
    """With its logic as arithmetic on zeros and ones, which any formula may hold."""
    return read_factor(f"I({ast.unparse(_Arithmetic().visit(ast.parse(ast.unparse(tree))))})")


class _Arithmetic(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        turn = _complement if isinstance(node.op, ast.Or) else lambda part: part
        parts = (turn(self.visit(part)) for part in node.values)
        return turn(reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), parts))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return (
            _complement(self.visit(node.operand)) if conditions(node) else self.generic_visit(node)
        )


def _complement(node: ast.expr) -> ast.expr:
    return ast.BinOp(ast.Constant(1), ast.Sub(), node)
