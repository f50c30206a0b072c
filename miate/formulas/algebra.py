"""Read, combine and print formulas. Nothing here needs data, and no text is run as code."""

import ast
import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any

from miate.data.roles import Terms
from miate.errors import MiateError
from miate.formulas.expressions import Expression, hide, read_factor, reveal, unhide
from miate.support.limits import MAX_FORMULA_TERMS

Monomial = tuple[Expression, ...]

_NAME = r"\s*[A-Za-z_]\w*\s*"
_MOST_PRODUCTS = 200_000
_TOO_MANY = (
    f"it expands to too many terms: the limit is {MAX_FORMULA_TERMS:,}. Use fewer interactions."
)


def split(formula: str) -> tuple[str, str]:
    """Split "y ~ rhs" into the name of the response and the right-hand side."""
    sides = hide(formula).split("~") if isinstance(formula, str) else []
    if len(sides) != 2 or not re.fullmatch(_NAME, sides[0]):
        raise MiateError(
            f"The formula {formula!r} must have one column name, a ~ and then terms, as in "
            "'income ~ age + sex'. Put backticks round a name with spaces or signs."
        )
    tildes = (i for i, character in enumerate(formula) if character == "~")
    # A ~ may also stand inside the quoted name of the response.
    at = next(i for i in tildes if _hides_to(formula[:i], sides[0]))
    return unhide(sides[0].strip()), formula[at + 1 :].strip()


def parse(terms: Terms) -> tuple[Monomial, ...]:
    """Expand `terms` into products of factors, in the order written, without the intercept."""
    if isinstance(terms, str):
        return _parse_text(terms)
    return tuple((Expression.of_column(name),) for name in dict.fromkeys(terms))


def variables(terms: Terms) -> tuple[str, ...]:
    """The names of the columns that `terms` use."""
    return _unique(name for factor in _factors(terms) for name in factor.variables)


def categorical_variables(terms: Terms) -> tuple[str, ...]:
    """The columns inside `C()`."""
    return _unique(factor.variables[0] for factor in _factors(terms) if factor.categorical)


def positive_variables(terms: Terms) -> tuple[str, ...]:
    """The columns that stand alone inside a logarithm or a square root."""
    return _unique(name for factor in _factors(terms) for name in factor.positive)


def compared_variables(terms: Terms) -> tuple[str, ...]:
    """The columns in a comparison, at whose cut-off a term jumps."""
    nodes = (node for factor in _factors(terms) for node in ast.walk(factor.tree))
    comparisons = (ast.unparse(node) for node in nodes if isinstance(node, ast.Compare))
    return _unique(name for code in comparisons for name in read_factor(code).variables)


def join(*terms: Terms) -> Terms:
    """Every term of the arguments, once."""
    return _write(_distinct(term for part in terms for term in parse(part)))


def restrict(terms: Terms, allowed: Collection[str]) -> Terms:
    """The terms that use only `allowed` columns."""
    return _write(
        [
            term
            for term in parse(terms)
            if all(name in allowed for factor in term for name in factor.variables)
        ]
    )


def beyond(terms: Terms, others: Terms) -> Terms:
    """The terms that are not among `others`."""
    known = set(map(frozenset, parse(others)))
    return _write([term for term in parse(terms) if frozenset(term) not in known])


def within_levels(terms: Terms, name: str | None) -> Terms:
    """What `terms` come to in a model that is fitted apart at each level of the column `name`."""
    left = (tuple(f for f in term if f.variables != (name,)) for term in parse(terms))
    return _write(_distinct(filter(None, left)))


def each(terms: Terms) -> list[Terms]:
    """The terms one by one: a tuple for a plain column, and text for any other."""
    return [_write([term]) for term in parse(terms)]


def written(response: str, terms: Terms) -> str:
    """The formula that `split` takes apart."""
    return f"{describe((response,))} ~ {describe(terms)}"


def describe(terms: Terms) -> str:
    """The right-hand side as text that reads back as the same terms."""
    return terms.strip() if isinstance(terms, str) and parse(terms) else _text(parse(terms))


def _hides_to(text: str, hidden: str) -> bool:
    try:
        return hide(text) == hidden
    except MiateError:
        return False


def _factors(terms: Terms) -> Iterable[Expression]:
    return (factor for term in parse(terms) for factor in term)


def _unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _distinct(terms: Iterable[Monomial]) -> tuple[Monomial, ...]:
    first: dict[frozenset[Expression], Monomial] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return tuple(first.values())


def _text(terms: Collection[Monomial]) -> str:
    return " + ".join(":".join(factor.text for factor in term) for term in terms) or "1"


def _write(terms: Collection[Monomial]) -> Terms:
    if all(len(term) == 1 and term[0].plain for term in terms):
        return tuple(term[0].variables[0] for term in terms)
    return _text(terms)


@lru_cache(maxsize=1024)
def _parse_text(text: str) -> tuple[Monomial, ...]:
    try:
        hidden = hide(text)
        parts = [part for part in hidden.split("+") if part.strip() != "1"]
        if not hidden.strip():
            return ()
        if all(re.fullmatch(_NAME, part) for part in parts):
            products = [[part.strip()] for part in parts]
        else:
            products = _expand(hidden)
        if len(products) > MAX_FORMULA_TERMS:
            raise MiateError(_TOO_MANY)
        return _distinct(tuple(map(read_factor, product)) for product in products)
    except MiateError as error:
        shown = text if len(text) <= 300 else f"{text[:300]}..."
        raise MiateError(f"In the formula {shown!r}: {error}") from None


def _expand(hidden: str) -> list[list[str]]:
    """The code of the factors of each term, by formulaic's grammar."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if "~" in hidden:
        raise MiateError("only a right-hand side is expected here. Remove the ~ and the response.")
    if re.search(r"\([^(<>=]*\|[^<>=]*\)", hidden):
        raise MiateError(
            "there are no random effects. For rows that belong together, pass cluster=."
        )
    if re.search(r"[&|]|!(?!=)", hidden):
        raise MiateError(
            "&, | and ! are not allowed. Name the condition first, as in "
            "derived={'both': 'age > 60 & smoker == 1'}."
        )
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        _check_operators(parser.get_ast(hidden))
        terms = list(parser.get_terms(hidden).root)  # type: ignore[attr-defined]
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, RecursionError) as e:
        reason = reveal(str(e).partition("\n")[0]).rstrip(".")
        raise MiateError(
            f"it cannot be read ({reason}). Join terms with +, and put backticks round a name "
            "with spaces or signs."
        ) from None
    products = [[factor.expr for factor in term.factors] for term in terms]
    if ["1"] not in products:
        raise MiateError("a model always has an intercept. Remove the '0 +' or '- 1'.")
    return [product for product in products if product != ["1"]]


def _check_operators(root: Any) -> None:
    """Refuse operators that mislead, and expansions that would not end in good time."""
    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    powered = False
    for node in reversed(nodes):
        symbol = node.operator.symbol if hasattr(node, "args") else None
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        count = sum(sizes) or 1
        if symbol == ".":
            raise MiateError("'.' for all other columns is not supported. Name the columns.")
        if symbol in (":", "*"):
            count = sizes[0] * sizes[1] + (count if symbol == "*" else 0)
        elif symbol == "**":
            if sizes[0] == 1:
                raise MiateError(
                    "outside I(), a power crosses terms, and leaves a single term as it is. "
                    "For a square write I(x**2)."
                )
            power = str(node.args[1])
            if not power.isdecimal() or int(power) < 1:
                raise MiateError("a power of terms must be a whole number, as in (a + b + c)**2.")
            count, powered = sizes[0] ** min(int(power), 64), True
        # Products that repeat each other count here, so crossing is allowed more than the limit.
        if count > (_MOST_PRODUCTS if powered else 5 * MAX_FORMULA_TERMS):
            raise MiateError(_TOO_MANY)
        counts[id(node)] = count
