"""Draw the needed cells of a flexible model, a column at a time and all rows at once."""

from collections.abc import Hashable, Iterator, Mapping
from typing import cast

import numpy as np

from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import Shifts
from miate.imputation.density.cumulative import CumulativeFactor, interval_kernel
from miate.imputation.density.flexible_factors import FlexibleFactor, multiplied
from miate.imputation.density.joint import IMPOSSIBLE, Points
from miate.imputation.families import traits

_PROPOSALS = 3
_PILOT_SWEEPS, _MOST_SWEEPS, _FORGOTTEN = 6, 96, 0.8
_FEWEST_JUDGED = 100


class _Readers:
    """The later conditionals that read a column, stacked, so that one product moves them all.

    `lines` has the place of each factor's predictors among those of all.
    """

    def __init__(self, name: str, lines: Mapping[FlexibleFactor, np.ndarray]) -> None:
        #: The terms that the column is in, each with a design that can work it out.
        self.terms = {t: f.design for f in lines for t in f.design.places if name in dict(t)}
        alike: dict[Hashable, list[FlexibleFactor]] = {}
        for factor in lines:
            if name in factor.parents:
                alike.setdefault(_kind_of_density(factor), []).append(factor)
        self.groups = list(alike.values())
        self._order = [(f, k) for fs in self.groups for k in range(len(lines[fs[0]])) for f in fs]
        self.lines = np.array([lines[f][k] for f, k in self._order], dtype=int)
        # A term that a factor lacks reads the zero after its last coefficient.
        self._of_terms = {
            f: np.array(
                [
                    f.design.places[term].start + k if term in f.design.places else -1
                    for term, design in self.terms.items()
                    for k in range(design.width(term))
                ],
                dtype=int,
            )
            for f in dict(self._order)
        }

    def move_to(self, coefficients: Mapping[FlexibleFactor, np.ndarray]) -> None:
        self.slopes = np.array([coefficients[f][k, self._of_terms[f]] for f, k in self._order])


def _kind_of_density(factor: FlexibleFactor) -> Hashable:
    """Equal for factors whose densities one call can find."""
    if isinstance(factor, CumulativeFactor):
        return CumulativeFactor
    return factor if factor.family.parameters else (factor.kernels, factor.predictors)


class FlexibleSampler:
    """Each cell is chosen from its present value and a few draws from its own conditional, by the
    likelihood of the later columns. That leaves its full conditional unchanged.

    `copies` independent chains run for each row, side by side.
    """

    def __init__(self, gibbs: Components, copies: int = 1, shifts: Shifts | None = None) -> None:
        self.components, self._joint, self._shifts = gibbs, gibbs.joint, shifts or {}
        joint, rows = gibbs.joint, np.repeat(gibbs.row, copies)
        self._points = joint.observed_at(rows)
        self._factors = [f for f in joint.factors if isinstance(f, FlexibleFactor)]
        self._others = [f for f in joint.factors if not isinstance(f, FlexibleFactor)]
        self._active = {f: joint.active[f][rows] for f in self._factors}
        self._needed = {
            f: chains
            for f in self._factors
            if len(chains := np.flatnonzero(joint.missing[f.name].needed[rows]))
        }
        counts = [len(f.coefficients(np.zeros(f.size))) for f in self._factors]
        lines = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self._lines = dict(zip(self._factors, lines, strict=True))
        self._readers = {f: _Readers(f.name, self._lines) for f in self._needed}
        #: (predictor, chain), for every factor in turn.
        self._linear = np.zeros((sum(counts), len(rows)))
        self._codes: dict[str, np.ndarray] = {}
        self._raw: np.ndarray | None = None
        self._sweeps = 0

    def adapt(self, raw: np.ndarray) -> None:
        """Its proposals follow the parameters by themselves."""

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
        joint, points, first = self._joint, self._points, self._raw is None
        self._raw, self._theta = raw, joint.scaled(raw)
        coefficients = {}
        for factor, lines in self._lines.items():
            run, shift = self._run(factor), self._shifts.get(factor)
            coefficients[factor] = np.hstack([factor.coefficients(run), np.zeros((len(lines), 1))])
            predictors = self._linear[lines[0] : lines[-1] + 1]
            for piece in joint.pieces(factor, points, joint.active[factor], shift):
                predictors[:, piece.where] = factor.predictors_at(piece, run)
            if first:
                cells = points.values[factor.name]
                if (chains := self._needed.get(factor)) is not None:
                    cells[chains] = factor.draw(list(predictors[:, chains]), run, rng)
                self._codes[factor.name] = factor.scores.codes(cells)
        for readers in self._readers.values():
            readers.move_to(coefficients)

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
            yield self._codes[factor.name][chains] / len(factor.scores.values)

    @np.errstate(all="ignore")
    def _sweep(self, rng: np.random.Generator) -> None:
        for factor, chains in self._needed.items():
            self._update(factor, chains, rng)

    def _update(self, factor: FlexibleFactor, chains: np.ndarray, rng: np.random.Generator) -> None:
        name, cells = factor.name, self._points.values[factor.name]
        own = np.tile(self._linear[self._lines[factor][:, None], chains], _PROPOSALS)
        drawn, coded = factor.draw_codes(list(own), self._run(factor), rng)
        candidates = np.concatenate([cells[chains], drawn]).reshape(-1, len(chains))
        codes = np.concatenate([self._codes[name][chains], coded]).reshape(candidates.shape)
        moved = self._moved(readers := self._readers[factor], name, chains, codes)
        weights = self._other_weights(name, chains, candidates)
        weights += self._later_weights(readers, chains, moved)
        weights[~np.isfinite(weights)] = IMPOSSIBLE

        cumulative = np.exp(weights - weights.max(axis=0)).cumsum(axis=0)
        chosen = (cumulative[:-1] < rng.random(len(chains)) * cumulative[-1]).sum(axis=0)
        each = np.arange(len(chains))
        cells[chains], self._codes[name][chains] = candidates[chosen, each], codes[chosen, each]
        self._linear[readers.lines[:, None], chains] = moved[:, chosen, each]

    def _moved(
        self, readers: _Readers, name: str, chains: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        """(predictor, candidate, chain). Only the terms of the updated column are worked out."""
        moved = self._linear[readers.lines[:, None, None], chains]
        if not readers.terms:
            return moved.repeat(len(codes), axis=1)
        at = _At(self._codes, repeated := np.tile(chains, len(codes)))
        at[name], rows = codes.ravel(), self._points.rows[repeated]
        x = np.vstack([multiplied(t, own.features(at, rows)) for t, own in readers.terms.items()])
        change = (readers.slopes @ x).reshape(-1, *codes.shape)
        change += moved - change[:, :1]
        return change

    def _later_weights(
        self, readers: _Readers, chains: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """(candidate, chain): the log-likelihood of the later columns."""
        total = np.zeros(moved.shape[1:])
        for group in readers.groups:
            count = len(group) * len(self._lines[group[0]])
            total += self._log_likelihood(group, chains, moved[:count])
            moved = moved[count:]
        return total

    def _log_likelihood(
        self, group: list[FlexibleFactor], chains: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        first, candidates = group[0], moved.shape[1]
        predictors = list(moved.reshape(len(self._lines[first]), -1))
        y = np.array([self._response(factor, chains) for factor in group])
        if isinstance(first, CumulativeFactor):
            edges = [cast(CumulativeFactor, f).edges(self._run(f)) for f in group]
            ends = [[e[k + up] for e, k in zip(edges, y, strict=True)] for up in (0, 1)]
            logp = interval_kernel()(*np.tile(ends, candidates).reshape(2, -1), *predictors)[0]
        else:
            logp = first.logp(np.tile(y, candidates).ravel(), predictors, self._run(first))
        active = np.array([self._active[factor][chains] for factor in group])[:, None]
        return np.where(active, logp.reshape(len(group), candidates, -1), 0.0).sum(axis=0)

    def _response(self, factor: FlexibleFactor, chains: np.ndarray) -> np.ndarray:
        if traits.is_coded(factor.family):
            return self._codes[factor.name][chains]
        return self._points.values[factor.name][chains]

    def _other_weights(self, name: str, chains: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """The likelihood of any missingness model that reads the column."""
        factors = [factor for factor in self._others if name in factor.reads]
        if not factors:
            return np.zeros(candidates.shape)
        repeated = np.repeat(chains, len(candidates))
        values = {other: cells[repeated] for other, cells in self._points.values.items()}
        points = Points(self._points.rows[repeated], values | {name: candidates.T.ravel()})
        assert self._raw is not None
        return self._joint.density(points, factors)(self._raw).reshape(len(chains), -1).T.copy()


class _At(dict[str, np.ndarray]):
    """Some chains of each array, taken when first asked for."""

    def __init__(self, arrays: dict[str, np.ndarray], chains: np.ndarray) -> None:
        self._arrays, self._chains = arrays, chains

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self._arrays[name][self._chains])


def _sweeps_to_forget(path: np.ndarray) -> int:
    """The least lag at which (sweep, cell) has moved most of the way that it does at any."""
    lags = range(1, len(path) - 1)
    distances = np.array([np.mean((path[lag:] - path[:-lag]) ** 2) for lag in lags])
    return 1 + int(np.argmax(distances >= _FORGOTTEN * distances[len(distances) // 2 :].mean()))
