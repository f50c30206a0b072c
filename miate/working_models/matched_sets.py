"""Conditional logistic regression: the exact chance of each set's cases, given their number."""

from collections.abc import Iterator

import numpy as np

from miate.errors import MiateError
from miate.working_models.glm import GLMFit
from miate.working_models.newton import Likelihood, positive_inverse
from miate.working_models.regression_model import Model, Rows

# The logarithm of no chance. Unlike -inf, it can be taken from itself.
_NEVER = -1e30


class MatchedSets:
    """The sets that have both a case and a control, largest first.

    Their cases are thought of as chosen member by member, so each loop is over the places in a set,
    and takes all sets at once.
    """

    def __init__(self, case: np.ndarray, strata: np.ndarray) -> None:
        codes = np.unique(strata, return_inverse=True)[1]
        sizes, cases = np.bincount(codes)[codes], np.bincount(codes, case)[codes]
        order = np.lexsort((codes, -sizes))
        self.rows = order[((cases > 0) & (cases < sizes))[order]]
        #: Where each set starts in `rows`.
        self.starts = np.flatnonzero(np.diff(codes[self.rows], prepend=-1))
        self.sizes = sizes[self.rows[self.starts]]
        self._cases = cases[self.rows[self.starts]].astype(int)
        self._places = [self.starts[self.sizes > j] + j for j in range(self.sizes.max(initial=0))]

    def choices(self, eta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each set's log total of the odds of all choices, and by place the chance to be chosen.

        That is (cases left to choose - 1, set).
        """
        totals = np.full((self._cases.max() + 1, len(self.starts)), _NEVER)
        totals[0], chances = 0.0, []
        for rows in reversed(self._places):
            later = totals[:, : len(rows)]
            chosen = later[:-1] + eta[rows]
            later[1:] = np.logaddexp(later[1:], chosen)
            chances.append(np.exp(chosen - later[1:]))
        return totals[self._cases, np.arange(len(self.starts))], chances[::-1]

    def chances(self, eta: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Each row's chance to be a case; and by place, each choice's chance and variance."""
        left = 1.0 * (self._cases == np.arange(1, self._cases.max() + 1)[:, None])
        means, steps = np.empty(len(eta)), []
        for rows, chance in zip(self._places, self.choices(eta)[1], strict=True):
            chosen = left[:, : len(rows)] * chance
            left = left[:, : len(rows)] - chosen
            left[:-1] += chosen[1:]
            means[rows] = chosen.sum(axis=0)
            steps.append((chance, chosen * (1 - chance)))
        return means, steps

    def surprises(self, columns: np.ndarray, steps: list[tuple]) -> Iterator[np.ndarray]:
        """By place, (column, choice, set). Their squares sum to the variance of a set's total."""
        expected = np.zeros((len(columns), self._cases.max() + 1, len(self.starts)))
        for rows, (chance, variance) in zip(self._places[::-1], steps[::-1], strict=True):
            later = expected[..., : len(rows)]
            gain = columns[:, None, rows] + later[:, :-1] - later[:, 1:]
            later[:, 1:] += chance * gain
            yield gain * np.sqrt(variance)


def conditional_model(rows: Rows, sets: MatchedSets) -> Model[GLMFit]:
    """Only a set's total of the influence values has a meaning. Its rows share one leverage."""
    design, weights = rows.basis.coordinates[1:], rows.weights
    by_set = weights[sets.starts]
    if not np.allclose(weights, by_set.repeat(sets.sizes), rtol=1e-9, atol=0):
        raise MiateError(
            f"The weights differ within a matched set of {rows.what}, which weighs whole sets. "
            "Give each set one weight, such as its case's."
        )
    rooted = design * np.sqrt(weights)

    def height(eta: np.ndarray) -> float:
        return (weights * rows.y) @ eta - by_set @ sets.choices(eta)[0]

    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> GLMFit:
        means, steps = sets.chances(eta)
        parts = (part.reshape(len(design), -1) for part in sets.surprises(rooted, steps))
        inverse = positive_inverse(np.sum([p @ p.T for p in parts], axis=0), rows.what, exact=True)
        return GLMFit(design, coefficients, eta, weights * (rows.y - means), inverse)

    def leverage(fit: GLMFit) -> np.ndarray:
        scores = np.add.reduceat(design * fit.score, sets.starts, axis=1)
        influence, bent = fit.inverse_hessian @ scores, np.zeros(len(by_set))
        moves = (influence.repeat(sets.sizes, axis=1) * rooted).sum(axis=0)
        for part in sets.surprises(moves[None], sets.chances(fit.eta)[1]):
            bent[: part.shape[-1]] += (part**2).sum(axis=(0, 1))
        return (bent / np.maximum((influence * scores).sum(axis=0), 1e-300)).repeat(sets.sizes)

    return Model(
        Likelihood(design, model_at, height, 0.1, rows.offset),
        [np.zeros(len(design))],
        rows.terms[1:],
        rows.layout[1:, 1:],
        lambda fit: sets.chances(fit.eta)[0],
        leverage,
        separation="tells cases from their controls perfectly in some sets",
    )
