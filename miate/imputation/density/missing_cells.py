"""A column with cells that were not seen, and how they map to the real line."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from miate.data.table import Column
from miate.imputation.backend.operations import softplus
from miate.imputation.families import Family, LogNormal, Normal, traits
from miate.imputation.families.defaults import MOST_ORDINAL_LEVELS
from miate.imputation.families.flexible import Flexible

_FREE, _ONE_BOUND, _TWO_BOUNDS = range(3)
_NUMPY = SimpleNamespace(softplus=softplus, exp=np.exp, where=np.where)


class MissingCells:
    """The unknown cells of one column.

    A continuous cell is `offset + slope * g(u)` for a real `u`, where `g` is the identity, the
    softplus or the logistic function, as the cell has no, one or two bounds.
    """

    def __init__(self, column: Column, family: Family, latent: bool) -> None:
        self.column, self.name, self.declared, self.latent = column, column.name, family, latent
        #: The family of the value that later conditionals see.
        self.family = Normal() if latent else family
        self.support = traits.support(self.family, column.observed)
        self.unknown = column.missing.copy()
        #: The unknown cells that stay in the likelihood. The others are drawn afterwards.
        self.needed = np.zeros_like(self.unknown)
        if self.support.interval is not None:
            self._place_interval(*self.support.interval)
        if latent:
            self._place_beyond_bounds()
        self.values = np.where(self.unknown, np.nan, column.values)

    def _place_interval(self, low: float, high: float) -> None:
        y = self.column.observed
        inside = y[(y > low) & (y < high)]
        if np.isfinite(low) and np.isfinite(high):
            kind, offset, slope = _TWO_BOUNDS, low, high - low
        elif np.isfinite(low) or np.isfinite(high):
            # Like a logarithm in the bulk, but linear in the far tail, where exp would overflow.
            kind, offset = _ONE_BOUND, low if np.isfinite(low) else high
            slope = 2 * (inside.mean() - offset)
        else:
            kind, offset, slope = _FREE, inside.mean(), inside.std()
        size = len(self.unknown)
        self._kind = np.full(size, kind)
        self.offset, self.slope = np.full(size, float(offset)), np.full(size, float(slope))
        u = self.unstretch((inside - offset) / slope, np.zeros(1, dtype=int))
        self.start_mean, self.start_sd = np.full(size, u.mean()), np.full(size, u.std() or 1.0)

    def _place_beyond_bounds(self) -> None:
        for bound, side in zip(self.declared.bounds, (-1, 1), strict=True):
            rows = self.column.values == bound
            self.unknown |= rows
            self.needed |= rows
            self._kind[rows], self.offset[rows] = _ONE_BOUND, bound
            self.slope[rows] *= side / 2

    def stretch(self, u: Any, rows: np.ndarray, ops: Any = _NUMPY) -> tuple[Any, Any]:
        """`g(u)` and `log g'(u)` for cells of `rows`; `ops` has softplus, exp and where."""
        kinds = self._kind[rows]
        value, log_slope = u, 0.0
        for kind in (_ONE_BOUND, _TWO_BOUNDS):
            chosen = kinds == kind
            if not chosen.any():
                continue
            soft = ops.softplus(u)
            pair = (soft, u - soft) if kind == _ONE_BOUND else (ops.exp(u - soft), u - 2 * soft)
            if not chosen.all():
                pair = ops.where(chosen, pair[0], value), ops.where(chosen, pair[1], log_slope)
            value, log_slope = pair
        return value, log_slope

    def unstretch(self, stretched: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The inverse of `g`."""
        kinds = self._kind[rows]
        with np.errstate(all="ignore"):
            one = stretched + np.log(-np.expm1(-np.maximum(stretched, 1e-300)))
            two = special.logit(np.clip(stretched, 1e-15, 1 - 1e-15))
        return np.where(kinds == _FREE, stretched, np.where(kinds == _ONE_BOUND, one, two))

    def is_bounded(self, rows: np.ndarray) -> np.ndarray:
        return self._kind[rows] != _FREE

    @property
    def is_normal(self) -> bool:
        """Whether the density is a normal one between its bounds."""
        return isinstance(self.family, Normal) and not isinstance(self.family, LogNormal)

    @property
    def shifts_predictor(self) -> bool:
        """Whether a sensitivity analysis adds its delta to the predictor, and not to the value."""
        if isinstance(self.family, Flexible):
            return self.family.delta_scale == "log odds"
        return self.support.interval is None

    def record(self, values: np.ndarray) -> np.ndarray:
        """What the column would show for these values: clipped, and whole where it is whole."""
        column, family = self.column, self.declared
        if self.support.interval is None:
            return values
        low, high = family.bounds
        if column.whole and len(column.distinct) > MOST_ORDINAL_LEVELS:
            values = np.round(values)
            # A bound that the column was never seen to reach may be one that it cannot take.
            low = low if low in column.distinct else np.floor(low) + 1
            high = high if high in column.distinct else np.ceil(high) - 1
        return np.where(column.missing, np.clip(values, low, high), column.values)
