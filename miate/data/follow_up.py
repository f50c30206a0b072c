"""Each row's time, and the cause that ended its follow-up, from the columns of a `Survival`."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from miate.data.durations import holds_time_deltas
from miate.data.encode import including
from miate.data.survival_outcome import Survival, in_days
from miate.data.table import Column, Table
from miate.errors import MiateError, raise_all, suggest
from miate.reading.entries import identity, listing

CENSORED, EVENT = 0, 1
_MOST_STATUSES = 10
_CENSORED = re.compile(
    r"no|false|alive|living|ltfu|(right |administratively )?cens(or|ored|oring)?|no event"
    r"|event free|lost( to follow ?up)?|end of (study|follow ?up)"
)
_SAME = ({0.0, "no", "false"}, {1.0, "yes", "true"})
_TIME_NAME = re.compile(
    r"time|(^|_)(days?|weeks|months|years|yrs|duration|tte|os|pfs|dfs|fu)(_|$)|follow_?up|surviv"
)
_STATUS_NAME = re.compile(
    r"((vital|os|pfs|dfs|fu|event|surv|survival)_?)?(status|event)|fustat|cens(or|ored)?|cnsr"
    r"|death|dead|died|dth\d*"
)


@dataclass(frozen=True, eq=False)
class FollowUp:
    time: np.ndarray
    #: `CENSORED`, `EVENT`, or from 2 up a competing cause.
    cause: np.ndarray
    status: str
    #: By cause, its statuses as the user writes them. Only `CENSORED` may have none or several.
    levels: tuple[tuple[Hashable, ...], ...]
    #: What was assumed that the user should confirm.
    guess: str = ""

    @property
    def causes(self) -> range:
        return range(EVENT, len(self.levels))

    def name_of(self, cause: int) -> str:
        return "censoring" if cause == CENSORED else f"{self.status} = {self.levels[cause][0]}"

    @property
    def label(self) -> str:
        """The event, with what the other statuses were taken for unless that is plain."""
        censored, _, *competing = self.levels
        parts = []
        if competing:
            parts.append(f"{' and '.join(str(level) for (level,) in competing)} competing")
        if not {identity(level) for level in censored} <= {*_SAME[0], "censor", "censored"}:
            parts.append(f"{' and '.join(map(str, censored))} censored")
        return self.name_of(EVENT) + f" (with {', '.join(parts)})" * bool(parts)


def with_follow_up(table: Table, survival: Survival) -> Table:
    """`table` with the time and the status encoded too."""
    encoding = replace(table.encoding, duration=str(survival.time))
    return including(replace(table, encoding=encoding), [survival.time, survival.status])


def read_follow_up(table: Table, survival: Survival) -> FollowUp:
    time, status = table[str(survival.time)], table[str(survival.status)]
    raise_all(list(_problems(time, status)))
    censored, event, guess = _roles_of_levels(status, survival)
    competing = [k for k in range(len(status.distinct)) if k not in (*censored, event)]
    positions = [censored, *([k] for k in (event, *competing))]
    codes = np.empty(len(status.distinct), dtype=np.intp)
    for cause, members in enumerate(positions):
        codes[members] = cause
    levels = tuple(tuple(status.spelled[k] for k in members) for members in positions)
    causes = codes[status.distinct.searchsorted(status.values)]
    return FollowUp(time.values, causes, status.name, levels, guess)


def with_status(table: Table, name: str, levels: tuple[Hashable, ...]) -> np.ndarray:
    """The rows whose status is among `levels`. A hand-built model's table may lack the column."""
    status = including(table, [name])[name]
    return np.isin(status.values, status.distinct[[level in levels for level in status.spelled]])


def is_in_days(table: Table, survival: Survival) -> bool:
    """Whether the time column holds time deltas, so that its unit is known."""
    name = str(survival.time)
    series = table.frame.iloc[:, table.positions[name]]
    return holds_time_deltas(series, table.encoding.marks(table[name].label))


def asked_times(table: Table, survival: Survival) -> np.ndarray:
    """`at`, in the unit of the encoded time column."""
    if any(isinstance(t, pd.Timedelta) for t in survival.at) and not is_in_days(table, survival):
        raise MiateError(
            f"at= holds time deltas, but {survival.time!r} holds numbers, whose unit is not known. "
            "Give at= as numbers in that unit."
        )
    return np.array(list(map(in_days, survival.at)))


def _problems(time: Column, status: Column) -> Iterator[str]:
    for part, column in {"time": time, "status": status}.items():
        if column.missing.any():
            yield (
                f"The {part} {column.name!r} is missing in {_rows(column, column.missing)}, and a "
                "time or status cannot be imputed. Censor such a row at the last time that it was "
                "known to be free of the event, or leave it out with subset= and report that."
            )
    if time.kind != "numeric":
        yield (
            f"The time {time.name!r} has the levels {listing(time.levels)}, and needs numbers or "
            "time deltas. Survival takes the time first, and the status second."
        )
    elif (time.values < 0).any():
        yield (
            f"The time {time.name!r} is negative in {_rows(time, time.values < 0)}. Follow-up "
            "starts at 0: correct the dates, or leave out rows that ended before they began."
        )
    if len(status.distinct) > _MOST_STATUSES:
        yield (
            f"The status {status.name!r} has {len(status.distinct):,} values, and the limit is "
            f"{_MOST_STATUSES}. Survival takes the time first, and the status second. If these "
            "are causes, merge those that compete."
        )


def _rows(column: Column, which: np.ndarray) -> str:
    return f"{which.sum():,} of the rows (data row {listing(column.data_rows(which), 10)})"


def _roles_of_levels(status: Column, survival: Survival) -> tuple[list[int], int, str]:
    """The positions of the censored levels and of the event, and a warning if that is a guess."""
    levels, keys = status.spelled, list(map(identity, status.spelled))
    has = f"The status {status.name!r} has the values {listing(levels, _MOST_STATUSES)}"
    event = None if survival.event is None else _position("event", survival.event, status)
    if survival.censored is not None:
        # A 0 that no row has says that none is censored.
        named = [x for x in survival.censored if identity(x) != 0 or {*keys} & _SAME[0]]
        censored = sorted({_position("censored", level, status) for level in named})
        if event in censored:
            raise MiateError(f"event={survival.event!r} is among censored=. It cannot be both.")
    else:
        censored = [k for k, key in enumerate(keys) if _means_censored(key) and k != event]
    if not censored and survival.censored is None and len(levels) > 1:
        if keys == [1, 2] and event is None:
            guess = (
                f"{has}. As in R, 1 is taken to be censored and 2 to be the event. Pass event=2 "
                "(--event) to confirm that, or event=1 and censored=2 for the reverse."
            )
            return [0], 1, guess
        if len(levels) > 2 or event is None or (keys, event) == ([1, 2], 0):
            other = next(level for k, level in enumerate(levels) if k != event)
            raise MiateError(
                f"{has}, and it is not clear which means censored. Say so, as in "
                f"Survival(..., censored={other!r}) (--censored), or give censored=0 if none does."
            )
        censored = [1 - event]
    if event is None:
        others = [k for k in range(len(levels)) if k not in censored]
        others = [k for k in others if keys[k] in _SAME[1]] or others
        if not others:
            raise MiateError(f"{has}, so every row is censored and there is no effect to find.")
        if len(others) > 1:
            raise MiateError(
                f"{has}. Say which is the event of interest, as in "
                f"Survival(..., event={levels[others[0]]!r}) (--event)."
            )
        event = others[0]
    return censored, event, _reversed_flag(status, survival, keys[event])


def _reversed_flag(status: Column, survival: Survival, event: float | str) -> str:
    """A column named for censoring or for being alive is often true where there is no event."""
    is_flag = re.fullmatch(r"(is_)?(cnsr|censored|alive|survived)", status.name.casefold())
    if not (is_flag and event in _SAME[1] and survival.event is None and survival.censored is None):
        return ""
    return (
        f"The status {status.name!r} is taken to be 1 for an event, though its name suggests the "
        "reverse. Pass event=1 (--event) to confirm that, or event=0 if 1 means censored."
    )


def _means_censored(key: float | str) -> bool:
    return key == 0 or bool(_CENSORED.fullmatch(re.sub(r"[-_]", " ", str(key))))


def _position(argument: str, wanted: object, status: Column) -> int:
    key = identity(wanted)
    spellings = next((same for same in _SAME if key in same), {key})
    for position, level in enumerate(status.spelled):
        if identity(level) in spellings:
            return position
    raise MiateError(
        f"{argument}={wanted!r} is not a value of the status {status.name!r}, which has "
        f"{listing(status.spelled, _MOST_STATUSES)}.{suggest(wanted, status.spelled)}"
    )


def censored_time_hint(table: Table, outcome: str) -> Iterator[str]:
    """For an ordinary outcome that looks like a follow-up time."""

    def words(label: object) -> str:
        return re.sub(r"[\W_]+", "_", str(label).casefold())

    column = table[outcome]
    if column.kind != "numeric" or len(column.distinct) <= 2 or column.distinct[0] < 0:
        return
    if not _TIME_NAME.search(words(outcome)):
        return
    for label, series in table.frame.items():
        is_status = _STATUS_NAME.fullmatch(words(label)) and str(label) not in table.columns
        if is_status and 2 <= series.astype(str).nunique() <= _MOST_STATUSES:
            yield (
                f"The outcome {outcome!r} is averaged as a plain number, but beside it is "
                f"{label!r}. If it is a follow-up time, that treats censored rows as events. Use "
                f"outcome=miate.Survival({outcome!r}, {label!r}) (--status {label})."
            )
            return
