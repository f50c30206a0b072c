"""A column on the scale of its normal scores, as a predictor and as a response.

Saved results hold coefficients of these features, so a change here is a change of format.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from miate.data.table import Column
from miate.imputation.declaring.flexible_chain import BEND, CURVE, LINE
from miate.imputation.families.special import HALF_LOG_TAU
from miate.support.sorted_search import search_sorted

_CURVES, _OUTER_KNOT = 5, 3.0
_BENDS, _BEND_LIMIT = 2, 2.0
# The transformation bends at most once in this many standard deviations, and once in so many rows.
_SEGMENT_WIDTH, _SEGMENT_ROWS = 0.4, 3
_FEW_CUTS = 10
_SCORES: WeakKeyDictionary[Column, dict[bool, "NormalScores"]] = WeakKeyDictionary()


class NormalScores:
    """Features of each distinct value. All have mean zero, and are bounded as ranks are."""

    def __init__(self, column: Column, unordered: bool) -> None:
        self.values, self.counts = np.unique(column.observed, return_counts=True)
        #: The code of each row's cell. A missing one has the last.
        self.recorded = self.codes(column.values)
        self._shares = self.counts / self.counts.sum()
        #: The normal quantiles that part each value from the next.
        self.cuts = special.ndtri(np.cumsum(self._shares)[:-1])
        if unordered or len(self.values) <= 2:
            kept = np.delete(np.arange(len(self.values)), self.counts.argmax())
            if len(self.values) == 2:
                kept = np.array([1])
            line = 2 * ((kept[:, None] == np.arange(len(self.values))) - self._shares[kept, None])
            curve = line[:0]
            line_names = [f"{column.name}[{column.show(self.values[k])}]" for k in kept]
        else:
            line, curve = self._ordered_features()
            line_names = [column.name]
        # A few rows in a tail could take a spread to zero along a curve, but not along a bend.
        bend = _BEND_LIMIT * np.tanh(curve[:_BENDS] / _BEND_LIMIT)
        #: By form: (feature, value), and the features' names.
        self.features = {LINE: line, CURVE: curve, BEND: bend - (bend @ self._shares)[:, None]}
        self.names = {LINE: line_names} | {
            form: [f"{form}({column.name})[{k + 1}]" for k in range(len(self.features[form]))]
            for form in (CURVE, BEND)
        }

    @staticmethod
    def of(column: Column, as_levels: bool = False) -> "NormalScores":
        unordered = column.kind == "nominal" or (as_levels and column.kind == "numeric")
        known = _SCORES.setdefault(column, {})
        if unordered not in known:
            known[unordered] = NormalScores(column, unordered)
        return known[unordered]

    def codes(self, values: np.ndarray) -> np.ndarray:
        """The position of each value among the observed ones, or of the next one up."""
        return search_sorted(self.values[:-1], values)

    def codes_at(self, values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """The same for points of these `rows`. Most keep their row's value, and need no search."""
        codes = self.recorded[rows].copy()
        changed = np.flatnonzero(self.values[codes] != values)
        codes[changed] = self.codes(values[changed])
        return codes

    @cached_property
    def knots(self) -> np.ndarray:
        """The positions in `cuts` at which a response's transformation may bend."""
        below, last, knots = np.cumsum(self.counts), len(self.cuts) - 1, [0]
        width = _SEGMENT_WIDTH if last >= _FEW_CUTS else 0.0
        while True:
            far_enough = max(
                self.cuts.searchsorted(self.cuts[knots[-1]] + width),
                below.searchsorted(below[knots[-1]] + _SEGMENT_ROWS),
            )
            if far_enough >= last or below[last] - below[far_enough] < _SEGMENT_ROWS:
                return np.array([*knots, last])
            knots.append(int(far_enough))

    def _ordered_features(self) -> tuple[np.ndarray, np.ndarray]:
        """The score, and natural splines in it: uncorrelated, and smaller as they are rougher."""
        density = np.exp(-0.5 * self.cuts**2 - HALF_LOG_TAU)
        score = -np.diff(density, prepend=0, append=0) / self._shares
        knots = score
        if len(score) > _CURVES + 2:
            low, high = score[[0, -1]].clip(-_OUTER_KNOT, _OUTER_KNOT)
            knots = np.linspace(low, high, _CURVES + 2)
        even = (knots - knots[0]) / (knots[-1] - knots[0]) * 2 - 1
        polynomials = np.polynomial.legendre.legvander(even, len(knots) - 1)
        through_them = np.linalg.solve(_natural_splines(knots, knots), polynomials)
        splines = _natural_splines(score, knots) @ through_them
        root = np.sqrt(self._shares)[:, None]
        basis, triangle = np.linalg.qr(splines * root)
        sizes = np.diag(triangle)
        features = (basis * np.sign(sizes) / root).T[np.abs(sizes) > 1e-6]
        line = features[1:2].copy()  # A view would keep all the features in memory.
        return line, features[2:] / np.sqrt(np.arange(1, len(features) - 1))[:, None]


def _natural_splines(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    scaled = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(len(x)), x, scaled[:, :-1] - scaled[:, -1:]])
