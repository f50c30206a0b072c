"""What is learnt once from a few imputed tables, and is then the same for all of them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from miate.seams.estimates import Values


def _no_gaps(m: int) -> Iterable[Values]:
    return [{}]


@dataclass(frozen=True, eq=False)
class Training:
    seed: int = 0
    #: Gives the first so many imputed tables.
    tables: Callable[[int], Iterable[Values]] = _no_gaps
    #: By a key that says all that it depends on, since plans with other options share it.
    learnt: dict[Hashable, Any] = field(default_factory=dict)
