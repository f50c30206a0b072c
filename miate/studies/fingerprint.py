"""A study's settings as text, to tell whether kept repeats belong to it.

Folders hold this text, so any change to it needs a new folder format.
"""

import dataclasses
import dis
import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.effects.learning import ADDED
from miate.analyses.plan import Plan
from miate.inference.martingale import Martingale
from miate.questions.answer import Answer
from miate.questions.measurement import Measurement
from miate.seams.estimates import Term
from miate.support.wrapper import unwrap

_DATA = (int, float, str, range, set, frozenset, np.ndarray, np.generic, pd.DataFrame, pd.Series)


def describe(value: Any) -> str:
    """Text that is the same in every process, and changes when the value does."""
    if isinstance(value, FunctionType):
        return f"{value.__qualname__} (fingerprint {_digest(_definition(value))})"
    if isinstance(value, Plan):
        return "<miate.questions.question.Question object>"  # as folders have it
    if isinstance(value, partial):
        return f"partial{describe([value.func, value.args, value.keywords])}"
    if inspect.ismethod(value):
        return f"{describe(value.__func__)} of {describe(value.__self__)}"
    if isinstance(value, Mapping):
        pairs = sorted(f"{describe(k)}: {describe(v)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, set | frozenset):
        return describe(sorted(map(describe, value)))
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"table {_digest(value.to_csv())}"
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, CodeType):
        return describe([value.co_code, value.co_consts, value.co_names])
    if (fields := _fields(value)) is not None:
        return f"{type(value).__qualname__}{describe(fields)}"
    if callable(value) and isinstance(call := type(value).__call__, FunctionType):
        return f"{describe(call)} of {describe(getattr(value, '__dict__', {}))}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _definition(function: FunctionType) -> str:
    """The source of a function and of those it uses in its module, with the data they read."""
    reached, text = [function], ""

    def outline(value: Any) -> Any:
        """`value` with a name in place of whatever is not data."""
        if isinstance(value, partial):
            value = [value.func, value.args, value.keywords]
        if (fields := _fields(value)) is not None:
            return [type(value).__qualname__, outline(fields)]
        if isinstance(value, dict):
            return {key: outline(member) for key, member in value.items()}
        if isinstance(value, tuple | list):
            return list(map(outline, value))
        if not callable(value):
            return value if isinstance(value, _DATA) else None
        value = inspect.unwrap(value)
        is_own = isinstance(value, FunctionType) and value.__module__ == function.__module__
        if is_own and value not in reached:
            reached.append(value)
        return getattr(value, "__name__", None)

    for current in reached:
        try:
            text += inspect.getsource(current)
        except OSError:  # typed at a prompt
            text += describe(current.__code__)
        text += describe(outline(_read_by(current)))
    return text


def _read_by(function: FunctionType) -> dict[Any, Any]:
    """The globals, enclosing variables and defaults of a function."""
    code, scope = function.__code__, function.__globals__
    read: dict[Any, Any] = {name: scope[name] for name in sorted(_globals(code)) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            read[name] = cell.cell_contents
    return read | (function.__kwdefaults__ or {}) | dict(enumerate(function.__defaults__ or ()))


def _globals(code: CodeType) -> Iterator[str]:
    """Also those of its lambdas and generator expressions, which `getclosurevars` misses."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals(constant)


def _fields(value: Any) -> dict[str, Any] | None:
    # Folders of format 1 name the parts of these four as follows.
    if isinstance(value, Term | Martingale):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    if isinstance(plain := unwrap(value), Answer):
        private = {f"_{n}": getattr(plain, n) for n in ("terms", "martingale", "pooling")}
        private["_question"] = plain.plan
        return private | {n: getattr(value, n) for n in ("fit", "description", "warnings")}
    if isinstance(plain, Measurement):
        values = plain.values
        private = {"_terms": values.terms, "_question": plain.plan}
        private["_notes"] = [doubt.text for doubt in values.doubts]
        return private | {"dataset": values.dataset, "fit": value.fit}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = {field: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {f.name: v for f, v in own.items() if not (f.metadata == ADDED and v == f.default)}
    return vars(value) if isinstance(value, SimpleNamespace) else None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
