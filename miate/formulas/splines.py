"""formulaic's polynomial and spline bases, rewritten in elementwise operations."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from miate.errors import MiateError, require_count
from miate.support.limits import MAX_DESIGN_COLUMNS

# A NumPy array or a symbolic vector.
Array = Any
Basis = Callable[[Array, Any], list[Array]]

_HIGHEST_SPLINE_DEGREE = 5
_ROUNDING = 1e-11


def polynomial(x: np.ndarray, degree: int = 1, raw: bool = False) -> tuple[Iterable[int], Basis]:
    """The column keys and the basis of `poly(x, degree)`."""
    _check_size("degree", degree, x)
    if raw:
        return range(degree), lambda x, xp: [x**power for power in range(1, degree + 1)]
    from formulaic.transforms import poly

    # The basis does not depend on the unit, and high powers of a standard score do not overflow.
    centre, spread = x.mean(), x.std()
    state: dict[str, Any] = {}
    poly((x - centre) / spread, degree, _state=state)
    alpha, norms = state["alpha"], state["norms2"]

    def basis(x: Array, xp: Any) -> list[Array]:
        z = (x - centre) / spread
        monic = [1.0, z - alpha[0]]
        for k in range(1, degree):
            monic.append((z - alpha[k]) * monic[k] - monic[k - 1] * (norms[k] / norms[k - 1]))
        return [monic[k] / np.sqrt(norms[k]) for k in range(1, degree + 1)]

    return range(1, degree + 1), basis


def spline(kind: str, x: np.ndarray, given: dict[str, Any]) -> tuple[Iterable[int], Basis]:
    """The column keys and the basis of `bs`, `cr` or `ns`, linear beyond the boundary knots."""
    from formulaic.transforms import TRANSFORMS

    degree = given.get("degree", 3)
    require_count("degree", degree)
    if degree > _HIGHEST_SPLINE_DEGREE:
        raise MiateError(f"degree={degree} is too high. Use at most {_HIGHEST_SPLINE_DEGREE}.")
    if given.get("include_intercept"):
        raise MiateError("the model has its own intercept. Remove include_intercept.")
    _check_size("df", given.get("df", 1), x)
    if kind == "ns":
        # R's knots, and so R's curve. Those of cr are quantiles of the distinct values.
        inner = given.get("knots", np.quantile(x, np.linspace(0, 1, given.get("df", 1) + 1)[1:-1]))
        if not len(inner := np.setdiff1d(inner, (x.min(), x.max()))):
            raise MiateError("it has no knot inside the range. Raise df, or give knots.")
        kind, given = "cr", {"knots": inner.tolist(), "constraints": "center"}
    lower, upper = given.get("lower_bound", x.min()), given.get("upper_bound", x.max())
    if not lower < upper or not all(lower <= knot <= upper for knot in given.get("knots", ())):
        raise MiateError(f"the knots must lie between the bounds, {lower:g} and {upper:g}.")

    state: dict[str, Any] = {}
    beyond = "clip" if kind == "bs" else "extend"

    def evaluate(points: np.ndarray) -> dict[int, np.ndarray]:
        transform: Any = TRANSFORMS[kind]
        return transform(points, **given, extrapolation=beyond, _state=state)

    keys = list(evaluate(x))
    if np.any(np.diff(state["knots"]) < 0):
        raise MiateError("the knots must be in increasing order.")
    knots = np.unique(state["knots"])
    return keys, _piecewise(lambda at: np.column_stack(list(evaluate(at).values())), knots, degree)


def _check_size(argument: str, value: int, x: np.ndarray) -> None:
    require_count(argument, value)
    distinct = len(np.unique(x))
    if value >= distinct:
        raise MiateError(
            f"{argument}={value} needs more than the {distinct} distinct values observed. "
            f"Lower {argument}, or use the column as it is."
        )
    if value > MAX_DESIGN_COLUMNS:
        raise MiateError(f"{argument}={value} is over the limit of {MAX_DESIGN_COLUMNS} columns.")


def _piecewise(
    evaluate: Callable[[np.ndarray], np.ndarray], knots: np.ndarray, degree: int
) -> Basis:
    """Write piecewise polynomials as sums of what they gain over each interval.

    Each interval has its own variable, from 0 to 1, so crowded knots lose no precision.
    """
    widths, powers = np.diff(knots), np.arange(1, degree + 1)
    nodes = (np.arange(degree + 1) + 0.5) / (degree + 1)
    pieces = []
    for start, width in zip(knots, widths, strict=False):
        points = start + width * nodes
        local = np.vander((points - start) / width, increasing=True)
        pieces.append(np.linalg.lstsq(local, evaluate(points))[0])
    local = np.array(pieces)  # interval, power, column
    # Tied knots, as on a pile of equal values, can make a column jump.
    jumps = np.vstack([local[1:, 0], evaluate(knots[-1:])]) - local.sum(axis=1)
    weights = np.vstack([*local[:, 1:], local[0, 1], powers @ local[-1, 1:], jumps])
    weights[np.abs(weights) < _ROUNDING] = 0.0
    steps = np.abs(jumps).max(axis=1) > np.sqrt(_ROUNDING)
    weights = weights[np.r_[np.ones(len(weights) - len(jumps), dtype=bool), steps]]
    offsets = np.where(np.abs(local[0, 0]) < _ROUNDING, 0.0, local[0, 0])

    def basis(x: Array, xp: Any) -> list[Array]:
        features = []
        for start, end, width in zip(knots, knots[1:], widths, strict=False):
            # Unlike clip, this gives a point on a knot the slope of one interval only.
            u = xp.where(x < start, 0.0, xp.where(x >= end, 1.0, (x - start) / width))
            features.append(u)
            for _ in powers[1:]:
                features.append(features[-1] * u)
        features.append(xp.where(x < knots[0], (x - knots[0]) / widths[0], 0.0))
        features.append(xp.where(x >= knots[-1], (x - knots[-1]) / widths[-1], 0.0))
        features += [(x >= knot).astype("float64") for knot in knots[1:][steps]]
        if xp is np:
            return list(np.moveaxis(np.stack(features, axis=-1) @ weights + offsets, -1, 0))
        return [
            sum((f * w for f, w in zip(features, column, strict=True) if w), x * 0.0 + offset)
            for column, offset in zip(weights.T, offsets, strict=True)
        ]

    return basis
