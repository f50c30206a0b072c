"""Multinomial logistic regression: the propensity model for three or more arms, among others."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from miate.working_models.glm import GLMFit
from miate.working_models.newton import PENALTY, Likelihood, newton, positive_inverse

MULTINOMIAL = "multinomial"
# Half the logistic one, since two predictors may move apart.
_SAFE_MOVE = 0.5


def log_chances(eta: np.ndarray) -> np.ndarray:
    """From each later arm's log odds against the first, the log chance of every arm."""
    full = np.vstack([np.zeros(eta.shape[1]), eta])
    full -= full.max(axis=0)
    return full - np.log(np.exp(full).sum(axis=0))


def multinomial_likelihood(
    design: np.ndarray, in_arm: np.ndarray, weights: np.ndarray, what: str, exact: bool = False
) -> Likelihood[GLMFit]:
    size, later = len(design), len(in_arm) - 1
    # The penalty is on the predictors' spread about their mean, whichever arm is the reference.
    centring = (0.0 if exact else 2 * PENALTY) * (np.eye(later) - 1 / len(in_arm))

    def height(eta: np.ndarray) -> float:
        penalty = 0.5 * (centring @ eta * eta).sum(axis=0)
        return weights @ ((in_arm * log_chances(eta)).sum(axis=0) - penalty)

    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> GLMFit:
        chances = np.exp(log_chances(eta)[1:])
        score = weights * (in_arm[1:] - chances - centring @ eta)
        blocks = np.empty((later, size, later, size))
        for j, k in combinations_with_replacement(range(later), 2):
            curvature = weights * (chances[j] * ((j == k) - chances[k]) + centring[j, k])
            blocks[j, :, k] = blocks[k, :, j] = (design * curvature) @ design.T
        inverse = positive_inverse(blocks.reshape(later * size, -1), what, exact)
        return GLMFit(design, coefficients, eta, score, inverse)

    return Likelihood(design, model_at, height, _SAFE_MOVE)


def fit_multinomial(
    design: np.ndarray,
    in_arm: np.ndarray,
    weights: np.ndarray,
    what: str,
    guess: np.ndarray | None = None,
) -> GLMFit:
    """As `fit_glm`, with a row of `in_arm` for each arm, and of coefficients for each later one."""
    size, n = design.shape
    start = np.zeros((len(in_arm) - 1, size))
    if guess is not None and np.abs(guess).max() <= 100:
        start = guess @ design.T / n
    likelihood = multinomial_likelihood(design, in_arm, weights * (n / weights.sum()), what)
    fit, step = newton(likelihood, start, what)
    return replace(fit, coefficients=fit.coefficients + step)
