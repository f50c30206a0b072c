"""Draws from the prior that `priors.py` gives the density of."""

import numpy as np
import pymc as pm

from miate.errors import MiateError
from miate.imputation.density.factors import INTERCEPT, Factor
from miate.imputation.density.kernels import constrain, unconstrain
from miate.support.guest import ONE_AT_A_TIME

_ROUNDS, _FEWEST_AT_ONCE = 20, 500


def draw_prior(factor: Factor, count: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, parameter), standardised. A named prior is cut to its parameter's range."""
    kept = np.empty((0, factor.size))
    for _ in range(_ROUNDS):
        raw = factor.prior_sd * rng.standard_normal((max(count, _FEWEST_AT_ONCE), factor.size))
        if factor.priors:
            with np.errstate(all="ignore"):
                raw = _with_named(factor, raw, rng)
        kept = np.concatenate([kept, raw[np.isfinite(raw).all(axis=1)]])
        if len(kept) >= count:
            return kept[:count]
    named = ", ".join(repr(name) for name in factor.priors if name in factor.family.parameters)
    raise MiateError(
        f"Nearly every draw from the priors for {named} in {factor.conditional.formula!r} is out "
        "of range: a scale must be positive, and cut points must increase. Move those priors."
    )


def _with_named(factor: Factor, raw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`raw` with each named prior's draws in the place of the default's; NaN where out of range."""
    runs = (factor.origin + factor.unit * raw).reshape(len(raw), -1, factor.run)
    split, (matrix, shift) = factor.predictors * factor.width, factor.scaling.to_user

    def drawn(name: str, shape: tuple[int, ...]) -> np.ndarray:
        # PyTensor's Python mode, since compiling would take far longer than drawing.
        count = int(np.prod(shape))
        with ONE_AT_A_TIME:
            return pm.draw(factor.priors[name], count, rng, mode="FAST_COMPILE").reshape(shape)

    sampled = [INTERCEPT, *np.array(factor.design.names, dtype=object)[factor.scaling.free]]
    coefficients = runs[..., :split].reshape(*runs.shape[:2], -1, factor.width).copy()
    # The intercept comes last, since in the user's units it depends on the slopes.
    for place, name in reversed(list(enumerate(sampled))):
        if name in factor.priors:
            term = factor.terms.index(name)
            gap = drawn(name, coefficients.shape[:-1]) - coefficients @ matrix[term] - shift[term]
            coefficients[..., place] += gap / matrix[term, place]
    free = list(np.moveaxis(runs[..., split:], -1, 0))
    for k, name in enumerate(factor.family.parameters):
        if name in factor.priors:
            values = constrain(factor.family, free, np)
            values[k] = drawn(name, runs.shape[:2])
            free[k] = unconstrain(factor.family, values)[k]
    runs = np.dstack([coefficients.reshape(*runs.shape[:2], split), *free])
    return (runs.reshape(raw.shape) - factor.origin) / factor.unit
