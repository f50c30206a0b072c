"""The likelihood of what was seen before leaving, under MAR: for NUTS, and for the variance."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from miate.imputation.trial.normal_equations import Equations, Patterns
from miate.imputation.trial.stacking import Stack

#: Of the normal prior on every raw parameter. All columns are standardised.
PRIOR_SD = 5.0
_STEP, _SETTLED, _MOST_STEPS = 1e-6, 1e-5, 500
#: A standardised residual deviation below which a response is a function of the others.
LEAST_SD = 1e-4


class VisitLikelihood:
    """People with one pattern of gaps enter through the root of their cross-products, so the cost
    does not grow with their number. `seen` is (person, response)."""

    def __init__(self, stack: Stack, seen: np.ndarray) -> None:
        self.equations = Equations(stack.groups, seen.shape[1], stack.values.shape[1])
        self._values, weights = stack.values, stack.table.row_weights
        # Past the last value that was seen, the density integrates to 1.
        counted = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        self._people = people = Patterns(stack.group, counted, ~seen)
        self._counts = np.bincount(people.pattern, weights)
        rooted = stack.values * np.sqrt(weights)[:, None]
        roots = [np.linalg.qr(rooted[people.pattern == k], "r") for k in range(len(people.first))]
        sizes = np.array(list(map(len, roots)))
        self._roots, like = np.vstack(roots), people.first.repeat(sizes)
        self._merged = Patterns(stack.group[like], counted[like], ~seen[like])
        #: How many people each row of `_roots` stands for.
        self._shares = (self._counts / sizes).repeat(sizes)

    def scores(self, raw: np.ndarray) -> np.ndarray:
        """(person, parameter)."""
        return self._scores(raw, self._people, self._values, np.ones(len(self._values)))

    def information(self, raw: np.ndarray) -> np.ndarray:
        """With the prior's precision."""
        here, *near = (
            self._scores(at, self._merged, self._roots, self._shares).sum(axis=0)
            for at in (raw, *(raw + _STEP * np.eye(len(raw))))
        )
        curvature = (here - np.array(near)) / _STEP
        return (curvature + curvature.T) / 2 + np.eye(len(raw)) / PRIOR_SD**2

    def _scores(
        self, raw: np.ndarray, rows: Patterns, vectors: np.ndarray, people: np.ndarray
    ) -> np.ndarray:
        """By Fisher's identity: the complete-data scores, averaged over the gaps."""
        equations, size = self.equations, rows.counted.shape[1]
        whitener = equations.whitener(raw[None])
        filled, gain = rows.filled(whitener, vectors[None]), rows.gain(whitener)
        own = -rows.residuals(whitener, filled)[0, :, :, None] * filled[0, :, None]
        # The gaps' covariance, which is gain @ gain.T, adds to the products of their means.
        own[..., -size:] -= gain[0].mT[rows.pattern] * people[:, None, None]
        inside = rows.group[:, None] == np.arange(equations.shape[0])
        scores = equations.pulled(whitener, own[:, None] * inside[..., None, None])
        counted = inside[..., None] * (rows.counted * people[:, None])[:, None]
        scores[:, equations.coefficients :] -= counted.reshape(len(own), -1)
        return scores

    @cached_property
    def mode(self) -> np.ndarray:
        """By EM, which takes one step if nobody has a gap."""
        equations, rows = self.equations, self._merged
        (groups, size, entries), raw = equations.shape, np.zeros(equations.size)
        inside = (rows.group == np.arange(groups)[:, None, None]) & rows.counted.T
        by_pattern = inside[..., rows.first] * self._counts
        for _ in range(_MOST_STEPS):
            whitener = equations.whitener(raw[None])
            filled, gain = rows.filled(whitener, self._roots[None])[0], rows.gain(whitener)[0]
            moments = (inside[..., None] * filled).mT @ filled
            moments[..., -size:, -size:] += np.tensordot(by_pattern, gain @ gain.mT, 1)
            variance = np.exp(2 * raw[equations.coefficients :]).reshape(groups, size, 1, 1)
            free = equations.free[..., None]
            gram = moments * free * free.mT + np.eye(entries) * variance / PRIOR_SD**2
            slopes = np.linalg.solve(gram, moments @ equations.own[..., None] * free)
            residual = equations.own[..., None] - slopes
            squares = (residual.mT @ moments @ residual)[..., 0, 0] / by_pattern.sum(axis=-1)
            in_logs = np.log(squares.clip(LEAST_SD**2 / 4)) / 2
            raw, before = np.append(slopes[free], in_logs), raw
            if np.abs(raw - before).max() < _SETTLED:
                break
        return raw

    def whitener_graph(self, coefficients: Any, log_sd: Any) -> Any:
        """`Equations.whitener` as a tensor, shaped (group, entry, response)."""
        equations, count = self.equations, self.equations.coefficients
        places = np.broadcast_to(count + equations.own.astype(int), equations.shape).copy()
        places[equations.free] = np.arange(count)
        which = np.arange(places.size).reshape(places.shape) // places.shape[-1]
        entries = pt.concatenate([-coefficients, np.array([0.0, 1.0])])[places.mT.ravel()]
        return (entries * pt.exp(-log_sd)[which.mT.ravel()]).reshape(places.mT.shape)

    def graph(self, whitener: Any, log_sd: Any) -> Any:
        """The log-likelihood. Integrating out a gap projects its slopes out of the residuals."""
        rows, (groups, size, entries) = self._merged, self.equations.shape
        inside = rows.group[:, None] == np.arange(groups)
        counts = (inside.T * self._shares) @ rows.counted
        total = -(pytensor.shared(counts.ravel()) * (log_sd + np.log(2 * np.pi) / 2)).sum()
        gaps, stacks, people = rows.unknown.sum(axis=1), [], np.empty(0)
        for count in range(gaps.max(), -1, -1):
            if (own := gaps == count).any():
                # For each row: its vector, and a unit vector for each of its gaps.
                units = self.equations.own[rows.unknown[own].nonzero()[1]]
                vectors = np.hstack([self._roots[own, None], units.reshape(own.sum(), -1, entries)])
                placed = vectors[:, :, None] * inside[own, None, :, None]
                data = pytensor.shared(placed.reshape(-1, groups * entries))
                counted = pytensor.shared(rows.counted[own, None].repeat(count + 1, axis=1) * 1.0)
                products = pt.dot(data, whitener.reshape((groups * entries, size)))
                stacks.append(products.reshape((-1, count + 1, size)) * counted)
                people = np.append(people, self._shares[own])
            stack = pt.concatenate(stacks) if len(stacks) > 1 else stacks[0]
            if count:
                slope, rest = stack[:, count][:, None], stack[:, :count]
                square = (slope**2).sum(axis=2, keepdims=True)
                stacks = [rest - slope * ((rest * slope).sum(axis=2, keepdims=True) / square)]
                total -= (pytensor.shared(people / 2) * pt.log(square[:, 0, 0] / (2 * np.pi))).sum()
        return total - (stack**2).sum() / 2
