"""Working models: Newton's method for generalised linear models, and their influence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from miate.errors import MiateError

# Each row's log-likelihood carries -PENALTY * eta² / 2. That moves an ordinary fit in about its
# eighth digit. Under separation it holds the fitted probabilities near 1e-8, where the Hessian can
# still be inverted and the solution is unique.
PENALTY = 1e-9
# The squared length, in standard errors, of a Newton step too small to be worth another round.
_CONVERGED = 1e-12
_MAX_STEPS = 200
_LARGEST_MOVE = 10.0
_LEAST_GAIN = 0.1
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)

# The weighted log-likelihood. Then, for a unit of weight, each row's first and negated second
# derivative in the linear predictor.
Derivatives = tuple[float, np.ndarray, np.ndarray]


def log_probability(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the inverse link at `eta`, and its derivative."""
    if link == "probit":
        value = np.log(special.ndtr(eta)) if eta.min() > -30 else special.log_ndtr(eta)
        return value, np.exp(-0.5 * eta**2 - _LOG_ROOT_TWO_PI - value)
    value = np.minimum(eta, 0.0) - np.log1p(np.exp(-np.abs(eta)))
    return value, -np.expm1(value)


def mean_and_slope(family: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
    """An outcome model's prediction at `eta`, and its derivative."""
    if family == "linear":
        return eta, 1.0
    if family == "logistic":
        mean = special.expit(eta)
        return mean, mean * (1 - mean)
    mean = np.exp(np.minimum(eta, 300.0))
    return mean, mean


def _logistic(y: np.ndarray, eta: np.ndarray, weights: np.ndarray) -> Derivatives:
    log_mean, complement = log_probability("logit", eta)
    value = weights @ (log_mean - (1 - y) * eta)
    return value, y - 1 + complement, complement * (1 - complement)


def _probit(y: np.ndarray, eta: np.ndarray, weights: np.ndarray) -> Derivatives:
    # The observed curvature: the expected one gives wrong influence values under a wrong model.
    sign = 2 * y - 1
    signed = sign * eta
    value, slope = log_probability("probit", signed)
    return weights @ value, sign * slope, np.maximum(slope * (slope + signed), 0.0)


def _poisson(y: np.ndarray, eta: np.ndarray, weights: np.ndarray) -> Derivatives:
    # Divided by the mean count, so that the tolerances do not depend on the outcome's units.
    unit = y.mean() or 1.0
    mean = np.exp(np.minimum(eta, 300.0))
    return weights @ (y * eta - mean) / unit, (y - mean) / unit, mean / unit


_LIKELIHOODS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], Derivatives]] = {
    "logistic": _logistic,
    "logit": _logistic,
    "probit": _probit,
    "poisson": _poisson,
}


@dataclass(frozen=True, eq=False)
class GLMFit:
    """A fitted model on an orthonormal design, which has a column for each row of data.

    A multinomial one has several predictors, along a first axis of what has or serves one.
    """

    design: np.ndarray
    coefficients: np.ndarray
    eta: np.ndarray
    #: Each row's derivative in `eta`, times its weight.
    score: np.ndarray
    inverse_hessian: np.ndarray

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """What each row adds, through the coefficients, to a sum that has this gradient in them."""
        moved = (gradient.ravel() @ self.inverse_hessian).reshape(gradient.shape)
        parts = moved @ self.design * self.score
        return parts if parts.ndim == 1 else parts.sum(axis=0)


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

    offset = np.log(y.mean() or 1.0) if family == "poisson" else 0.0

    def penalised(eta: np.ndarray) -> Derivatives:
        value, score, curvature = _LIKELIHOODS[family](y, eta, weights)
        shifted = eta - offset
        value -= 0.5 * PENALTY * (weights @ shifted**2)
        return value, weights * (score - PENALTY * shifted), weights * (curvature + PENALTY)

    def hessian(curvature: np.ndarray) -> np.ndarray:
        rooted = design * np.sqrt(curvature)
        return rooted @ rooted.T

    if guess is None or np.abs(guess - offset).max() > 100:
        start = offset * np.eye(size)[0]
    else:
        start = design @ guess / n
    return newton(design, start, penalised, hessian, what)


def newton(
    design: np.ndarray,
    coefficients: np.ndarray,
    derivatives: Callable[[np.ndarray], Derivatives],
    hessian: Callable[[np.ndarray], np.ndarray],
    what: str,
) -> GLMFit:
    """Climb a concave log-likelihood. `hessian` takes the last of its `derivatives`."""
    n, eta = design.shape[1], coefficients @ design
    value, score, curvature = derivatives(eta)
    for _ in range(_MAX_STEPS):
        inverse = positive_inverse(hessian(curvature), what)
        gradient = score @ design.T
        step = (inverse @ gradient.ravel()).reshape(gradient.shape)
        if (promise := np.vdot(step, gradient)) < _CONVERGED:
            # The step is free, and gives a coefficient near zero its last digits.
            return GLMFit(design, coefficients + step, eta, score, inverse)
        move = step @ design
        length = min(1.0, (_LARGEST_MOVE + np.abs(eta).max()) / np.abs(move).max())
        floor = value - 1e-12 * (abs(value) + n)
        # A step must gain a share of what it promises, or a rare level can swing to and fro.
        gain = _LEAST_GAIN * promise
        while True:
            value, score, curvature = derivatives(eta + length * move)
            if value >= floor + length * gain or length < 1e-12:
                break
            length /= 2
        coefficients, eta = coefficients + length * step, eta + length * move
    raise newton_failure(what)


def positive_inverse(hessian: np.ndarray, what: str) -> np.ndarray:
    factor, failed = lapack.dpotrf(hessian, lower=True)
    if failed or not np.isfinite(factor).all():
        raise newton_failure(what)
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


def newton_failure(what: str) -> MiateError:
    return MiateError(
        f"The fit of {what} did not converge. Look for extreme values in its columns, "
        "or give it fewer terms."
    )
