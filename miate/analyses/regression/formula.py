"""A regression's formula, taken apart: the response, the terms, and any offset or strata."""

import ast
import re
from typing import NamedTuple

from miate.errors import MiateError
from miate.formulas import algebra
from miate.formulas.expressions import function_name, hide, literal, read_factor, reveal, unhide
from miate.seams.needs import Terms

_SPECIAL = re.compile(r"\s*(offset|strata|cluster)\((.*)\)\s*")
_EXAMPLE = "as in 'sbp ~ age + sex' or 'Surv(days, died) ~ age + sex'"


class Formula(NamedTuple):
    #: A column, or the text of an expression. For a time to an event, the column of times.
    response: str
    terms: Terms
    #: Terms whose coefficients are fixed at 1.
    offset: Terms = ()
    strata: tuple[str, ...] = ()
    status: str | None = None
    #: The status that counts, if the formula names it.
    event: object = None
    is_computed: bool = False


def read_formula(text: object) -> Formula:
    sides = hide(text).split("~") if isinstance(text, str) else []
    if len(sides) != 2 or not all(map(str.strip, sides)):
        raise MiateError(f"The formula {text!r} must have a response, a ~ and terms, {_EXAMPLE}.")
    special: dict[str, list[str]] = {"offset": [], "strata": [], "cluster": []}
    ordinary = []
    for summand in _pieces(sides[1], "+"):
        if (call := _SPECIAL.fullmatch(summand)) and _depths(call[2]).count(-1) == 0:
            special[call[1]] += _pieces(call[2], ",")
        elif inner := re.search(r"\b(offset|strata)\(", summand):
            raise MiateError(f"In {text!r}, {inner[1]}() must be a term of its own.")
        else:
            ordinary.append(summand)
    if special["cluster"]:
        name = _column(special["cluster"][0], "cluster()")
        raise MiateError(f"Take cluster() out of the formula, and pass cluster={name!r}.")
    return _response(sides[0].strip())._replace(
        terms=algebra.join(reveal("+".join(ordinary))),
        offset=algebra.join(*(f"{{{reveal(code)}}}" for code in special["offset"])),
        strata=tuple(_column(code, "strata()") for code in special["strata"]),
    )


def _depths(code: str) -> list[int]:
    """How many brackets are open after each character."""
    depths, depth = [], 0
    for character in code:
        depths.append(depth := depth + (character in "([{") - (character in ")]}"))
    return depths


def _pieces(code: str, sign: str) -> list[str]:
    """`code`, split at each `sign` that is in no bracket."""
    cuts = [k for k, depth in enumerate(_depths(code)) if code[k] == sign and not depth]
    return [code[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, None], strict=True)]


def _column(code: str, where: str) -> str:
    if not code.strip().isidentifier():
        raise MiateError(
            f"{where} takes column names, not {reveal(code.strip())}. Make that a column first."
        )
    return unhide(code.strip())


def _response(code: str) -> Formula:
    if code.isidentifier():
        return Formula(unhide(code), ())
    if code.startswith("cbind("):
        raise MiateError(
            "A response cannot be cbind(events, others). Give the events and the others a row "
            "each, with their number in a column that you pass as frequency=."
        )
    if not (found := re.fullmatch(r"Surv\((.*)\)", code)):
        tree = read_factor(code).tree
        is_wrapped = isinstance(tree, ast.Call) and function_name(tree) == "I"
        inner = tree.args[0] if isinstance(tree, ast.Call) and is_wrapped else tree
        return Formula(reveal(ast.unparse(inner)), (), is_computed=True)
    if len(arguments := _pieces(found[1], ",")) != 2:
        raise MiateError(
            "Surv() takes a time and a status, as in Surv(days, status == 2). There is no form "
            "for delayed entry, or for intervals."
        )
    status, equals, level = arguments[1].partition("==")
    try:
        event = literal(ast.parse(level.strip(), mode="eval").body) if equals else None
    except SyntaxError:
        raise MiateError(f"{reveal(code)} cannot be read. Write Surv(days, status == 2).") from None
    time = _column(arguments[0], "Surv()")
    return Formula(time, (), status=_column(status, "Surv()"), event=event)
