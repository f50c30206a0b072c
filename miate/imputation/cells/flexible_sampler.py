"""Draw the needed cells of a flexible model, a column at a time and all rows at once."""

from collections.abc import Iterator

import numpy as np

from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import Shifts
from miate.imputation.declaring.flexible_chain import Part, Product
from miate.imputation.density.flexible_factors import FlexibleFactor, multiplied
from miate.imputation.density.joint import IMPOSSIBLE, Points
from miate.imputation.families import traits

_PROPOSALS = 3
_PILOT_SWEEPS, _MOST_SWEEPS, _FORGOTTEN = 6, 96, 0.8
_FEWEST_JUDGED = 100


class _Child:
    """A later conditional, at the chains of a column's update where it is in the likelihood."""

    def __init__(self, factor: FlexibleFactor, name: str, chains: np.ndarray, active: np.ndarray):
        self.factor, self.name = factor, name
        self.among = np.flatnonzero(active[chains])
        self.chains = chains[self.among]
        self.terms: list[tuple[Product, int]] = [
            (term, k)
            for term in factor.design.places
            for k, part in enumerate(term)
            if part.column == name
        ]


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
        self._children = {
            f: [
                child
                for later in self._factors
                if f.name in later.parents
                if len((child := _Child(later, f.name, chains, self._active[later])).chains)
            ]
            for f, chains in self._needed.items()
        }
        self._codes: dict[str, np.ndarray] = {}
        self._linear: dict[FlexibleFactor, np.ndarray] = {}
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
        for factor in self._factors:
            run = self._run(factor)
            predictors = np.zeros((len(factor.coefficients(run)), len(points)))
            self._linear[factor] = predictors
            shift = self._shifts.get(factor)
            for piece in joint.pieces(factor, points, joint.active[factor], shift):
                predictors[:, piece.where] = factor.predictors_at(piece, run)
            if first:
                cells = points.values[factor.name]
                if (chains := self._needed.get(factor)) is not None:
                    cells[chains] = factor.draw(list(predictors[:, chains]), run, rng)
                self._codes[factor.name] = factor.scores.codes(cells)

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
        own = np.tile(self._linear[factor][:, chains], _PROPOSALS)
        drawn, coded = factor.draw_codes(list(own), self._run(factor), rng)
        candidates = np.concatenate([cells[chains], drawn]).reshape(-1, len(chains))
        codes = np.concatenate([self._codes[name][chains], coded]).reshape(candidates.shape)
        weights, moved = self._other_weights(name, chains, candidates), []
        for child in self._children[factor]:
            later = child.factor
            moved.append(predictors := self._moved(child, codes[:, child.among]))
            y = self._response(later, child.chains)
            flat = list(predictors.reshape(len(predictors), -1))
            logp = later.logp(np.tile(y, len(codes)), flat, self._run(later))
            weights[:, child.among] += logp.reshape(len(codes), -1)
        weights[~np.isfinite(weights)] = IMPOSSIBLE

        cumulative = np.exp(weights - weights.max(axis=0)).cumsum(axis=0)
        chosen = (cumulative[:-1] < rng.random(len(chains)) * cumulative[-1]).sum(axis=0)
        each = np.arange(len(chains))
        cells[chains], self._codes[name][chains] = candidates[chosen, each], codes[chosen, each]
        for child, predictors in zip(self._children[factor], moved, strict=True):
            kept = predictors[:, chosen[child.among], np.arange(len(child.among))]
            self._linear[child.factor][:, child.chains] = kept

    def _response(self, factor: FlexibleFactor, chains: np.ndarray) -> np.ndarray:
        if traits.is_coded(factor.family):
            return self._codes[factor.name][chains]
        return self._points.values[factor.name][chains]

    def _moved(self, child: _Child, codes: np.ndarray) -> np.ndarray:
        """(predictor, candidate, chain). Only the terms of the updated column are worked out."""
        design, chains = child.factor.design, child.chains
        coefficients = child.factor.coefficients(self._run(child.factor))
        own = design.scores[child.name].features
        features = design.features(_At(self._codes, chains), self._points.rows[chains])
        change = np.zeros((len(coefficients), *codes.shape))
        for term, k in child.terms:
            shaped = coefficients[:, design.places[term]].reshape(-1, *design.shape(term))
            part: Part = term[k]
            if len(term) == 1:
                change += (shaped @ own[part.form]).take(codes, axis=1)
                continue
            partners = multiplied(term[:k] + term[k + 1 :], features)
            shaped = np.moveaxis(shaped, 1 + k, 1).reshape(len(shaped), -1, len(partners))
            candidates = own[part.form].take(codes, axis=1)
            change += np.einsum("pfc,fmc->pmc", shaped @ partners, candidates)
        return change + (self._linear[child.factor][:, chains] - change[:, 0])[:, None]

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
