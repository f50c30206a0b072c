"""Tables and scores from the posterior of a user's model, as the variance asks for them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice
from typing import Any

import numpy as np
from scipy import linalg

from miate.data.table import Table
from miate.errors import MiateError
from miate.imputation.own.flat import FlatModel
from miate.imputation.own.latent_sampler import LatentSampler
from miate.imputation.own.recording import Source
from miate.imputation.own.units import Units
from miate.seams.imputations import Cells, Linearisation
from miate.support.seeds import stream

# A table holds its whole point, since a score needs the random effects too.
_POINT = "point"
# The step of a difference quotient, in posterior standard deviations.
_STEP = 1e-4
# Scores are averaged over short chains, which are longer where there are few units.
_CHAINS, _SCORED_UNITS, _SHORTEST, _LONGEST = 10, 20_000, 3, 40


@dataclass(frozen=True, eq=False)
class OwnImputer:
    """Its parameters are the model's, whitened by their posterior."""

    flat: FlatModel
    units: Units
    table: Table
    sources: Mapping[str, Source]
    #: (draw, element): the posterior.
    points: np.ndarray
    #: How many independent draws it is worth, at least.
    effective_draws: float
    seed: int
    #: By column, for each row: added to the imputations.
    deltas: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def row_count(self) -> int:
        return len(self.table)

    @property
    def has_gaps(self) -> bool:
        return bool(self.table.incomplete)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' posterior mean, and a root of their covariance."""
        raw = self.points[:, self.units.is_parameter]
        centre, (count, size) = raw.mean(axis=0), raw.shape
        if count <= 2 * size or not np.ptp(raw, axis=0).all():
            raise MiateError(
                f"The posterior's {count:,} draws do not show how its {size:,} parameters vary. "
                "Sample for longer, and see that every parameter moves."
            )
        return centre, np.transpose(np.linalg.qr(raw - centre, "r")) / np.sqrt(count - 1)

    @cached_property
    def draws(self) -> np.ndarray:
        centre, root = self._whitening
        raw = self.points[:, self.units.is_parameter]
        return linalg.solve_triangular(root, (raw - centre).T, lower=True).T

    def _centred(self, draw: int) -> np.ndarray:
        point = self.points[draw].copy()
        point[self.units.is_parameter] = self._whitening[0]
        return point

    @cached_property
    def sampler(self) -> LatentSampler:
        spread, rng = self.points.std(axis=0), stream(self.seed, "tuning")
        return LatentSampler(self.flat, self.units, spread, self._centred(-1), rng)

    def _chains(self, purpose: str) -> Iterator[Iterator[np.ndarray]]:
        """At the centre. Each starts from its own posterior draw, so it may be in another mode."""
        rng = stream(self.seed, purpose)
        for draw in cycle(rng.permutation(len(self.points))):
            yield self.sampler.draws(self._centred(draw), rng)

    def posterior_tables(self) -> Iterator[Cells]:
        rng = stream(self.seed, "posterior tables")
        order = rng.permutation(len(self.points))
        yield from ({_POINT: self.points[draw]} for draw in order)
        yield from ({_POINT: next(self.sampler.draws(self.points[k], rng))} for k in cycle(order))

    def reference_tables(self) -> Iterator[Cells]:
        return ({_POINT: next(chain)} for chain in self._chains("reference tables"))

    @cached_property
    def _values_at(self) -> Any:
        return self.flat.function([self.sources[name].graph for name in self.table.incomplete])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_values_at"}

    def recorded(self, cells: Cells) -> Cells:
        found = {}
        for name, values in zip(self.table.incomplete, self._values_at(cells[_POINT]), strict=True):
            imputed = self.sources[name].encoded(values) + self.deltas.get(name, 0)
            found[name] = np.where(self.table[name].missing, imputed, self.table[name].values)
        return found

    def _derivatives(
        self, evaluate: Any, point: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The complete-data scores, (parameter, unit), and the whole density's Hessian."""
        units, root = self.units, self._whitening[1]
        at = np.flatnonzero(units.is_parameter)
        terms, gradient = evaluate(point, weights)
        scores, hessian = np.empty((len(at), units.count + 1)), np.empty(root.shape)
        moved = point.copy()
        for k, direction in enumerate(root.T):
            moved[at] = point[at] + _STEP * direction
            new_terms, new_gradient = evaluate(moved, weights)
            scores[k] = np.bincount(units.of_term, weights * (new_terms - terms), units.count + 1)
            hessian[k] = new_gradient[at] - gradient[at]
        if not np.isfinite(scores).all():
            raise MiateError(
                "The model's density is not finite around the posterior mean of its parameters, "
                "so rows have no scores. State a bound on a parameter in its distribution."
            )
        return scores[:, :-1] / _STEP, hessian @ root / _STEP

    def weighted_scores(self, tables: Sequence[Cells], weights: np.ndarray) -> np.ndarray:
        evaluate, every = self.flat.evaluator(), np.ones(self.flat.term_count)
        total, design = np.zeros((len(weights), self.draws.shape[1])), self.table.design
        for cells, own in zip(tables, np.split(weights, len(tables), axis=1), strict=True):
            by_unit = own if design is None else design.cluster_sums(own)
            total += by_unit @ self._derivatives(evaluate, cells[_POINT], every)[0].T
        return total

    @cached_property
    def linearisation(self) -> Linearisation:
        """Louis's formula on each of several chains, so that its Monte Carlo error is known."""
        units, evaluate, weights = self.units, self.flat.evaluator(), self.units.informative()
        length = int(np.clip(_SCORED_UNITS // (_CHAINS * units.count), _SHORTEST, _LONGEST))
        size = self.draws.shape[1]
        means, observed = np.zeros((_CHAINS, size, units.count)), np.zeros((_CHAINS, size, size))
        for k, chain in enumerate(islice(self._chains("scores"), _CHAINS)):
            for point in islice(chain, length):
                scores, hessian = self._derivatives(evaluate, point, weights)
                means[k] += scores / length
                observed[k] -= ((hessian + hessian.T) / 2 + scores @ scores.T) / length
            observed[k] += means[k] @ means[k].T
        mean = means.mean(axis=0)
        means -= mean
        between = means @ means.transpose(0, 2, 1) * _CHAINS / (_CHAINS - 1)
        information = _steadied(observed - between, self.effective_draws)
        # The rows of a cluster share its score, of which only the sum is used.
        scores = (mean / np.bincount(units.of_row)).T[units.of_row]
        noise = between.mean(axis=0) / _CHAINS
        return Linearisation(scores, information, noise, self.table.design is not None)

    @property
    def is_near_normal(self) -> bool:
        """Whether the curvature at the centre agrees with the posterior's spread."""
        curvature = linalg.eigvalsh(self.linearisation.information)
        least = _least_curvature(len(curvature), self.effective_draws)
        return bool(curvature[0] > 1.001 * least and curvature[-1] * least < 1)


def _least_curvature(size: int, effective_draws: float) -> float:
    """Half of what noise in the draws would leave of a normal posterior's."""
    return max(1 - np.sqrt(size / max(effective_draws, 1)), 0) ** 2 / 2


def _steadied(estimates: np.ndarray, effective_draws: float) -> np.ndarray:
    """The observed information, from Louis's `estimates` and from the posterior's precision.

    Where much is missing, Louis's is a small difference of noisy terms. The posterior's precision,
    here the identity, estimates the same matrix. Each entry weighs the two by their errors.
    """
    size, identity = estimates.shape[-1], np.eye(estimates.shape[-1])
    errors = estimates - estimates.mean(axis=0)
    axes = linalg.eigh((errors @ errors).sum(axis=0))[1]
    estimates = axes.T @ estimates @ axes
    noise = estimates.var(axis=0, ddof=1) / len(estimates)
    trust = 1 / (1 + noise * effective_draws / (1 + identity))
    curvature, turned = linalg.eigh(identity + trust * (estimates.mean(axis=0) - identity))
    # The mean of a skewed posterior may lie where the density has no curvature, which says nothing
    # of how far the data could move that mean.
    least = _least_curvature(size, effective_draws)
    return axes @ turned * np.maximum(curvature, least) @ (axes @ turned).T
