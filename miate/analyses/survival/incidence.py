"""Each row's cumulative incidence under cause-specific hazards, and the gradients of its sums.

Arrays are (step, row), for a few rows at a time, so memory does not grow with their product.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_CELLS, _FEWEST_ROWS = 24_000, 500
# Only a row that outlives its model by far is at risk below this.
_LEAST_SURVIVAL = 1e-10
_LARGEST_LOG_WEIGHT = 25.0


class Gradient(NamedTuple):
    """Of a sum at each horizon, in one hazard."""

    #: (horizon, row): in each row's linear predictor.
    by_row: np.ndarray
    #: (horizon, step): in the baseline hazard.
    by_step: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Gradient"]) -> "Gradient":
        by_row, by_step = zip(*parts, strict=True)
        return cls(np.concatenate(by_row, axis=1), np.sum(by_step, axis=0))


class Censoring(NamedTuple):
    """An arm's rows under its model of censoring."""

    relative: np.ndarray
    #: (step,): the cumulative baseline hazard just before the middle of each step.
    baseline: np.ndarray
    #: How many of those middles each row reaches.
    reached: np.ndarray
    #: For a row with an event, one over its chance to be uncensored until then; for others 0.
    final: np.ndarray


class Sums(NamedTuple):
    #: (horizon, row)
    values: np.ndarray
    #: For each cause, and last for any censoring model.
    gradients: list[Gradient]


def inverse_chance(cumulative_hazard: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(cumulative_hazard, _LARGEST_LOG_WEIGHT))


def predicted(
    relative: np.ndarray, baseline: np.ndarray, loss: np.ndarray, weights: np.ndarray
) -> Sums:
    """Each row's expected loss, and the gradients of its weighted sum.

    `relative` is (cause, row) and `baseline` (cause, step), with the cause of interest first.
    """
    parts = []
    for rows in _batches(len(weights), loss.shape[1]):
        curves = _Curves(relative[:, rows], baseline, loss)
        worth = np.tile(weights[rows], (loss.shape[1], 1))
        parts.append(Sums(loss @ curves.gain, curves.gradients(worth)))
    return _joined(parts)


def corrected(
    relative: np.ndarray,
    baseline: np.ndarray,
    loss: np.ndarray,
    weights: np.ndarray,
    censoring: Censoring,
) -> tuple[Sums, np.ndarray]:
    """What augmenting takes from each row's censoring-weighted loss, with gradients as `predicted`.

    That is the expected loss at the start, and at each edge the loss still expected of a survivor
    times the change in the row's censoring weight. The gradients leave out `censoring.final`. The
    slope in that, (horizon, row), comes second.
    """
    parts, by_final, steps = [], [], np.arange(loss.shape[1] + 1)[:, None]
    for rows in _batches(len(weights), loss.shape[1]):
        curves, weight = _Curves(relative[:, rows], baseline, loss), weights[rows]
        leaving, reached = censoring.relative[rows], censoring.reached[rows]
        inverse = 1 / np.maximum(curves.survival, _LEAST_SURVIVAL)
        followed = steps <= reached
        carried = inverse_chance(np.append(0, censoring.baseline)[:, None] * leaving)
        carried *= followed
        changes = np.diff(np.where(followed, carried, censoring.final[rows]), axis=0)
        multiple = 1 + np.tri(len(changes)) @ (changes * inverse[:-1])
        carried = carried[1:] * weight
        own, onward = carried * curves.gain * inverse[:-1], carried * np.diff(inverse, axis=0)
        gradients = curves.gradients(multiple * weight)
        gradients.append(curves.chained(own, onward, leaving, censoring.baseline))
        parts.append(Sums(loss @ (curves.gain * multiple), gradients))
        last = inverse[reached, np.arange(len(reached))]
        by_final.append(loss @ (curves.gain * ~followed[1:]) * last)
    return _joined(parts), np.concatenate(by_final, axis=1)


class _Curves:
    def __init__(self, relative: np.ndarray, baseline: np.ndarray, loss: np.ndarray) -> None:
        self._relative, self._baseline, self._loss = relative, baseline, loss
        cumulative = np.zeros((baseline.shape[1] + 1, len(baseline)))
        cumulative[1:] = baseline.T.cumsum(axis=0)
        #: At the start, and at each edge.
        self.survival = np.exp(
            -cumulative @ relative if len(baseline) > 1 else -cumulative * relative
        )
        after = self.survival[1:]
        #: The chance of the event in each step, with its derivatives in that step's hazards.
        self.gain, self._slopes = self.survival[:-1] - after, [after]
        if len(baseline) > 1:
            total = baseline.T @ relative + 1e-300
            own, mean_survival = baseline[0][:, None] * relative[0], self.gain / total
            self.gain = own * mean_survival
            crowding = own / total * (after - mean_survival)
            self._slopes = [mean_survival + crowding, *[crowding] * (len(baseline) - 1)]

    def gradients(self, worth: np.ndarray) -> list[Gradient]:
        """For each cause, of the loss summed with `worth` times each gain."""
        causes = zip(self._slopes, self._relative, self._baseline, strict=True)
        return [self.chained(worth * slope, worth, *hazard) for slope, *hazard in causes]

    def chained(
        self, own: np.ndarray, onward: np.ndarray, relative: np.ndarray, baseline: np.ndarray
    ) -> Gradient:
        """For a hazard that adds `own` in its step, and takes `onward` times each later gain."""
        loss, earlier = self._loss, _earlier(len(baseline))
        by_step = loss * (own @ relative) - loss @ (self.gain @ (onward * relative).T * earlier)
        by_row = (loss * baseline) @ own - loss @ (self.gain * ((earlier * baseline) @ onward))
        return Gradient(by_row * relative, by_step)


@lru_cache(maxsize=16)
def _earlier(steps: int) -> np.ndarray:
    return np.tri(steps, k=-1)


def _batches(rows: int, steps: int) -> Iterator[slice]:
    size = max(_FEWEST_ROWS, _CELLS // steps)
    return (slice(first, first + size) for first in range(0, rows, size))


def _joined(parts: Sequence[Sums]) -> Sums:
    values, gradients = zip(*parts, strict=True)
    return Sums(
        np.concatenate(values, axis=1), list(map(Gradient.joined, zip(*gradients, strict=True)))
    )
