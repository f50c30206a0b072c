"""The factors of a formula: how names are quoted, and which expressions are allowed."""

import ast
import keyword
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from miate.errors import MiateError, suggest

ELEMENTWISE = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")
# What each function takes after its first argument, in formulaic's order.
OPTIONS: dict[str, tuple[str, ...]] = {
    "I": (),
    "C": ("reference",),
    **dict.fromkeys(ELEMENTWISE, ()),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "ns": ("df", "knots"),
}
BASES = ("poly", "bs", "cr", "ns")
# What to write for the functions of R that have no counterpart.
_INSTEAD = {
    "rcs": "For a restricted cubic spline with 4 knots, write ns(x, df=3).",
    **dict.fromkeys(("s", "pspline"), "For a smooth curve, write ns(x, df=4)."),
    "cut": "Write a term for each band but the first: I(50 <= x < 65) + I(x >= 65).",
    "ifelse": "A condition counts as 1 or 0, as in I(x > 60).",
    "as.numeric": "A column of numbers needs none. Turn any other into numbers first.",
    "frailty": "There are no random effects. For rows that belong together, pass cluster=.",
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ALLOWED = (
    "A term may use column names, numbers, + - * / **, comparisons, {...} and the functions "
    f"{', '.join(OPTIONS)}."
)

_STRING = r"""(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')"""
_PIECE = re.compile(
    r"(?P<package>\b(?:splines|survival|stats|rms)::)|"
    rf"%in%|`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<escaped>{_STRING})\s*\)|(?P<string>{_STRING})"
    r"|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<call>\s*\()?|(?P<stray>[`'\"#])|(?P<caret>\^)|\s+"
)
_HIDDEN = re.compile(r"\b_(name|text)_((?:[0-9a-f]{2})*)_\b")


@dataclass(frozen=True)
class Expression:
    """A column or an expression. `code` is Python syntax, with odd names and text hidden."""

    code: str
    variables: tuple[str, ...]
    positive: tuple[str, ...] = ()
    categorical: bool = False

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(_identifier(name), (name,))

    @property
    def plain(self) -> bool:
        return self.code.isidentifier()

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def is_curve(self) -> bool:
        """Whether it is a spline, a polynomial or a power of one column."""
        is_basis = isinstance(tree := self.tree, ast.Call) and function_name(tree) in BASES
        return len(self.variables) == 1 and (is_basis or "**" in self.code)

    @property
    def label(self) -> str:
        """The factor in the name of a design column."""
        return self.variables[0] if self.plain else reveal(self.code)

    @property
    def text(self) -> str:
        """The factor in a formula."""
        bare = self.plain or isinstance(self.tree, ast.Call)
        return reveal(self.code) if bare else f"{{{reveal(self.code)}}}"


def hide(text: str) -> str:
    """Replace odd names and strings by identifiers, so that no parser can misread them."""

    def replace(match: re.Match[str]) -> str:
        if match["stray"]:
            raise MiateError(f"{text!r} has a stray {match['stray']}. Put odd names in backticks.")
        if match["quoted"] is not None:
            return f" {_identifier(match['quoted'])} "
        if match["escaped"]:
            return f" {_identifier(_string(match['escaped']))} "
        if match["string"]:
            return f" {_encode('text', _string(match['string']))} "
        if match["package"]:
            return " "
        if match["call"]:
            if (word := match["word"]) in _INSTEAD:
                raise MiateError(f"{word}() is not allowed. {_INSTEAD[word]}")
            return "C(" if word in ("factor", "as.factor") else f"{word}("
        if match["word"] and match["word"] not in ("True", "False"):
            return _identifier(match["word"])
        # R writes powers with ^, which Python would give another precedence.
        return "**" if match["caret"] else match[0].strip() or " "

    return _PIECE.sub(replace, text)


def unhide(identifier: str) -> str:
    """The column name or string that an identifier stands for."""
    match = _HIDDEN.fullmatch(identifier)
    return bytes.fromhex(match[2]).decode(errors="surrogatepass") if match else identifier


def reveal(code: str) -> str:
    """Undo `hide`."""

    def replace(match: re.Match[str]) -> str:
        value = unhide(match[0])
        if match[1] == "text":
            return repr(value)
        if re.fullmatch(r"[^\W\d][\w.]*", value) and value not in ("True", "False"):
            return value
        return f"Q({value!r})" if "`" in value else f"`{value}`"

    return _HIDDEN.sub(replace, code)


@lru_cache(maxsize=4096)
def read_factor(code: str) -> Expression:
    """Check the hidden text of one factor against what is allowed."""
    try:
        tree = _without_relevel(ast.parse(code.strip(), mode="eval").body)
        names: list[str] = []
        positive: list[str] = []
        _check(tree, names, positive, whole=True)
        code = ast.unparse(tree)
    except (SyntaxError, ValueError, RecursionError):
        raise MiateError(
            f"{reveal(code)} cannot be read. Put backticks round a name with spaces or signs."
        ) from None
    if not names:
        raise MiateError(f"{reveal(code)} uses no column. If it is a name, put it in backticks.")
    categorical = isinstance(tree, ast.Call) and function_name(tree) == "C"
    return Expression(code, tuple(dict.fromkeys(names)), tuple(positive), categorical)


def _without_relevel(tree: ast.expr) -> ast.expr:
    if not isinstance(tree, ast.Call) or function_name(tree) != "relevel":
        return tree
    # To R, a number there is a level's position.
    match [*tree.args, *(k.value for k in tree.keywords)]:
        case [ast.Call(func=ast.Name(id="C"), args=[x], keywords=[]) | x, level] if is_text(level):
            return ast.Call(ast.Name("C"), [x, level], [])
    raise MiateError(f"{show(tree)} must name a level in quotes, as in relevel(x, ref='2').")


def function_name(call: ast.Call) -> str:
    name = ast.unparse(call.func)
    prefix, _, rest = name.partition(".")
    return rest if prefix in ("np", "numpy") and rest in ELEMENTWISE else name


def options(call: ast.Call) -> dict[str, Any]:
    """The arguments of a call after the first, by name."""
    name = function_name(call)
    known = OPTIONS[name]
    given = [*zip(known, call.args[1:], strict=False), *((k.arg, k.value) for k in call.keywords)]
    found = {str(key): node for key, node in given}
    if len(found) != len(call.args) - 1 + len(call.keywords) or not set(found) <= set(known):
        takes = f"a column, then {', '.join(known)}" if known else "one argument"
        raise MiateError(f"{show(call)} has the wrong arguments: {name}() takes {takes}.")
    if name == "C" and isinstance(contrast := found.get("reference"), ast.Call):
        inner = [*contrast.args, *(k.value for k in contrast.keywords)]
        if function_name(contrast) not in ("contr.treatment", "Treatment") or len(inner) > 1:
            raise MiateError(f"{show(call)}: only a reference level can be set, as in C(x, 'b').")
        found = {"reference": inner[0]} if inner else {}
    return {key: literal(node) for key, node in found.items()}


def is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and bool(re.fullmatch(r"_text_[0-9a-f]*_", node.id))


def literal(node: ast.expr) -> Any:
    """The number, truth value, string or list that `node` spells out."""
    match node:
        case ast.Name(id=name) if is_text(node):
            return unhide(name)
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
        case ast.Name(id="TRUE" | "FALSE" as name):
            return name == "TRUE"
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return [literal(item) for item in items]
    raise MiateError(f"{show(node)} must be a number, True, False, quoted text or a list.")


def show(node: ast.expr) -> str:
    return reveal(ast.unparse(node))


def _check(node: ast.expr, names: list[str], positive: list[str], whole: bool = False) -> None:
    """Refuse what is not allowed, and collect the columns used."""
    children: list[ast.expr] = []
    match node:
        case ast.Name(id=name) if not is_text(node):
            names.append(unhide(name))
        case ast.Constant(value=int() | float()):
            pass
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            children = [node.operand]
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            children = [node.left, node.right]
        case ast.Compare() if all(isinstance(op, _COMPARISONS) for op in node.ops):
            children = [side for side in (node.left, *node.comparators) if not is_text(side)]
        case ast.Call() if (name := function_name(node)) in OPTIONS:
            options(node)
            if not node.args:
                raise MiateError(f"{show(node)} needs a column as its first argument.")
            children = [first := node.args[0]]
            if name in ("C", *BASES) and not whole:
                raise MiateError(f"{show(node)} makes several columns and must stand alone.")
            if name == "C" and not isinstance(first, ast.Name):
                raise MiateError(f"{show(node)}: C() takes a column. For a condition use I().")
            if name in ("log", "log2", "log10", "sqrt") and isinstance(first, ast.Name):
                positive.append(unhide(first.id))
        case _:
            hint = suggest(function_name(node), OPTIONS) if isinstance(node, ast.Call) else ""
            raise MiateError(f"{show(node)} is not allowed. {_ALLOWED}{hint}")
    for child in children:
        _check(child, names, positive)


def _string(source: str) -> str:
    try:
        return source[1:-1].encode("ascii", "backslashreplace").decode("unicode_escape")
    except UnicodeDecodeError:
        raise MiateError(f"{source} has a broken escape. Write a backslash twice.") from None


def _encode(kind: str, value: str) -> str:
    return f"_{kind}_{value.encode(errors='surrogatepass').hex()}_"


def _identifier(name: str) -> str:
    ordinary = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if ordinary and not name.startswith(("_name_", "_text_")) else _encode("name", name)
