"""Warnings as data, so that every stage can hand its own on to the result."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from miate.errors import MiateWarning

_PACKAGE = str(Path(__file__).parents[1])


class Gravity(IntEnum):
    """From the gravest down. Saved results hold these numbers."""

    #: The estimate cannot be true.
    IMPOSSIBLE = 0
    #: The data say nothing of some imputed cells.
    UNSEEN = 1
    #: A value is probably not what it is taken for.
    VALUES = 2
    #: The sampler failed.
    SAMPLING = 3
    #: The estimate may be biased, or its interval wrong.
    MODEL = 4
    #: Something was settled in a way that is probably right.
    NOTICE = 5


class Doubt(NamedTuple):
    #: What code and tests go by, such as "poor_overlap". Only people read the text.
    kind: str
    text: str
    gravity: int = Gravity.MODEL
    columns: tuple[str, ...] = ()
    #: How many rows it is about, where that tells whether two doubts have one cause.
    rows: int = 0
    #: The end of `text`, where a check shows what to do apart from what is wrong.
    advice: str = ""
    #: For one that chance may give on a single imputed table: what it is a sign of.
    sign_of: str = ""

    @property
    def title(self) -> str:
        return self.kind.replace("_", " ").capitalize()


def headed(kind: str, text: str, *details: Any, **more: Any) -> Doubt:
    """A doubt whose text starts with its title."""
    doubt = Doubt(kind, text, *details, **more)
    return doubt._replace(text=f"{doubt.title}: {text}")


def advised(kind: str, problem: str, advice: str) -> Doubt:
    return Doubt(kind, f"{problem} {advice}", advice=advice)


_OPEN: ContextVar[tuple[list[Doubt], ...]] = ContextVar("doubts", default=())
_MUTED = ContextVar("muted", default=False)


def warn(kind: str, text: str, gravity: int = Gravity.MODEL, columns: Iterable[str] = ()) -> None:
    """Record a doubt, and give it as a `MiateWarning`."""
    give(Doubt(kind, text, gravity, tuple(columns)))


def give(doubt: Doubt) -> None:
    record(doubt)
    announce(doubt.text)


def record(doubt: Doubt) -> None:
    for found in _OPEN.get():
        if doubt not in found:
            found.append(doubt)


def announce(text: str) -> None:
    """The warning alone, which points at the first caller outside miate."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    if not _MUTED.get():
        warnings.warn(text, MiateWarning, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[Doubt]]:
    """A list that gains every doubt of this thread, whatever the warning filters do with it."""
    found: list[Doubt] = []
    token = _OPEN.set((*_OPEN.get(), found))
    try:
        yield found
    finally:
        _OPEN.reset(token)


@contextmanager
def unannounced() -> Iterator[None]:
    """Give no `MiateWarning` in this thread, where the user has had it or will."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def in_order(doubts: Iterable[Doubt]) -> tuple[str, ...]:
    """Each text once, the gravest first."""
    return tuple(dict.fromkeys(doubt.text for doubt in sorted(doubts, key=lambda d: d.gravity)))


def any_unseen(doubts: Iterable[Doubt]) -> bool:
    return any(doubt.gravity == Gravity.UNSEEN for doubt in doubts)
