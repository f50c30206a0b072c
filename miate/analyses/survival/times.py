"""The times at which the arms can be compared: chosen, checked and doubted."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from miate.analyses.effects.arms import Arms
from miate.data.follow_up import CENSORED, EVENT, FollowUp
from miate.data.table import Table
from miate.errors import MiateError
from miate.support.doubts import Doubt, headed

FEWEST = 10
_SHARE_AT_RISK, _MOST_CHOSEN, _MOST_NAMED = 0.1, 3, 4


class Group(NamedTuple):
    """The rows that are known to be in one arm and subgroup. Times are sorted."""

    times: np.ndarray
    event_times: np.ndarray
    censored_times: np.ndarray

    def at_risk(self, at: np.ndarray) -> np.ndarray:
        return len(self.times) - self.times.searchsorted(at)

    def events_by(self, at: np.ndarray) -> np.ndarray:
        return self.event_times.searchsorted(at, "right")


#: By subgroup and arm, as in ("sex=1", "treated"). With no subgroups the first is empty.
Groups = Mapping[tuple[str, str], Group]


def groups_of(table: Table, follow_up: FollowUp, arms: Arms, column: str | None) -> Groups:
    subgroups = {"": np.ones(len(table), dtype=bool)}
    if column is not None:
        by = table[column]
        subgroups = {f"{by.name}={by.show(level)}": by.values == level for level in by.distinct}
    groups = {}
    for subgroup, within in subgroups.items():
        for arm, name in enumerate(arms.spoken):
            rows = within & (table[arms.treatment].values == arm)
            times = follow_up.time[rows]
            if len(times) < 2:
                raise MiateError(
                    f"Fewer than two of {_rows((subgroup, name))} are observed, and a variance "
                    f"needs more. Use more rows{', or merge small subgroups' * bool(subgroup)}."
                )
            events = times[follow_up.cause[rows] == EVENT]
            lost = times[follow_up.cause[rows] == CENSORED]
            groups[subgroup, name] = Group(np.sort(times), np.sort(events), np.sort(lost))
    return groups


def _rows(key: tuple[str, str]) -> str:
    subgroup, arm = key
    return f"the {arm} rows" + f" where {subgroup}" * bool(subgroup)


def well_followed(groups: Groups) -> float:
    """The last time at which every group has a tenth of its rows at risk, and at least ten."""
    ends = []
    for group in groups.values():
        count = len(group.times)
        ends.append(group.times[-min(max(FEWEST, int(_SHARE_AT_RISK * count)), (count + 1) // 2)])
    return float(min(ends))


def chosen_times(groups: Groups, only_last: bool) -> np.ndarray:
    """Up to three round times, evenly spaced, by which there have been events."""
    if (end := well_followed(groups)) == 0:
        raise MiateError(
            "Nearly all follow-up in an arm ends at time 0, so no time can be chosen. Check the "
            "time column, or give at=."
        )
    steps = 10.0 ** np.floor(np.log10(end) - 1) * np.array([1, 2, 2.5, 5, 10, 20, 25])
    counts = np.floor(end / steps + 1e-9)
    best = int(np.argmax(counts <= (2 if only_last else 1) * _MOST_CHOSEN))
    times = np.array([float(f"{k * steps[best]:.6g}") for k in range(1, int(counts[best]) + 1)])
    useful = np.all([group.events_by(times) >= FEWEST for group in groups.values()], axis=0)
    return np.minimum(times[-1:] if only_last or not useful.any() else times[useful], end)


def require_followed(groups: Groups, at: np.ndarray, column: str) -> None:
    """A curve that has reached zero is known at every later time."""
    ends = {key: group.times[-1] for key, group in groups.items()}
    if not (censored := [key for key in groups if len(groups[key].censored_times)]):
        return
    unfinished = [key for key in censored if groups[key].censored_times[-1] == ends[key]]
    # Past every row's time, the unit of `at` is more likely mistaken.
    key = min(unfinished, key=ends.__getitem__, default=max(ends, key=ends.__getitem__))
    if at.max() > (last := ends[key]):
        raise MiateError(
            f"at={at.max():.12g} is past the follow-up of {_rows(key)}, whose last time in "
            f"{column!r} is {last:.12g}. Nothing is known of them after it. Ask for earlier "
            f"times, in that column's unit. All arms are well followed to "
            f"{well_followed(groups):g}."
        )


def thin_times(groups: Groups, at: np.ndarray, event: str) -> Iterator[Doubt]:
    """Warn of times with few rows left at risk, or with few events so far."""
    left, seen = [], []
    for key, group in groups.items():
        # With censoring, the few who came to the end of a curve stand for many others.
        is_exact = (at >= group.times[-1]) & (len(group.censored_times) == 0)
        if (few := at[np.isfinite(at) & (group.at_risk(at) < FEWEST) & ~is_exact]).size:
            left.append(f"{group.at_risk(few.min())} of {_rows(key)} at time {few.min():g}")
        if (few := at[group.events_by(at) < FEWEST]).size:
            by = f" by time {few.max():g}" * bool(np.isfinite(few.max()))
            seen.append(f"{group.events_by(few.max())} of {_rows(key)}{by}")
    if left:
        yield headed(
            "few_at_risk",
            f"only {_some(left)}. With under {FEWEST}, one event moves the curve "
            "far, and its interval may be too short. Ask for earlier times.",
        )
    if seen:
        yield headed(
            "few_events",
            f"{event} is seen in {_some(seen)}. With under {FEWEST} in an arm, the "
            "effect's interval and p-value are rough. Report the counts, and adjust for few terms.",
        )


def _some(phrases: list[str]) -> str:
    more = len(phrases) - _MOST_NAMED
    return " and ".join(phrases[:_MOST_NAMED]) + f" (and {more} more such arms)" * (more > 0)
