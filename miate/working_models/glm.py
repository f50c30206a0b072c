"""Generalised linear models as working models: they fit whatever the data, separated or not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from miate.working_models.newton import PENALTY, Likelihood, newton, positive_inverse

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)

# For a unit of weight, each row's first and negated second derivative in the linear predictor.
Derivatives = tuple[np.ndarray, np.ndarray]


def log_probabilities(link: str, eta: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """The logarithm of the chance of a 0 and of a 1, each with its derivative in `eta`."""
    if link == "probit":
        zero, one = _log_normal_cdf(-eta), _log_normal_cdf(eta)
        return (zero, -_hazard(eta, zero)), (one, _hazard(eta, one))
    shared = np.log1p(np.exp(-np.abs(eta)))
    zero, one = -np.maximum(eta, 0.0) - shared, np.minimum(eta, 0.0) - shared
    return (zero, -np.exp(one)), (one, np.exp(zero))


def _log_normal_cdf(z: np.ndarray) -> np.ndarray:
    return np.log(special.ndtr(z)) if z.min() > -30 else special.log_ndtr(z)


def _hazard(z: np.ndarray, log_tail: np.ndarray) -> np.ndarray:
    """The normal density over a tail's probability."""
    return np.exp(-0.5 * z**2 - _LOG_ROOT_TWO_PI - log_tail)


def mean_and_slope(family: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
    """An outcome model's prediction at `eta`, and its derivative."""
    if family == "linear":
        return eta, 1.0
    if family == "logistic":
        mean = special.expit(eta)
        return mean, mean * (1 - mean)
    mean = np.exp(np.minimum(eta, 300.0))
    return mean, mean


class RowLikelihood(Protocol):
    """Gives its logarithm in each row, and its `Derivatives`."""

    safe_move: float

    def __call__(self, eta: np.ndarray) -> np.ndarray: ...

    def derivatives(self, eta: np.ndarray) -> Derivatives: ...


class Logistic:
    safe_move = 1.0

    def __init__(self, y: np.ndarray) -> None:
        self._y = y

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return self._y * eta - np.maximum(eta, 0.0) - np.log1p(np.exp(-np.abs(eta)))

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        complement = 1 / (1 + np.exp(np.minimum(eta, 300.0)))
        mean = 1 - complement
        return self._y - mean, mean * complement


class Probit:
    safe_move = 0.25

    def __init__(self, y: np.ndarray) -> None:
        self._sign = 2 * y - 1

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return _log_normal_cdf(self._sign * eta)

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        # The observed curvature: the expected one gives wrong influence values under a wrong model.
        signed = self._sign * eta
        slope = _hazard(signed, _log_normal_cdf(signed))
        return self._sign * slope, np.maximum(slope * (slope + signed), 0.0)


class Poisson:
    """Divided by the mean count, so that the tolerances do not depend on the outcome's units."""

    safe_move = 1.0

    def __init__(self, y: np.ndarray) -> None:
        self._y, self._unit = y, y.mean() or 1.0

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return (self._y * eta - np.exp(np.minimum(eta, 300.0))) / self._unit

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        mean = np.exp(np.minimum(eta, 300.0))
        return (self._y - mean) / self._unit, mean / self._unit


_LIKELIHOODS: dict[str, Callable[[np.ndarray], RowLikelihood]] = {
    "logistic": Logistic,
    "logit": Logistic,
    "probit": Probit,
    "poisson": Poisson,
}


@dataclass(frozen=True, eq=False)
class GLMFit:
    """A `WorkingFit` on an orthonormal design. A multinomial one has several predictors."""

    design: np.ndarray
    coefficients: np.ndarray
    eta: np.ndarray
    score: np.ndarray
    inverse_hessian: np.ndarray

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        sums = gradient.shape[: gradient.ndim - self.coefficients.ndim]
        moved = (gradient.reshape(*sums, -1) @ self.inverse_hessian).reshape(gradient.shape)
        parts = moved @ self.design * self.score
        return parts if self.score.ndim == 1 else parts.sum(axis=-2)


def glm_likelihood(
    rows: RowLikelihood,
    design: np.ndarray,
    weights: np.ndarray,
    what: str,
    centre: float = 0.0,
    exact: bool = False,
) -> Likelihood[GLMFit]:
    """The penalty draws eta towards `centre`."""
    penalty = 0.0 if exact else PENALTY

    def height(eta: np.ndarray) -> float:
        return weights @ (rows(eta) - 0.5 * penalty * (eta - centre) ** 2)

    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> GLMFit:
        score, curvature = rows.derivatives(eta)
        score = weights * (score - penalty * (eta - centre))
        curvature = weights * (curvature + penalty)
        if curvature.min() < 0:
            hessian = (design * curvature) @ design.T
        else:
            rooted = design * np.sqrt(curvature)
            hessian = rooted @ rooted.T
        return GLMFit(design, coefficients, eta, score, positive_inverse(hessian, what, exact))

    return Likelihood(design, model_at, height, rows.safe_move)


def hat_values(design: np.ndarray, curvature: np.ndarray | float = 1.0) -> np.ndarray:
    """Each row's leverage in a fit to `design`, which is (column, row) and may repeat itself."""
    rooted = design * np.sqrt(curvature + PENALTY)
    inverse = np.linalg.pinv(rooted @ rooted.T, 1e-12, hermitian=True)
    return np.einsum("ij,ij->j", inverse @ rooted, rooted)


def fit_glm(
    family: str,
    design: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    what: str,
    guess: np.ndarray | None = None,
) -> GLMFit:
    """Fit `y` on an orthonormal `design`, from a `guess` at the linear predictor."""
    size, n = design.shape
    # An arm's weights need not have a mean of 1, which the tolerances assume.
    weights = weights * (n / weights.sum())
    if family == "linear":
        # Equal weights need no copy of the design.
        rooted = design * np.sqrt(weights) if np.ptp(weights) else design
        inverse = positive_inverse(rooted @ rooted.T, what)
        coefficients = inverse @ (design @ (weights * y))
        eta = coefficients @ design
        return GLMFit(design, coefficients, eta, weights * (y - eta), inverse)

    centre = np.log(y.mean() or 1.0) if family == "poisson" else 0.0
    if guess is None or np.abs(guess - centre).max() > 100:
        start = centre * np.eye(size)[0]
    else:
        start = design @ guess / n
    likelihood = glm_likelihood(_LIKELIHOODS[family](y), design, weights, what, centre)
    fit, step = newton(likelihood, start, what)
    # The step is free, and gives a coefficient near zero its last digits.
    return replace(fit, coefficients=fit.coefficients + step)
