"""Solve an estimating equation with numerical derivatives, and derive its influence values."""

from collections.abc import Callable

import numpy as np

from miate.errors import MiateError

# The equation's values at a parameter, shaped (parameters, rows).
Rows = Callable[[np.ndarray], np.ndarray]

_MAX_STEPS = 200
# Differences are taken over the step that moves the rows' values by this share of their spread.
_NUDGE = 1e-4


def solve(rows: Rows, start: np.ndarray, who: str) -> tuple[np.ndarray, np.ndarray]:
    """The root and its influence values, by damped Newton steps, whatever the units of either."""
    theta, values = start, rows(start)
    nudges = _NUDGE * np.where(start == 0, 1.0, np.abs(start))
    for _ in range(_MAX_STEPS):
        nudges = _tune(rows, theta, values, nudges)
        inverse = _inverse(_jacobian(rows, theta, nudges), who)
        influence = -inverse @ values
        step, spread = influence.mean(axis=1), influence.std(axis=1)
        yardstick = spread + 1e-6 * np.abs(theta) + 1e-6 * nudges
        length = np.linalg.norm(step / yardstick)
        if length < 1e-9:
            _require_smooth(rows, theta, nudges, inverse, influence, who)
            return theta + step, influence
        for share in 0.5 ** np.arange(50):
            values = rows(theta + share * step)
            with np.errstate(all="ignore"):
                if np.linalg.norm(inverse @ values.mean(axis=1) / yardstick) < length:
                    break
        else:
            break
        theta = theta + share * step
    raise MiateError(
        f"{who} has no root that can be reached from its start. Start nearer, and check that "
        "it is smooth in theta; for a quantile use Quantile."
    )


def _tune(rows: Rows, theta: np.ndarray, values: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.mean(values**2, axis=1))
    size[size == 0] = 1.0
    nudges = nudges.copy()
    for j, direction in enumerate(np.eye(len(theta))):
        for _ in range(6):
            with np.errstate(all="ignore"):
                change = np.abs(rows(theta + nudges[j] * direction) - values).mean(axis=1) / size
            # An equation that is the same in every row, such as a contrast, has no spread to go by.
            varies = values.std(axis=1) > 1e-9 * size
            moved = change[varies].max(initial=0.0) / _NUDGE
            if not varies.any() or (moved == 0 and change.any()) or 0.1 < moved < 10:
                break
            nudges[j] /= np.clip(moved, 1e-3, 1e3) if np.isfinite(moved) else 1e3
    return np.maximum(nudges, 1e-11 * np.abs(theta))


def _jacobian(rows: Rows, theta: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        changes = [(rows(theta + d) - rows(theta - d)).mean(axis=1) for d in np.diag(nudges)]
    return np.column_stack(changes) / (2 * nudges)


def _inverse(jacobian: np.ndarray, who: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        by_row = np.abs(jacobian).max(axis=1, keepdims=True)
        by_column = np.abs(jacobian / by_row).max(axis=0, keepdims=True)
        balanced = jacobian / by_row / by_column
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced) > 1e10:
        raise MiateError(
            f"{who} does not determine every parameter: its derivative in theta is singular. "
            "Check for collinear columns and a far-off start, and that it is smooth in theta; "
            "for a quantile use Quantile."
        )
    return np.linalg.inv(balanced) / by_column.T / by_row.T


def _require_smooth(
    rows: Rows,
    theta: np.ndarray,
    nudges: np.ndarray,
    inverse: np.ndarray,
    influence: np.ndarray,
    who: str,
) -> None:
    """Refuse influence values that depend on the step of the numerical derivative."""
    with np.errstate(all="ignore"):
        gaps = [
            (inverse @ _jacobian(rows, theta, factor * nudges) @ influence - influence).std(axis=1)
            for factor in (0.1, 4)
        ]
    if not np.all(np.array(gaps) <= 0.02 * influence.std(axis=1) + 1e-6 * nudges):
        raise MiateError(
            f"{who} is not smooth in theta, so its influence values cannot be derived. "
            "For a quantile use Quantile; otherwise write a function that returns them."
        )
