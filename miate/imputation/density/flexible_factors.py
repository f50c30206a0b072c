"""A flexible conditional bound to the data: products of normal-score features, under shrinkage."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from miate.data.table import Table
from miate.imputation.declaring.flexible_chain import FlexibleConditional, Part, Product
from miate.imputation.density.factors import Factor
from miate.imputation.density.normal_scores import NormalScores
from miate.imputation.density.scaling import Scaling
from miate.imputation.families import Family

#: A part's features at some points, (feature, point).
Features = Callable[[Part], np.ndarray]


def multiplied(term: Product, features: Features) -> np.ndarray:
    """Every product of one feature from each part, the last part changing fastest."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), map(features, term))


class FlexibleDesign:
    """The columns that a conditional's terms make. It serves a `Factor` as a `Design` does."""

    notes = ()

    def __init__(
        self, conditional: FlexibleConditional, table: Table, missing: Collection[str]
    ) -> None:
        self.scores = {
            name: NormalScores.of(table[name], name in conditional.levels)
            for name in conditional.parents
        }
        self.inputs = tuple(name for name in self.scores if name in missing)
        fixed = [t for t in conditional.mean if not any(name in missing for name, _ in t)]
        self._varying = [term for term in conditional.mean if term not in fixed]
        #: Where each term's columns lie, counting the intercept as the first.
        self.places: dict[Product, slice] = {}
        names, sources = list[str](), list[tuple[str, ...]]()
        for term in (*fixed, *self._varying):
            first = 1 + len(names)
            names += map(":".join, product(*(self.scores[c].names[form] for c, form in term)))
            sources += [tuple(part.column for part in term)] * (1 + len(names) - first)
            self.places[term] = slice(first, 1 + len(names))
        self.names, self.sources = tuple(names), tuple(sources)

        self.with_intercept = np.ones((len(table), self.places[fixed[-1]].stop if fixed else 1))
        complete = self.features({}, slice(None))
        for term in fixed:
            self.with_intercept[:, self.places[term]] = multiplied(term, complete).T
        self.fixed = self.with_intercept[:, 1:]

    def shape(self, term: Product) -> tuple[int, ...]:
        return tuple(len(self.scores[name].features[form]) for name, form in term)

    def width(self, term: Product) -> int:
        return math.prod(self.shape(term))

    def features(self, codes: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> Features:
        """At points of these `rows`, where the missing columns have these `codes`."""

        def at(part: Part) -> np.ndarray:
            scores = self.scores[part.column]
            own = codes[part.column] if part.column in self.inputs else scores.recorded[rows]
            return scores.features[part.form].take(own, axis=1)

        return at

    def varying(self, values: Mapping[str, Any], rows: np.ndarray | slice, xp: Any = np) -> Any:
        codes = {name: self.scores[name].codes_at(values[name], rows) for name in self.inputs}
        features = self.features(codes, rows)
        return [column for term in self._varying for column in multiplied(term, features)]


class _Unscaled(Scaling):
    """The features are scaled already, and their priors are set one term at a time."""

    def __init__(self, design: FlexibleDesign) -> None:
        width, fixed = len(design.names), design.fixed.shape[1]
        self.centre, self.pinned = np.zeros((2, width))
        self.loadings, self.free = np.eye(width), np.ones(width, dtype=bool)
        self.rows, self.row_offset = design.with_intercept, np.zeros(len(design.fixed))
        self.varying_centre, self.varying_pinned = self.centre[fixed:], self.pinned[fixed:]
        self.varying_loadings = self.loadings[fixed:, fixed:]

    def sampled(self, varying: np.ndarray) -> np.ndarray:
        return varying


class FlexibleFactor(Factor):
    conditional: FlexibleConditional
    design: FlexibleDesign  # type: ignore[assignment]

    def __init__(
        self,
        conditional: FlexibleConditional,
        family: Family,
        table: Table,
        missing: Collection[str],
    ) -> None:
        self.scores = NormalScores.of(
            table[conditional.column], conditional.column in conditional.levels
        )
        super().__init__(conditional, family, table, missing)
        #: The parameters of each term of the mean, and of the spread.
        self.mean_at, self.spread_at = dict[Product, np.ndarray](), dict[Product, np.ndarray]()
        firsts = np.arange(self.predictors)[:, None] * self.width
        for term, place in self.design.places.items():
            self.mean_at[term] = (firsts + np.arange(place.start, place.stop)).ravel()
            self.prior_sd[self.mean_at[term]] = conditional.mean[term]

    def _make_design(self, missing: Collection[str]) -> Any:
        return FlexibleDesign(self.conditional, self.table, missing)

    def _make_scaling(self, pinned: Mapping[str, float]) -> Scaling:
        return _Unscaled(self.design)

    @property
    def start(self) -> np.ndarray:
        start = np.array(self.conditional.start)
        return start if len(start) == self.size else np.zeros(self.size)

    @property
    def per_delta(self) -> np.ndarray:
        """How far a delta of one in the log odds moves each predictor."""
        return np.ones(self.predictors)

    def draw_codes(
        self, predictors: Sequence[np.ndarray], run: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `draw` gives, and the code of each value."""
        drawn = self.draw(predictors, run, rng)
        return drawn, self.scores.codes(drawn)

    def coefficients(self, run: np.ndarray) -> np.ndarray:
        """(predictor, design column), intercept first."""
        return run[: self.predictors * self.width].reshape(-1, self.width)
