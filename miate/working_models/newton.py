"""Newton's method, for every working model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import lapack

from miate.errors import MiateError
from miate.working_models.protocol import WorkingFit

Fit = TypeVar("Fit", bound=WorkingFit)

# Each row's log-likelihood carries -PENALTY * eta² / 2. That moves an ordinary fit in about its
# eighth digit. Under separation it holds the fitted probabilities near 1e-8, where the Hessian can
# still be inverted and the solution is unique. An `exact` likelihood, whose coefficients are
# themselves the answer, has no penalty.
PENALTY = 1e-9
# The squared length, in standard errors, of a Newton step too small to be worth another round.
CONVERGED = 1e-12
_MAX_STEPS = 200
_LARGEST_MOVE = 10.0
_LEAST_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class Likelihood(Generic[Fit]):
    """A model of eta = coefficients @ design + offset."""

    design: np.ndarray
    #: From coefficients and their eta.
    model_at: Callable[[np.ndarray, np.ndarray], Fit]
    #: The log-likelihood at an eta; NaN or -inf if that is impossible.
    height: Callable[[np.ndarray], float]
    #: A step that moves no eta further changes the curvature too little to lose height.
    safe_move: float
    offset: np.ndarray | float = 0.0

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients @ self.design + self.offset


def newton(
    likelihood: Likelihood[Fit], coefficients: np.ndarray, what: str, tolerance: float = CONVERGED
) -> tuple[Fit, np.ndarray]:
    """Climb from `coefficients`. Return the fit, and the small step that is left."""
    design, height, eta = likelihood.design, likelihood.height, likelihood.eta(coefficients)
    for _ in range(_MAX_STEPS):
        fit = likelihood.model_at(coefficients, eta)
        gradient = fit.score @ design.T
        step = (fit.inverse_hessian @ gradient.ravel()).reshape(gradient.shape)
        if (promise := np.vdot(step, gradient)) < tolerance:
            return fit, step
        move = step @ design
        if (furthest := np.abs(move).max()) > likelihood.safe_move:
            length, value = min(1.0, (_LARGEST_MOVE + np.abs(eta).max()) / furthest), height(eta)
            floor = value - 1e-12 * (abs(value) + design.shape[1])
            # A step must gain a share of what it promises, or a rare level can swing to and fro.
            gain = _LEAST_GAIN * promise
            while length >= 1e-12 and not height(eta + length * move) >= floor + length * gain:
                length /= 2
            step, move = length * step, length * move
        coefficients, eta = coefficients + step, eta + move
    raise newton_failure(what)


def positive_inverse(hessian: np.ndarray, what: str, exact: bool = False) -> np.ndarray:
    factor, failed = lapack.dpotrf(hessian, lower=True)
    if not failed and np.isfinite(factor[-1, -1]):
        root = lapack.dtrtri(factor, lower=True)[0]
        return root.T @ root
    if not (exact and np.isfinite(hessian).all() and hessian.any()):
        raise newton_failure(what)
    # An exact likelihood may be flat or convex on the way. This step still leads uphill.
    curvature, axes = np.linalg.eigh(hessian)
    return axes / np.maximum(np.abs(curvature), 1e-14 * np.abs(curvature).max()) @ axes.T


def newton_failure(what: str) -> MiateError:
    return MiateError(
        f"The fit of {what} did not converge. Look for extreme values in its columns, "
        "or give it fewer terms."
    )
