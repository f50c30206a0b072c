"""Likelihoods in which each row has two predictors, laid end to end."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from miate.working_models.glm import GLMFit
from miate.working_models.newton import Likelihood, positive_inverse
from miate.working_models.regression_model import Rows, own_leverage


@dataclass(frozen=True, eq=False)
class PairedFit(GLMFit):
    #: (2, row) and (row,): the weighted curvature in each predictor, and across the two.
    own: np.ndarray
    across: np.ndarray

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        return np.add(*np.split(super().influence(gradient), 2, axis=-1))

    def leverage(self) -> np.ndarray:
        size = len(self.design)
        halves = self.design.reshape(size, 2, -1)
        moves = np.einsum("jki,ji->ki", halves, self.influence(np.eye(size)))
        bent = self.own * moves + self.across * moves[::-1]
        return own_leverage(moves, bent, self.score.reshape(2, -1))


def paired_likelihood(
    design: np.ndarray,
    rows: Rows,
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]],
    height: Callable[[np.ndarray], float],
    safe_move: float,
) -> Likelihood[PairedFit]:
    """`derivatives` gives the (2, row) scores, `own` and `across`, for a unit of weight."""
    first, second = np.split(design, 2, axis=1)

    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> PairedFit:
        score, own, across = (rows.weights * part for part in derivatives(eta))
        mixed = (first * across) @ second.T
        hessian = (design * own.ravel()) @ design.T + mixed + mixed.T
        inverse = positive_inverse(hessian, rows.what, exact=True)
        return PairedFit(design, coefficients, eta, score.ravel(), inverse, own, across)

    return Likelihood(design, model_at, height, safe_move)
