"""Each row's time, and the cause that ended its follow-up, from the columns of a `Survival`."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from miate.data.durations import holds_time_deltas, with_ties_joined
from miate.data.encode import including
from miate.data.statuses import MOST_STATUSES, NO, read_statuses
from miate.data.survival_outcome import Survival, in_days
from miate.data.table import Column, Table
from miate.errors import MiateError, raise_all
from miate.reading.entries import identity, listing
from miate.support.doubts import Doubt

CENSORED, EVENT = 0, 1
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
    doubts: tuple[Doubt, ...] = ()

    @property
    def causes(self) -> range:
        return range(EVENT, len(self.levels))

    def name_of(self, cause: int) -> str:
        if cause == CENSORED:
            return "censoring"
        is_condition = (level := self.levels[cause][0]) == 1 and re.search(" [<>=!]", self.status)
        return self.status if is_condition else f"{self.status} = {level}"

    @property
    def label(self) -> str:
        """The event, with what the other statuses were taken for unless that is plain."""
        censored, _, *competing = self.levels
        parts = []
        if competing:
            parts.append(f"{' and '.join(str(level) for (level,) in competing)} competing")
        if not {identity(level) for level in censored} <= {*NO, "censor", "censored"}:
            parts.append(f"{' and '.join(map(str, censored))} censored")
        return self.name_of(EVENT) + f" (with {', '.join(parts)})" * bool(parts)


def with_follow_up(table: Table, survival: Survival) -> Table:
    """`table` with the time and the status encoded too."""
    encoding = replace(table.encoding, duration=str(survival.time))
    return including(replace(table, encoding=encoding), [survival.time, survival.status])


def read_follow_up(table: Table, survival: Survival) -> FollowUp:
    time, status = table[str(survival.time)], table[str(survival.status)]
    raise_all(list(_problems(time, status)))
    censored, event, doubts = read_statuses(status, survival)
    competing = [k for k in range(len(status.distinct)) if k not in (*censored, event)]
    positions = [censored, *([k] for k in (event, *competing))]
    codes = np.empty(len(status.distinct), dtype=np.intp)
    for cause, members in enumerate(positions):
        codes[members] = cause
    levels = tuple(tuple(status.spelled[k] for k in members) for members in positions)
    causes = codes[status.distinct.searchsorted(status.values)]
    times = with_ties_joined(time.values, map(in_days, survival.at or ()))
    return FollowUp(times, causes, status.name, levels, tuple(doubts))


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
    if len(status.distinct) > MOST_STATUSES:
        yield (
            f"The status {status.name!r} has {len(status.distinct):,} values, and the limit is "
            f"{MOST_STATUSES}. Survival takes the time first, and the status second. If these "
            "are causes, merge those that compete."
        )


def _rows(column: Column, which: np.ndarray) -> str:
    rows = column.data_rows(which)
    return f"{len(rows):,} of the rows (data row {listing(rows, 10)})"


def censored_time_hint(table: Table, outcome: str, in_formula: bool = False) -> Iterator[str]:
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
        if is_status and 2 <= series.astype(str).nunique() <= MOST_STATUSES:
            form = f"outcome=miate.Survival({outcome!r}, {label!r}) (--status {label})"
            yield (
                f"The outcome {outcome!r} is averaged as a plain number, but beside it is "
                f"{label!r}. If it is a follow-up time, that treats censored rows as events. Use "
                f"{f'Surv({outcome}, {label}) as the response' if in_formula else form}."
            )
            return
