"""`Survival`: the outcome that is a time to an event."""

import datetime
from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from miate.errors import MiateError, require_choice, require_one_column

MEASURES = ("risk", "rmst", "hazard")
_MOST_TIMES = 100


@dataclass(frozen=True)
class Survival:
    """A time to an event, to give as `outcome=`.

    Args:
        time: The column of follow-up times: numbers, or time deltas, which count in days.
        status: The column that says how follow-up ended. 0 is censored, and any value but `event`
            competes with it.
        at: One or more times. By default a few round ones, within every arm's follow-up.
        event: The status of interest. By default 1, or the only one that is not censored.
        measure: "risk" by each time, "rmst" (the restricted mean survival time) up to it, or
            "hazard" (the marginal hazard ratio).
        censored: The status, or several, of the censored rows, if that is not 0 or a word such
            as "alive".
        censoring_formula: The terms on which censoring may depend within an arm. By default they
            are the confounders for "aipw", and there are none for "ipw".
    """

    time: Hashable
    status: Hashable
    at: Any = None
    event: object = None
    measure: Literal["risk", "rmst", "hazard"] = "risk"
    _: KW_ONLY
    censored: Any = None
    censoring_formula: Any = None

    def __post_init__(self) -> None:
        require_choice("measure", self.measure, MEASURES)
        for argument in ("time", "status"):
            require_one_column(argument, getattr(self, argument))
            object.__setattr__(self, argument, str(getattr(self, argument)))
        if self.time == self.status:
            raise MiateError(f"Survival has {self.time!r} as both its time and its status.")
        if _is_several(self.event):
            raise MiateError(
                f"event={self.event!r} must be one status. For a composite event, give its parts "
                "one value in the status column."
            )
        if self.at is not None:
            object.__setattr__(self, "at", _times(self.at))
        if self.censored is not None:
            object.__setattr__(self, "censored", _as_tuple(self.censored))
        if self.censoring_formula is not None:
            self._read_censoring_formula()

    def _read_censoring_formula(self) -> None:
        if self.measure == "hazard":
            raise MiateError(
                'censoring_formula= cannot be combined with measure="hazard", whose Cox model '
                'takes censoring to be independent within each arm. Use measure="risk" or "rmst".'
            )
        if not isinstance(self.censoring_formula, str):
            names = tuple(map(str, _as_tuple(self.censoring_formula)))
            object.__setattr__(self, "censoring_formula", names)


def _is_several(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _as_tuple(given: Any) -> tuple[Any, ...]:
    return tuple(given) if _is_several(given) else (given,)


def _times(given: Any) -> tuple[float | pd.Timedelta, ...]:
    times: list[float | pd.Timedelta] = []
    for time in _as_tuple(given):
        if isinstance(time, datetime.timedelta | np.timedelta64) and not pd.isna(time):
            times.append(pd.Timedelta(time))
        elif isinstance(time, Real) and not isinstance(time, bool | np.timedelta64):
            times.append(float(time))
        else:
            raise MiateError(
                f"at= holds {time!r}. Give numbers in the unit of the time column, as in "
                "at=[365, 1825], or time deltas."
            )
    days = list(map(in_days, times))
    if not 0 < len(days) <= _MOST_TIMES:
        raise MiateError(f"at= needs from 1 to {_MOST_TIMES} times, and has {len(days):,}.")
    if not all(0 <= day < np.inf for day in days):
        raise MiateError(f"at={given!r} must hold finite times, and no negative one.")
    if len(set(days)) < len(days):
        raise MiateError(f"at={given!r} has a time twice. Give each once.")
    return tuple(times)


def in_days(time: float | pd.Timedelta) -> float:
    """A time delta in days, and a number as it is."""
    return time / pd.Timedelta(days=1) if isinstance(time, pd.Timedelta) else time
