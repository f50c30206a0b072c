"""Newton's method, for every working model."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from miate.errors import MiateError
from miate.working_models.protocol import WorkingFit

Fit = TypeVar("Fit", bound=WorkingFit)

# Each row's log-likelihood carries -PENALTY * eta² / 2. That moves an ordinary fit in about its
# eighth digit. Under separation it holds the fitted probabilities near 1e-8, where the Hessian can
# still be inverted and the solution is unique.
PENALTY = 1e-9
# The squared length, in standard errors, of a Newton step too small to be worth another round.
CONVERGED = 1e-12
_MAX_STEPS = 200
_LARGEST_MOVE = 10.0
_LEAST_GAIN = 0.1


def newton(
    design: np.ndarray,
    coefficients: np.ndarray,
    model_at: Callable[[np.ndarray, np.ndarray], Fit],
    height: Callable[[np.ndarray], float],
    safe_move: float,
    what: str,
    tolerance: float = CONVERGED,
) -> tuple[Fit, np.ndarray]:
    """Climb `height`, a log-likelihood in eta. Return the fit, and the small step that is left.

    `model_at` takes coefficients and their eta. A step that moves no eta further than `safe_move`
    changes the curvature too little to lose height, and is not checked.
    """
    eta = coefficients @ design
    for _ in range(_MAX_STEPS):
        fit = model_at(coefficients, eta)
        gradient = fit.score @ design.T
        step = (fit.inverse_hessian @ gradient.ravel()).reshape(gradient.shape)
        if (promise := np.vdot(step, gradient)) < tolerance:
            return fit, step
        move = step @ design
        if (furthest := np.abs(move).max()) > safe_move:
            length, value = min(1.0, (_LARGEST_MOVE + np.abs(eta).max()) / furthest), height(eta)
            floor = value - 1e-12 * (abs(value) + design.shape[1])
            # A step must gain a share of what it promises, or a rare level can swing to and fro.
            gain = _LEAST_GAIN * promise
            while length >= 1e-12 and not height(eta + length * move) >= floor + length * gain:
                length /= 2
            step, move = length * step, length * move
        coefficients, eta = coefficients + step, eta + move
    raise newton_failure(what)


def positive_inverse(hessian: np.ndarray, what: str) -> np.ndarray:
    factor, failed = lapack.dpotrf(hessian, lower=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise newton_failure(what)
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


def newton_failure(what: str) -> MiateError:
    return MiateError(
        f"The fit of {what} did not converge. Look for extreme values in its columns, "
        "or give it fewer terms."
    )
