"""Lists, pairs and calls as they are typed in flags. Nothing is evaluated."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from inspect import signature
from typing import Any

from miate.errors import MiateError, suggest

_QUOTED = r'"[^"]*"|`[^`]*`'
_OPERATORS = re.compile(r"[+*:/^~({]")
_CONSTANTS = {"none": None, "true": True, "false": False, "inf": float("inf")}


def split(texts: Iterable[str]) -> list[str]:
    """The items of comma lists. A comma inside brackets, "quotes" or `backticks` is kept."""
    items = []
    for text in texts:
        depth = start = 0
        for mark in re.finditer(rf"{_QUOTED}|[][(){{}},]", text):
            depth += (mark[0] in "([{") - (mark[0] in ")]}")
            if mark[0] == "," and depth <= 0:
                items.append(text[start : mark.start()])
                start = mark.end()
        items.append(text[start:])
    return [item.strip() for item in items if item.strip()]


def unquoted(item: str) -> str:
    return item[1:-1] if re.fullmatch(_QUOTED, item) else item


def names(texts: Iterable[str], columns: Collection[str]) -> list[str]:
    """Items, of which a whole text is one if a column has that name."""
    return [item for text in texts for item in ([text] if text in columns else split([text]))]


def terms(texts: Iterable[str], columns: Collection[str]) -> list[str] | str:
    """Column names, or one formula if any item is neither a column nor a plain name."""
    from miate.formulas.algebra import describe
    from miate.reading.entries import fold

    known, items = set(map(fold, columns)), names(texts, columns)
    is_name = [
        fold(item) in known or unquoted(item) != item or not _OPERATORS.search(item)
        for item in items
    ]
    if all(is_name):
        return list(map(unquoted, items))
    return " + ".join(
        describe((unquoted(item),)) if name else item
        for item, name in zip(items, is_name, strict=True)
    )


def pair(text: str) -> tuple[str | None, str]:
    """The two sides of COLUMN=VALUE, or None and the whole text."""
    if found := re.fullmatch(rf'\s*({_QUOTED}|[^="`]+?)\s*=\s*(.*)', text, re.DOTALL):
        return unquoted(found[1]), found[2]
    return None, text


def call(flag: str, text: str, classes: Mapping[str, Any]) -> Any:
    """The object that "Censored(0, high=5)" stands for. A bare word in the brackets is text."""
    by_folded = {name.casefold(): kind for name, kind in classes.items()}

    def malformed() -> MiateError:
        return MiateError(
            f"{flag} cannot read {text!r}. Write a name, then in brackets any settings: numbers, "
            "words or quoted text, as in Censored(0, 5) or Quantile(bmi, q=0.9)."
        )

    def built(name: str, args: list[Any], keywords: dict[str, Any]) -> Any:
        if (kind := by_folded.get(name.casefold())) is None:
            raise MiateError(
                f"{flag} does not know {name!r}.{suggest(name, classes)} "
                f"Use one of {', '.join(classes)}."
            )
        try:
            return kind(*args, **keywords)
        except (TypeError, ValueError) as error:
            settings = ", ".join(p for p in signature(kind).parameters if not p.startswith("_"))
            raise MiateError(
                f"{flag} cannot use {text!r}: {kind.__name__} takes {settings or 'no settings'} "
                f"({str(error).rpartition('() ')[2]})."
            ) from error

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Call(ast.Name(name), args, keywords) if all(k.arg for k in keywords):
                named = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                return built(name, list(map(value, args)), named)
            case ast.Name(word):
                return _CONSTANTS.get(word.casefold(), word)
            case ast.Constant(constant):
                return constant
            case ast.List(items) | ast.Tuple(items):
                return tuple(map(value, items))
            case ast.Dict(keys, items) if all(keys):
                return dict(zip(map(value, filter(None, keys)), map(value, items), strict=True))
            case ast.UnaryOp(ast.USub(), inner) if isinstance(number := value(inner), int | float):
                return -number
        raise malformed()

    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise malformed() from error
    if not isinstance(tree, ast.Name | ast.Call):
        raise malformed()
    return built(tree.id, [], {}) if isinstance(tree, ast.Name) else value(tree)
