"""A regression's formula, taken apart: the response, the terms, and any offset or strata."""

import ast
import re
from contextlib import suppress
from typing import NamedTuple

from miate.errors import MiateError
from miate.formulas import algebra
from miate.formulas.expressions import hide, literal, read_factor, reveal, unhide
from miate.seams.needs import Terms

_SPECIAL = re.compile(r"\s*(offset|strata|cluster)\((.*)\)\s*")
_KEYWORD = re.compile(r"\s*(?:(time|event)\s*=(?!=))?(.*)")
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
    #: Which of the response and the status are expressions.
    computed: tuple[str, ...] = ()


def read_formula(text: object) -> Formula:
    if not isinstance(text, str):
        raise MiateError(
            f"A formula is text, {_EXAMPLE}, not a {type(text).__name__}. The data come first, and "
            "several formulas go in a dict, by name."
        )
    sides = hide(text).split("~")
    if len(sides) != 2 or not all(map(str.strip, sides)):
        raise MiateError(f"The formula {text!r} must have a response, a ~ and terms, {_EXAMPLE}.")
    special: dict[str, list[str]] = {"offset": [], "strata": [], "cluster": []}
    ordinary = []
    for summand in _pieces(sides[1], "+"):
        if (call := _SPECIAL.fullmatch(summand)) and _depths(call[2]).count(-1) == 0:
            special[call[1]] += [call[2]] if call[1] == "offset" else _pieces(call[2], ",")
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
    if not (found := re.fullmatch(r"\s*(?:C\(\s*(\w+)\s*\)|(\w+))\s*", code)):
        raise MiateError(
            f"{where} takes column names, not {reveal(code.strip())!r}. Make that a column first."
        )
    return unhide(found[1] or found[2])


def _named(code: str) -> tuple[str, tuple[str, ...]]:
    """The name of a column or of an expression; and that name again, if it is to be computed."""
    if (code := code.strip()).isidentifier():
        return unhide(code), ()
    if "%in%" in code:
        raise MiateError(f"In {reveal(code)}, write %in% out, as in x == 1 | x == 2.")
    if code.startswith("C("):
        raise MiateError(
            'A response needs no factor() or C(). Name it alone, and pass family="multinomial" or '
            'family="ordinal" if its numbers stand for three or more levels.'
        )
    if code.startswith("I(") and min(_depths(code[2:-1]), default=-1) == 0:
        code = code[2:-1].strip()
    # Python would bind & and | more tightly than a comparison.
    if not re.search(r"[&|]|!(?!=)", code):
        code = read_factor(code).code
    if (name := reveal(code)).startswith(("scale(", "center(")):
        raise MiateError(f"{name} cannot be a response. Write its numbers, as in I((y - 50) / 10).")
    return (unhide(code), ()) if code.isidentifier() else (name, (name,))


def _response(code: str) -> Formula:
    if code.startswith("cbind("):
        raise MiateError(
            "A response cannot be cbind(events, others). Give the events and the others a row "
            "each, with their number in a column that you pass as frequency=."
        )
    if not (found := re.fullmatch(r"Surv\((.*)\)", code)):
        name, computed = _named(code)
        return Formula(name, (), computed=computed)
    pieces = [_KEYWORD.fullmatch(piece) for piece in _pieces(found[1], ",")]
    given = {piece[1] or k: piece[2] for k, piece in enumerate(pieces) if piece}
    time, status = given.get("time", given.get(0)), given.get("event", given.get(1))
    if len(pieces) != 2 or not time or not status:
        raise MiateError(
            "Surv() takes a time and a status, as in Surv(days, status == 2); if no row is "
            "censored, Surv(days, days >= 0). There is no form for delayed entry, or for intervals."
        )
    event = None
    # With the event named in the status's own column, imputation keeps every cause's hazard.
    if equality := re.fullmatch(r"\s*(\w+)\s*==(.*)", status):
        with suppress(SyntaxError, MiateError):
            event, status = literal(ast.parse(equality[2].strip(), mode="eval").body), equality[1]
    (time, times), (status, statuses) = _named(time), _named(status)
    return Formula(time, (), status=status, event=event, computed=(*times, *statuses))
