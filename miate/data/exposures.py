"""`Dose` and `OverTime`: the treatments that are not one column of arms."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from miate.errors import MiateError, require_one_column

_MOST_DOSES, _MOST_TIMES, _MOST_REGIMES = 100, 10, 32


@dataclass(frozen=True)
class Dose:
    """A continuous treatment, to give as `treatment=`.

    Args:
        column: The column of doses.
        at: Two or more doses, each to be set against the first. By default the quartiles, rounded.
        formula: The shape of the dose-response curve, as terms in the dose alone, such as
            "bs(cigarettes, df=4)". By default the dose and its square.
    """

    column: Hashable
    at: Any = None
    _: KW_ONLY
    formula: str | None = None

    def __post_init__(self) -> None:
        require_one_column("column", self.column)
        object.__setattr__(self, "column", str(self.column))
        if not isinstance(self.formula, str | None):
            raise MiateError(f'formula={self.formula!r} must be text, such as "bs(dose, df=4)".')
        if self.at is None:
            return
        at = _several(self.at)
        are_numbers = all(isinstance(dose, Real) and np.isfinite(float(dose)) for dose in at)
        if not (
            are_numbers and 2 <= len({f"{float(x):.12g}" for x in at}) == len(at) <= _MOST_DOSES
        ):
            raise MiateError(
                f"at={self.at!r} must list from 2 to {_MOST_DOSES} different doses, as numbers. "
                "The first is the reference."
            )
        object.__setattr__(self, "at", tuple(map(float, at)))


@dataclass(frozen=True)
class OverTime:
    """A treatment that is given or not at each of several times, to give as `treatment=`.

    Args:
        treatments: In order of time, each treatment's column with the confounders that are newly
            measured before it, as in {"a0": [], "a1": ["cd4_1"]}.
        regimes: By name, a level for each treatment, as in {"never": [0, 0], "always": [1, 1]},
            which is the default. The first is the reference.
    """

    treatments: Any
    regimes: Any = None

    def __post_init__(self) -> None:
        treatments = _pairs("treatments", self.treatments, '{"a0": [], "a1": ["cd4_1"]}')
        if not 2 <= (count := len(treatments)) <= _MOST_TIMES:
            raise MiateError(
                f"OverTime needs from 2 to {_MOST_TIMES} treatments, and has {count}. For one, "
                "give its column as treatment=."
            )
        given = (
            {"never": [0] * count, "always": [1] * count} if self.regimes is None else self.regimes
        )
        regimes = _pairs("regimes", given, '{"never": [0, 0], "always": [1, 1]}')
        if not 2 <= len(regimes) <= _MOST_REGIMES:
            raise MiateError(f"regimes= needs from 2 to {_MOST_REGIMES}, and has {len(regimes)}.")
        for name, levels in regimes:
            if callable(levels) or any(map(callable, _several(levels))):
                raise MiateError(f"The regime {name!r} is a rule. Only fixed levels are possible.")
            if len(_several(levels)) != count:
                raise MiateError(
                    f"The regime {name!r} is {levels!r}, and needs a level for each of the {count} "
                    "treatments."
                )
        timed = (
            (name, terms if isinstance(terms, str) else tuple(map(str, _several(terms))))
            for name, terms in treatments
        )
        object.__setattr__(self, "treatments", tuple(timed))
        object.__setattr__(self, "regimes", tuple((k, _several(v)) for k, v in regimes))


def _several(given: Any) -> tuple[Any, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return () if given is None else (given,)
    return tuple(given)


def _pairs(argument: str, given: Any, example: str) -> list[tuple[str, Any]]:
    """From a dict, or from the pairs that it is kept as."""
    pairs = tuple(given.items()) if isinstance(given, Mapping) else given
    if not (isinstance(pairs, tuple) and all(isinstance(p, tuple) and len(p) == 2 for p in pairs)):
        raise MiateError(f"{argument}={given!r} must be a dict, such as {example}.")
    return [(str(name), value) for name, value in pairs]
