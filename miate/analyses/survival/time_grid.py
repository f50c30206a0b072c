"""The times that are asked about, and the steps in which a model's curves are summed up to them."""

from dataclasses import dataclass

import numpy as np

from miate.data.follow_up import CENSORED, EVENT
from miate.working_models.risk_sets import Cohort

_FEWEST_STEPS, _WORK = 16, 1e8
_CERTAIN = 1e30


@dataclass(frozen=True, eq=False)
class Horizons:
    """Each estimator finds a mean loss by each time: the event itself, or the time lost to it."""

    at: np.ndarray
    counts_time: bool

    def loss(self, times: np.ndarray) -> np.ndarray:
        """(horizon, time): the loss from an event at each of `times`."""
        left = self.at[:, None] - times
        return left.clip(0) if self.counts_time else (left >= 0) * 1.0


def most_steps(rows: int, is_imputed: bool) -> int:
    """Sums cost rows x steps², once for a complete table and a hundred times for another."""
    return _FEWEST_STEPS if is_imputed else max(_FEWEST_STEPS, int(np.sqrt(_WORK / rows)))


class Grid:
    """Steps of time that end at `edges`. If there is room, each time of an event has its own.

    The Cox models are fitted to the exact times, and their curves are exact at the edges. Within a
    step, the causes' hazards are taken to be proportional.
    """

    def __init__(self, cohort: Cohort, weights: np.ndarray, horizons: Horizons, most: int) -> None:
        end = horizons.at.max()
        events = (cohort.cause != CENSORED) & (cohort.time <= end)
        times, weights = cohort.time[events], weights[cohort.rows[events]]
        edges = np.unique(times)
        if len(edges) > most:
            # No step has many events, and none is long.
            progress = np.arange(1, len(times) + 1) / len(times) + times / end
            edges = times[progress.searchsorted(progress[-1] * np.arange(1, most) / most)]
        # If the last row had an event, a curve is zero from then on, where a Cox model's would stay
        # just above. So a step of no length follows, whose hazard of that cause leaves nobody.
        last, self._last_cause = cohort.time[-1], cohort.cause[-1]
        is_closed = self._last_cause != CENSORED and last < end
        closing = [last, np.nextafter(last, np.inf)] if is_closed else []
        self.edges = np.union1d(edges, [*horizons.at, *closing])
        self._closes = np.isin(self.edges, closing[1:])
        #: A censoring is made up for by the curves at the edge between the middles around it.
        self.middles = self._mean_times(times, weights)
        own = cohort.cause[events] == EVENT
        #: (horizon, step)
        self.loss = horizons.loss(self._mean_times(times[own], weights[own]))

    def _mean_times(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # Measured back from the edge, the mean of tied times is that time to the last digit.
        step, count = self.edges.searchsorted(times), len(self.edges)
        back = np.bincount(step, weights * (self.edges[step] - times), count)
        return self.edges - back / np.maximum(np.bincount(step, weights, count), 1e-300)

    def baseline(self, cause: int, times: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """A cause's hazard in each step, from its `jumps` at `times`."""
        sums = np.bincount(self.edges.searchsorted(times), jumps, len(self.edges) + 1)[:-1]
        return sums + _CERTAIN * self._closes * (cause == self._last_cause)

    def spread(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(horizon, step) to (horizon, time), with zeros past the last edge."""
        padded = np.concatenate([values, np.zeros((len(values), 1))], axis=1)
        return padded.take(self.edges.searchsorted(times), axis=1)
