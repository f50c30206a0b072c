"""Samplers for missing cells given the parameters. Rows are independent, so all move at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from miate.imputation.cells.components import CONTINUOUS, KNOWN, Components
from miate.imputation.cells.quadrature import follow_curvature, shares
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Density, Joint, Points, Segments

Shifts = Mapping[Factor, np.ndarray]

# Proposals are normal, with a share of wide ones for the tails.
_WIDE_SHARE, _WIDE_SCALE = 0.1, 2.5
_STUCK_SHARE, _PILOT_STEPS, _MOST_STEPS = 0.005, 6, 96
_BATCH_POINTS = 100_000


def _propose(dimension: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    z = rng.standard_normal((len(dimension), width))
    z[rng.random(len(z)) < _WIDE_SHARE] *= _WIDE_SCALE
    return z * (np.arange(width) < dimension[:, None])


def _log_proposal_over_normal(z: np.ndarray, dimension: np.ndarray) -> np.ndarray:
    exponent = np.einsum("ij,ij->i", z, z) * (0.5 - 0.5 / _WIDE_SCALE**2)
    exponent -= dimension * np.log(_WIDE_SCALE)
    return exponent + np.log(_WIDE_SHARE + (1 - _WIDE_SHARE) * np.exp(-exponent))


class ExactSampler:
    """Rows whose missing cells are all discrete: drawn from the enumerated conditional."""

    def __init__(self, components: Components, shifts: Shifts | None = None) -> None:
        self._components = components
        self._origin = np.zeros((len(components), components.width))
        points = components.place(np.arange(len(components)), self._origin)
        self._density = components.joint.density(points, shifts=shifts)
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def draw(self, raw: np.ndarray, rng: np.random.Generator) -> Points:
        if self._last is None or self._last[0] is not raw:
            self._last = raw, self._density.by_row(raw)[1]
        segments = self._density.points.segments
        chosen = segments.choose(self._last[1], rng.random(len(segments.starts)))
        return self._components.place(chosen, self._origin[chosen])


class MetropolisSampler:
    """Rows with continuous cells: independence Metropolis over the component and z together.

    The proposal is close to the target, so a few steps forget the previous table. A pilot run
    finds how many it takes for nearly every row to move.
    """

    def __init__(
        self,
        components: Components,
        centre: np.ndarray,
        pilots: Sequence[np.ndarray],
        curved: bool,
        rng: np.random.Generator,
        shifts: Shifts | None = None,
    ) -> None:
        self._components, self._shifts = components, shifts
        self._dimension = components.dimension
        self._segments = segments = Segments(components.row)
        even = 1 / np.bincount(segments.of)[segments.of]
        self._shares = 0.9 * shares(components, centre, curved) + 0.1 * even
        self._index = segments.choose(self._shares, rng.random(len(segments.starts)))
        self._z = np.zeros((len(self._index), components.width))
        self._advance(centre, _PILOT_STEPS, rng)

        length = _PILOT_STEPS
        while True:
            waits = np.concatenate([self._advance(raw, length, rng) for raw in pilots])
            self._steps = max(2, int(np.quantile(waits, 1 - _STUCK_SHARE, method="higher")))
            if self._steps <= length or length >= _MOST_STEPS:
                break
            length *= 4

    def draw(self, raw: np.ndarray, rng: np.random.Generator) -> Points:
        self._advance(raw, self._steps, rng)
        return self._components.place(self._index, self._z)

    def _advance(self, raw: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Take `steps` steps; return the step at which each row first moved, or `steps + 1`."""
        waits = np.full(len(self._index), steps + 1)
        batch = max(1, _BATCH_POINTS // (steps + 1))
        chosen = self._choose(steps, rng)
        for first in range(0, len(waits), batch):
            part = slice(first, first + batch)
            index = np.vstack([self._index[part], chosen[:, part]])
            flat, size = index.ravel(), index.shape[1]
            dimension = self._dimension[flat]
            z = np.vstack([self._z[part], _propose(dimension[size:], self._z.shape[1], rng)])
            proposal = _log_proposal_over_normal(z, dimension) + np.log(self._shares)[flat]
            points = self._components.place(flat, z, -proposal)
            weights = self._components.joint.density(points, shifts=self._shifts)(raw)
            current, own = np.arange(size), np.arange(size)
            for step, luck in enumerate(rng.standard_exponential((steps, size)), 1):
                accept = weights[step * size : (step + 1) * size] + luck > weights[current]
                current = np.where(accept, step * size + own, current)
                waits[part][accept & (waits[part] > steps)] = step
            self._index[part], self._z[part] = flat[current], z[current]
        return waits

    def _choose(self, steps: int, rng: np.random.Generator) -> np.ndarray:
        if len(self._index) == len(self._components):
            return np.broadcast_to(self._index, (steps, len(self._index)))
        return self._segments.choose(self._shares, rng.random((steps, len(self._index))))


class GibbsSampler:
    """Gibbs rows: each discrete cell in turn from its exact conditional, then z by Metropolis.

    `copies` independent chains run for each row, side by side.
    """

    _SWEEPS, _BURN_IN = 2, 10

    def __init__(
        self, components: Components, copies: int = 1, shifts: Shifts | None = None
    ) -> None:
        self.components, self._shifts = components, shifts
        self._index = np.repeat(np.arange(len(components)), copies)
        self.choice = components.choice[self._index]
        self.z = np.zeros((len(self._index), components.width))
        self._sweeps = self._BURN_IN

    def draw(self, raw: np.ndarray, rng: np.random.Generator) -> Points:
        for _ in range(self._sweeps):
            self._update_choices(raw, rng)
            self._update_z(raw, rng)
        self._sweeps = self._SWEEPS
        return self.components.place(self._index, self.z, choice=self.choice)

    def adapt(self, raw: np.ndarray) -> None:
        """Place the proposals of continuous cells for `raw`, beside typical discrete ones."""
        typical = self.choice[Segments(self._index).starts]
        choice = np.where(self.components.slot >= 0, CONTINUOUS, typical)
        self.components = follow_curvature(replace(self.components, choice=choice), raw)

    def _update_choices(self, raw: np.ndarray, rng: np.random.Generator) -> None:
        joint = self.components.joint
        for k, missing in enumerate(self.components.columns):
            chains, count = np.flatnonzero(self.choice[:, k] != KNOWN), missing.support.options
            if count == 1 or not len(chains):
                continue
            options = np.arange(count)
            options[len(missing.support.atoms) :] = CONTINUOUS
            factors = [factor for factor in joint.factors if missing.name in factor.reads]
            for part in np.array_split(chains, 1 + len(chains) * count // _BATCH_POINTS):
                repeated = np.repeat(part, count)
                choice = self.choice[repeated]
                choice[:, k] = np.tile(options, len(part))
                points = self.components.place(self._index[repeated], self.z[repeated], 0.0, choice)
                weights = joint.density(points, factors, self._shifts)(raw).reshape(-1, count)
                self.choice[part, k] = options[rng.gumbel(weights).argmax(axis=1)]

    def _update_z(self, raw: np.ndarray, rng: np.random.Generator) -> None:
        dimension = self.components.dimension[self._index]
        if not dimension.any():
            return

        def weigh(z: np.ndarray) -> np.ndarray:
            points = self.components.place(self._index, z, choice=self.choice)
            return self.components.joint.density(points, shifts=self._shifts)(raw)

        current, in_use = weigh(self.z), np.arange(self.z.shape[1]) < dimension[:, None]
        # A fresh proposal crosses the range; the shorter ones serve a narrow conditional.
        for kept in (0.0, 0.0, 0.7, 0.95):
            if kept:
                noise = rng.standard_normal(self.z.shape) * np.sqrt(1 - kept**2)
                z, correction = (kept * self.z + noise) * in_use, np.zeros(len(noise))
            else:
                z = _propose(dimension, self.z.shape[1], rng)
                correction = _log_proposal_over_normal(self.z, dimension)
                correction -= _log_proposal_over_normal(z, dimension)
            proposed = weigh(z)
            accept = proposed + correction + rng.standard_exponential(len(z)) > current
            self.z[accept], current[accept] = z[accept], proposed[accept]


def grouped_by_row(joint: Joint, draws: Sequence[Points]) -> Iterator[Points]:
    """The same points with those of a row side by side, a few rows at a time."""
    rows = np.concatenate([points.rows for points in draws])
    order = np.argsort(rows, kind="stable")
    values = {k: np.concatenate([points.values[k] for points in draws]) for k in joint.missing}
    starts = Segments(rows[order]).starts
    for part in np.split(order, starts[Segments(starts // joint.batch).starts][1:]):
        yield Points(rows[part], {name: column[part] for name, column in values.items()})


def equally_weighted(joint: Joint, draws: Sequence[Points], raw: np.ndarray) -> Iterator[Density]:
    """Draws at `raw`, weighted to stand for each row's conditional there and nearby."""
    for points in grouped_by_row(joint, draws):
        density = joint.density(points)
        yield replace(density, points=replace(points, log_weight=-density(raw)))
