"""Draw the needed cells of a flexible model, a column at a time and all rows at once."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from miate.imputation.cells import flexible_loops
from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import Shifts
from miate.imputation.density.cumulative import CumulativeFactor
from miate.imputation.density.factors import Factor
from miate.imputation.density.flexible_factors import FlexibleFactor
from miate.imputation.density.joint import Joint, Points
from miate.imputation.families import Bernoulli, Nominal

_PROPOSALS = 3
_PILOT_SWEEPS, _MOST_SWEEPS, _FORGOTTEN = 6, 96, 0.8
_FEWEST_JUDGED, _CHAINS_AT_ONCE = 100, 2000


class _Stack:
    """The predictors of all conditionals, its lines, as one matrix times the features they share.

    The columns of a chain's codes are those of the factors in order, then the complete ones.
    """

    def __init__(self, joint: Joint, factors: Sequence[FlexibleFactor]) -> None:
        self.scores = {f.name: f.scores for f in factors}
        self.scores |= {name: own for f in factors for name, own in f.design.scores.items()}
        columns = {name: k for k, name in enumerate(self.scores)}
        terms = dict.fromkeys(term for f in factors for term in f.design.places)
        # A short product is padded with ones, which stand first in the table.
        rows, places = [np.ones(len(factors[0].scores.values))], {}
        for part in dict.fromkeys(part for term in terms for part in term):
            own, first = self.scores[part.column].features[part.form], sum(map(len, rows))
            starts = range(first, first + own.size, own.shape[1])
            places[part] = [(columns[part.column], start) for start in starts]
            rows.append(own.ravel())
        features = {term: [*product(*map(places.__getitem__, term))] for term in terms}
        every = [(), *(feature for term in terms for feature in features[term])]
        longest, number = max(1, *map(len, every)), {f: k for k, f in enumerate(every)}
        self.table = np.concatenate(rows)
        self.parts = np.array([[*f, *[(0, 0)] * (longest - len(f))] for f in every])
        #: By column, the features that it is in.
        self.features_of = {
            f: np.array([number[x] for t in terms if f.name in dict(t) for x in features[t]], int)
            for f in factors
        }

        self.lines, blocks = dict[Factor, slice](), list[np.ndarray]()
        for f in factors:
            positions = f.coefficients(1 + np.arange(joint.size)[joint.slices[f]])
            own = np.array([0, *(number[x] for term in f.design.places for x in features[term])])
            first = sum(map(len, blocks))
            blocks.append(np.zeros((len(positions), len(every)), dtype=int))
            blocks[-1][:, own], self.lines[f] = positions, slice(first, first + len(positions))
        self._positions = np.vstack(blocks).T

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """(feature, line)"""
        return np.append(0.0, theta)[self._positions]

    def predictors(self, codes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(chain, line)"""
        found = []
        for some in np.array_split(codes, 1 + len(codes) // _CHAINS_AT_ONCE):
            flexible_loops.features(
                self.parts, self.table, some, x := np.empty((len(some), len(self.parts)))
            )
            found.append(x @ coefficients)
        return np.concatenate(found)


def _is_compiled(factor: Factor) -> bool:
    """Whether the loops know its density. One of a named family, or of missingness, they do not."""
    is_logit = type(factor.family) is Nominal or factor.family == Bernoulli()
    return isinstance(factor, CumulativeFactor) or (isinstance(factor, FlexibleFactor) and is_logit)


class FlexibleSampler:
    """Each cell is chosen from its present value and a few draws from its own conditional, by the
    likelihood of the later columns. That leaves its full conditional unchanged.

    `copies` independent chains run for each row, side by side.
    """

    def __init__(self, gibbs: Components, copies: int = 1, shifts: Shifts | None = None) -> None:
        self.components, self._joint, self._shifts = gibbs, gibbs.joint, shifts or {}
        joint, rows = gibbs.joint, np.repeat(gibbs.row, copies)
        self._points = joint.observed_at(rows)
        self._factors = factors = [f for f in joint.factors if isinstance(f, FlexibleFactor)]
        self._stack = stack = _Stack(joint, factors)
        self._codes = np.column_stack([own.recorded[rows] for own in stack.scores.values()])
        self._active = np.column_stack([joint.active[f][rows] for f in factors])
        self._needed = {
            f: chains
            for f in factors
            if len(chains := np.flatnonzero(joint.missing[f.name].needed[rows]))
        }
        self._ordered = [f for f in factors if isinstance(f, CumulativeFactor)]
        ends = np.cumsum([0, *(len(f.scores.values) + 1 for f in self._ordered)])
        self._first_edge: dict[Factor, int] = dict(zip(self._ordered, ends, strict=False))
        self._readers = {f: self._compiled_readers(f) for f in self._needed}
        self._others = {
            f: [r for r in joint.factors if f.name in r.parents and not _is_compiled(r)]
            for f in self._needed
        }
        self._raw: np.ndarray | None = None
        self._sweeps = 0

    def _compiled_readers(self, read: FlexibleFactor) -> np.ndarray:
        """Each one's column, first line after those of `read`, lines, and first edge if any."""
        lines, later = self._stack.lines, self._stack.lines[read].stop
        found = [
            (k, lines[f].start - later, f.predictors, self._first_edge.get(f, -1))
            for k, f in enumerate(self._factors)
            if read.name in f.parents and _is_compiled(f)
        ]
        return np.array(found, dtype=int).reshape(-1, 4)

    def adapt(self, raw: np.ndarray) -> None:
        """Its proposals follow the parameters by themselves."""

    @np.errstate(all="ignore")
    def draw(self, raw: np.ndarray, rng: np.random.Generator) -> Points:
        if raw is not self._raw:
            self._move_to(raw, rng)
        if self._sweeps:
            for _ in range(self._sweeps):
                self._sweep(rng)
        else:
            self._sweeps = self._pilot(rng)
        values = self._points.values
        return Points(self._points.rows, {name: cells.copy() for name, cells in values.items()})

    def _move_to(self, raw: np.ndarray, rng: np.random.Generator) -> None:
        """Find every predictor anew. The first time, also draw each cell from its own model."""
        stack, first = self._stack, self._raw is None
        self._raw, self._theta = raw, self._joint.scaled(raw)
        coefficients = stack.coefficients(self._theta)
        self._edges = np.concatenate([[], *(f.edges(self._run(f)) for f in self._ordered)])
        self._slopes = {
            f: coefficients[stack.features_of[f], stack.lines[f].stop :].copy()
            for f in self._needed
        }
        for factor, chains in self._needed.items() if first else ():
            own = stack.predictors(self._codes[chains], coefficients[:, stack.lines[factor]])
            drawn, codes = factor.draw_codes(list(own.T), self._run(factor), rng)
            self._points.values[factor.name][chains] = drawn
            self._codes[chains, self._factors.index(factor)] = codes
        self._linear = stack.predictors(self._codes, coefficients)
        for factor in filter(self._shifts.__contains__, self._factors):
            shift = self._shifts[factor][self._points.rows]
            self._linear[:, stack.lines[factor]] += np.outer(shift, factor.per_delta)

    def _run(self, factor: FlexibleFactor) -> np.ndarray:
        return self._theta[self._joint.slices[factor]]

    def _pilot(self, rng: np.random.Generator) -> int:
        """Burn in, and find how many sweeps take the cells nearly as far as many do."""
        length = _PILOT_SWEEPS
        while True:
            path = []
            for _ in range(length + 2):
                self._sweep(rng)
                path.append(list(self._ranks()))
            columns = [np.array(steps[1:]) for steps in zip(*path, strict=True)]
            judged = [x for x in columns if x.shape[1] >= _FEWEST_JUDGED] + [np.hstack(columns)]
            sweeps = max(map(_sweeps_to_forget, judged))
            if 2 * sweeps <= length or length >= _MOST_SWEEPS:
                return sweeps
            length *= 4

    def _ranks(self) -> Iterator[np.ndarray]:
        for factor, chains in self._needed.items():
            yield self._codes[chains, self._factors.index(factor)] / len(factor.scores.values)

    def _sweep(self, rng: np.random.Generator) -> None:
        for factor, chains in self._needed.items():
            own = np.tile(self._linear[chains, self._stack.lines[factor]].T, _PROPOSALS)
            drawn, codes = factor.draw_codes(list(own), self._run(factor), rng)
            self._choose(factor, drawn, codes, rng.random((2, len(chains))))

    def _choose(
        self, factor: FlexibleFactor, drawn: np.ndarray, coded: np.ndarray, luck: np.ndarray
    ) -> np.ndarray:
        """Returns (candidate, chain): the log-likelihood of the later columns, up to a constant."""
        stack, chains, column = self._stack, self._needed[factor], self._factors.index(factor)
        cells = self._points.values[factor.name]
        candidates = np.concatenate([cells[chains], drawn]).reshape(-1, len(chains))
        weights = np.zeros(candidates.shape)
        if others := self._others[factor]:
            repeated = np.repeat(chains, len(candidates))
            values = {name: each[repeated] for name, each in self._points.values.items()}
            values[factor.name] = candidates.T.ravel()
            density = self._joint.density(
                Points(self._points.rows[repeated], values), others, self._shifts
            )
            assert self._raw is not None
            weights += density(self._raw).reshape(len(chains), -1).T
        chosen = flexible_loops.choose(
            column,
            chains,
            np.concatenate([self._codes[chains, column], coded]).reshape(weights.shape),
            weights,
            luck,
            stack.parts[stack.features_of[factor]],
            stack.table,
            self._slopes[factor],
            self._readers[factor],
            self._edges,
            self._active,
            self._codes,
            self._linear,
        )
        cells[chains] = candidates[chosen, np.arange(len(chains))]
        return weights


def _sweeps_to_forget(path: np.ndarray) -> int:
    """The least lag at which (sweep, cell) has moved most of the way that it does at any."""
    lags = range(1, len(path) - 1)
    distances = np.array([np.mean((path[lag:] - path[:-lag]) ** 2) for lag in lags])
    return 1 + int(np.argmax(distances >= _FORGOTTEN * distances[len(distances) // 2 :].mean()))
