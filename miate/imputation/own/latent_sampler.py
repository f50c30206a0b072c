"""Draw the latent values with the parameters held still. The units then move side by side."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from miate.imputation.own.flat import FlatModel
from miate.imputation.own.units import Slot, Units

# In posterior standard deviations: a quarter turn, which forgets where a normal value began.
_PATH, _MOST_STEPS, _ACCEPTANCE = 1.5, 24, 0.9
_TUNING, _PILOT = 15, 24
#: The share of its start that a chain may still recall, and the bounds on the moves to get there.
_MEMORY, _FEWEST_MOVES, _MOST_MOVES = 0.02, 2, 100
_WINDOW = 7


class LatentSampler:
    """Hamiltonian moves of the continuous values, accepted unit by unit, and Gibbs for the rest.

    `spread` is each element's posterior standard deviation, and `start` is where to tune.
    """

    def __init__(
        self,
        flat: FlatModel,
        units: Units,
        spread: np.ndarray,
        start: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._flat, self._units, self._spread = flat, units, spread
        self._at = np.flatnonzero(flat.is_continuous & ~units.is_parameter)
        self._of_value = units.of_value[self._at]
        self._step = np.full(units.count + 1, _PATH / 3)
        tuning = self._moves(start, rng, tune=True)
        start = next(islice(tuning, _TUNING, None))
        #: How many moves make a chain forget its start.
        self.burn_in = self._burn_in(np.array(list(islice(self._moves(start, rng), _PILOT))))

    def draws(self, start: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Successive points, of which the first has forgotten the latent values of `start`."""
        return islice(self._moves(start, rng), self.burn_in - 1, None)

    def _burn_in(self, pilot: np.ndarray) -> int:
        """From the autocorrelation of the slowest variable."""
        slowest = _MEMORY
        for name in self._units.latent:
            values = pilot[:, self._flat.places[name]]
            values = values / np.where((scale := self._spread[self._flat.places[name]]), scale, 1)
            if variance := values.var(axis=0, ddof=1).sum():
                jumps = (np.diff(values, axis=0) ** 2).mean(axis=0).sum()
                # A short chain sees too little of its own variance.
                seen = 1 - jumps / (2 * variance)
                slowest = max(slowest, min(seen + 3 * seen / _PILOT, 0.999))
        return int(np.clip(np.ceil(np.log(_MEMORY) / np.log(slowest)), _FEWEST_MOVES, _MOST_MOVES))

    def _moves(
        self, point: np.ndarray, rng: np.random.Generator, tune: bool = False
    ) -> Iterator[np.ndarray]:
        evaluate = self._flat.evaluator()
        while True:
            point = point.copy()
            with np.errstate(all="ignore"):
                for slot in self._units.slots:
                    self._gibbs(evaluate, point, slot, rng)
                if len(self._at):
                    chance = self._hamiltonian(evaluate, point, rng)
                    if tune:
                        grown = self._step * np.exp(chance - _ACCEPTANCE)
                        self._step = grown.clip(max=_PATH / 2)
            yield point

    def _hamiltonian(
        self, evaluate: Any, point: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Move `point`, and return each unit's chance of having moved."""
        at, units, size = self._at, self._units, self._units.count + 1
        steps = min(int(np.ceil(_PATH / np.quantile(self._step[self._of_value], 0.1))), _MOST_STEPS)
        step = np.minimum(self._step, _PATH / steps) * rng.uniform(0.8, 1.2, size)
        step = step[self._of_value] * self._spread[at]

        def energy(terms: np.ndarray, momentum: np.ndarray) -> np.ndarray:
            kinetic = np.bincount(self._of_value, momentum**2 / 2, size)
            return kinetic - np.bincount(units.of_term, terms, size)

        def kick(gradient: np.ndarray) -> np.ndarray:
            # A unit that has strayed must stay finite, or a matrix product would spoil the others.
            return np.fmax(np.fmin(step * gradient[at], 1e3), -1e3) / 2

        proposal, momentum = point.copy(), rng.standard_normal(len(at))
        terms, gradient = evaluate(proposal)
        before, half = energy(terms, momentum), kick(gradient)
        for _ in range(steps):
            momentum += half
            proposal[at] += step * momentum
            terms, gradient = evaluate(proposal)
            momentum += (half := kick(gradient))
        chance = np.nan_to_num(np.exp(np.minimum(before - energy(terms, momentum), 0)))
        moved = at[(rng.random(size) < chance)[self._of_value]]
        point[moved] = proposal[moved]
        return chance

    def _gibbs(
        self, evaluate: Any, point: np.ndarray, slot: Slot, rng: np.random.Generator
    ) -> None:
        """Among all levels; for a count, within a window that lies at random about its value."""
        values = np.arange(slot.levels or _WINDOW)[:, None] * np.ones(len(slot.at))
        if not slot.levels:
            stride = rng.integers(1, 2 + self._spread[slot.at].astype(int))
            values = point[slot.at] + stride * (values - rng.integers(_WINDOW, size=len(slot.at)))
        logp = np.empty(values.shape)
        for k, point[slot.at] in enumerate(values):
            logp[k] = np.bincount(self._units.block_of_term, evaluate(point)[0])[slot.blocks]
        point[slot.at] = values[drawn_option(logp, rng), np.arange(len(slot.at))]


def drawn_option(logp: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each column of (option, column), an option in proportion to its density."""
    return (np.where(np.isnan(logp), -np.inf, logp) + rng.gumbel(size=logp.shape)).argmax(axis=0)
