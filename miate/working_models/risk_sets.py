"""Sums over the rows at risk, in one pass over rows that are sorted by time."""

from functools import cache

import numpy as np

from miate.data.follow_up import CENSORED


def totals_from(values: np.ndarray) -> np.ndarray:
    """Along the last axis, the sum of each entry and all later ones."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def totals_before(values: np.ndarray) -> np.ndarray:
    """Along the last axis, the sums of the first 0, 1, 2, ... entries."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    values.cumsum(axis=-1, out=totals[..., 1:])
    return totals


class Cohort:
    """Some `rows` of a sample, in order of time. At a tied time, events come before censorings."""

    def __init__(self, time: np.ndarray, cause: np.ndarray, rows: np.ndarray) -> None:
        self.rows = rows[np.lexsort((cause[rows] == CENSORED, time[rows]))]
        self.time, self.cause = time[self.rows], cause[self.rows]
        self.exits = cache(self._exits)

    def _exits(self, cause: int, until: float = np.inf) -> "Exits":
        leaves = (self.cause == cause) & (self.time <= until)
        if cause == CENSORED:
            # The end of follow-up hides nothing that can be asked, and tells nothing of who drops
            # out.
            leaves &= self.time < self.time[-1]
        return Exits(self.time, leaves, cause == CENSORED)


class Exits:
    """The rows of a cohort that leave by one cause, in groups of those that share a time.

    Ties follow Efron: at the kth of d tied exits, k / d of each tied row has left the risk set.
    """

    def __init__(self, time: np.ndarray, leaves: np.ndarray, after_events: bool) -> None:
        self.rows = np.flatnonzero(leaves)
        opens = np.diff(time[self.rows], prepend=-np.inf) > 0
        self._starts = np.flatnonzero(opens)
        #: (exit,): its position in `times`.
        self.group = opens.cumsum() - 1
        self.times = time[self.rows[self._starts]]
        self._sizes = np.diff(self._starts, append=len(self.rows))
        self._has_ties = len(self.times) < len(self.rows)
        self._gone = (np.arange(len(self)) - self._starts[self.group]) / self._sizes[self.group]
        self._first = self.rows[self._starts] if after_events else time.searchsorted(self.times)
        #: (row,): at how many of `times` it is at risk.
        self._passed = self._first.searchsorted(np.arange(len(time)), "right")

    def _totals_from(self, values: np.ndarray) -> np.ndarray:
        return totals_from(values)

    def _totals_before(self, values: np.ndarray) -> np.ndarray:
        return totals_before(values)

    def __len__(self) -> int:
        return len(self.rows)

    def by_time(self, values: np.ndarray) -> np.ndarray:
        """(..., exit) to (..., time): sums."""
        return np.add.reduceat(values, self._starts, axis=-1) if self._has_ties else values

    def shared(self, values: np.ndarray) -> np.ndarray:
        """(..., exit): the mean over the exits that are tied with each."""
        if not self._has_ties:
            return values
        return (self.by_time(values) / self._sizes).take(self.group, axis=-1)

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """(..., row) to (..., exit): sums over the risk sets."""
        sums = self._totals_from(np.add.reduceat(values, self._first, axis=-1))
        if not self._has_ties:
            return sums
        tied = self.by_time(values.take(self.rows, axis=-1))
        return sums.take(self.group, axis=-1) - self._gone * tied.take(self.group, axis=-1)

    def accrued(self, values: np.ndarray) -> np.ndarray:
        """(..., exit) to (..., row): sums over the exits at which each row is at risk."""
        sums = self._totals_before(self.by_time(values)).take(self._passed, axis=-1)
        if self._has_ties:
            sums[..., self.rows] -= self.by_time(values * self._gone).take(self.group, axis=-1)
        return sums


class StratifiedExits(Exits):
    """Rows are sorted by stratum and time, and none leaves before its stratum's first exit.

    Totals are taken over spans that double. A difference of running totals would let the rounding
    of one stratum swamp another.
    """

    def __init__(self, time: np.ndarray, leaves: np.ndarray, stratum: np.ndarray) -> None:
        changes = (np.diff(time, prepend=-np.inf) != 0) | (np.diff(stratum, prepend=-1) != 0)
        super().__init__(changes.cumsum(), leaves, after_events=False)
        of_time, span = stratum[self._first], 1
        #: By span, which times have one in their stratum that much later.
        self._joined: dict[int, np.ndarray] = {}
        while (joined := of_time[span:] == of_time[:-span]).any():
            self._joined[span] = joined.astype(float)
            span *= 2

    def _totals_from(self, values: np.ndarray) -> np.ndarray:
        totals = values.copy()
        for span, joined in self._joined.items():
            totals[..., :-span] += totals[..., span:] * joined
        return totals

    def _totals_before(self, values: np.ndarray) -> np.ndarray:
        totals = values.copy()
        for span, joined in self._joined.items():
            totals[..., span:] += totals[..., :-span] * joined
        return np.insert(totals, 0, 0.0, axis=-1)
