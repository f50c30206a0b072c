"""A study's settings and finished repeats, kept as JSON files."""

import dataclasses
import hashlib
import inspect
import json
import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from miate.atomic import replacing
from miate.errors import MiateError, warn
from miate.studies.engines import Outcome

_FORMAT = 1
_PLAIN = (bool, int, float, str, type(None))


class Folder:
    """Opening one checks that the repeats in it were made with the same `settings`."""

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        self._path = Path(path).expanduser()
        described = {"format": _FORMAT, **{name: describe(v) for name, v in settings.items()}}
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MiateError(f"folder={str(path)!r} cannot be made: {error}.") from error
        if any(self._path.glob("repeat-*.json")):
            self._require_same(described)
        else:
            self._write("study.json", described)

    def _require_same(self, settings: dict[str, Any]) -> None:
        try:
            kept = dict(json.loads((self._path / "study.json").read_bytes()))
        except (OSError, TypeError, ValueError) as error:
            raise MiateError(
                f"{self._path} holds repeats, but its study.json cannot be read, so their settings "
                "are unknown. Use another folder."
            ) from error
        differences = [
            f"{name} was {kept.get(name, 'not given')} and is {settings.get(name, 'not given')}"
            for name in {**kept, **settings}
            if kept.get(name) != settings.get(name)
        ]
        if differences:
            raise MiateError(
                f"{self._path} holds a study with other settings: {'; '.join(differences)}. "
                "Go back to those settings, or use another folder."
            )

    def finished(self, repeats: int) -> dict[int, Outcome]:
        found = {}
        for repeat in range(repeats):
            if not (path := self._path / _name(repeat)).exists():
                continue
            try:
                kept = json.loads(path.read_bytes())
                found[repeat] = Outcome(repeat, kept["records"], None, tuple(kept["warnings"]))
            except (KeyError, TypeError, ValueError):
                warn(f"{path} is damaged, so that repeat is run again.")
        return found

    def keep(self, outcome: Outcome) -> None:
        self._write(_name(outcome.task), {"records": outcome.value, "warnings": outcome.warnings})

    def _write(self, name: str, content: Any) -> None:
        with replacing(self._path / name) as draft:
            draft.write_text(json.dumps(content), "utf-8")


def _name(repeat: int) -> str:
    return f"repeat-{repeat:06d}.json"


def describe(value: Any) -> str:
    """Text that is the same in every process, and changes when the value does."""
    if isinstance(value, FunctionType):
        return f"{value.__qualname__} (fingerprint {_digest(_definition(value))})"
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
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return f"{type(value).__qualname__}{describe(fields)}"
    if callable(value) and isinstance(call := type(value).__call__, FunctionType):
        return f"{describe(call)} of {describe(getattr(value, '__dict__', {}))}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _definition(function: FunctionType) -> str:
    """A function's own source, with the plain constants that it reads from outside."""
    try:
        source = inspect.getsource(function)
    except OSError:  # typed at a prompt
        source = describe(function.__code__)
    outside = inspect.getclosurevars(function)
    read = {**outside.globals, **outside.nonlocals, **(function.__kwdefaults__ or {})}
    read |= dict(enumerate(function.__defaults__ or ()))  # type: ignore[arg-type]
    return source + describe({name: v for name, v in read.items() if _is_plain(v)})


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return isinstance(value, (*_PLAIN, np.ndarray, np.generic))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
