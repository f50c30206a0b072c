"""Warnings as records, so that every stage can hand its own on to the result."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from typing import NamedTuple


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
    text: str
    gravity: int = Gravity.MODEL


_OPEN: ContextVar[tuple[list[Doubt], ...]] = ContextVar("doubts", default=())


@contextmanager
def collecting() -> Iterator[list[Doubt]]:
    """A list that gains every doubt of this thread, whatever the warning filters do with it."""
    found: list[Doubt] = []
    token = _OPEN.set((*_OPEN.get(), found))
    try:
        yield found
    finally:
        _OPEN.reset(token)


def record(doubt: Doubt) -> None:
    for found in _OPEN.get():
        if doubt not in found:
            found.append(doubt)


def in_order(doubts: Iterable[Doubt]) -> tuple[str, ...]:
    """Each text once, the gravest first."""
    return tuple(dict.fromkeys(doubt.text for doubt in sorted(doubts, key=lambda d: d.gravity)))


def any_unseen(doubts: Iterable[Doubt]) -> bool:
    return any(doubt.gravity == Gravity.UNSEEN for doubt in doubts)
