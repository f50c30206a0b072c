"""One conditional bound to the data: its design, its parameters and its share of the density."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from miate.data.table import Table
from miate.errors import MiateError, suggest
from miate.formulas import algebra as formulas
from miate.formulas.design_matrix import Design
from miate.imputation.declaring.conditionals import Conditional, Missingness, Stratified
from miate.imputation.density.kernels import Kernels, constrain, parameter_origins, unconstrain
from miate.imputation.density.scaling import Scaling
from miate.imputation.density.set_effects import matched_design
from miate.imputation.families import Family, traits

INTERCEPT = "Intercept"
# Standard deviations of the default priors, in the units of `Start`.
_INTERCEPT_SD, _SLOPE_SD, _PARAMETER_SD = 5.0, 2.5, 2.0


class Block(NamedTuple):
    """The derivatives of one argument of a density in the parameters at `place` of a run."""

    place: slice
    #: (table row, parameter): the first of them, which are the same at every point of a row.
    fixed: np.ndarray
    #: (parameter, point): the others.
    varying: np.ndarray
    #: Whether the argument is linear in the exponentials of the parameters, and not in them.
    exponential: bool = False


class Factor:
    """A conditional's density as a function of its standardised parameters, `raw`.

    `raw` has one run for each level of `by`. A run holds each predictor's coefficients (intercept,
    fixed columns, varying columns) and then the family's parameters.
    """

    #: Whether values drawn from it can be set beside the recorded ones, as censored times cannot.
    has_replicates = True

    def __init__(
        self, conditional: Conditional, family: Family, table: Table, missing: Collection[str]
    ) -> None:
        self.conditional, self.family, self.table = conditional, family, table
        self.column = table[conditional.column]
        self.is_missingness = isinstance(conditional, Missingness)
        self.name = self._make_name()
        self.by = None if conditional.by is None else table[str(conditional.by)]
        self.groups: Sequence[float] = [0.0] if self.by is None else list(self.by.distinct)

        self.design = self._make_design(missing)
        by_name = [self.by.name] if self.by is not None and self.by.name in missing else []
        #: The columns with missing cells that the linear predictor needs.
        self.parents = (*self.design.inputs, *by_name)
        self.response = self.name if self.name in missing and not self.is_missingness else None

        self.priors, pinned = self._sort_priors()
        self.scaling = self._make_scaling(pinned)
        self.predictors = len(traits.predictors(family))
        self.fixed_width = self.scaling.rows.shape[1]
        self.width = 1 + self.scaling.loadings.shape[1]
        self.run = self.predictors * self.width + len(family.parameters)
        self.size = len(self.groups) * self.run

        self._levels = np.array([0.0, 1.0]) if self.is_missingness else self.column.distinct
        self.recorded = self._make_recorded()
        start = traits.start(family, self.encode(self.recorded[~np.isnan(self.recorded)]))
        slopes, extra = self.width - 1, len(family.parameters)
        units = [start.units[-1] if kind == "real" else 1.0 for kind in family.parameters.values()]
        centres = [value for centre in start.centres for value in (centre, *[0.0] * slopes)]
        spreads = [_INTERCEPT_SD, *[_SLOPE_SD] * slopes] * self.predictors + [_PARAMETER_SD] * extra
        self.origin = np.tile([*centres, *parameter_origins(family, start)], len(self.groups))
        self.unit = np.tile([*np.repeat(start.units, self.width), *units], len(self.groups))
        self.prior_sd = np.tile(spreads, len(self.groups))
        self.kernels = Kernels.of(family)

    def _make_name(self) -> str:
        return f"{self.column.name}_observed" if self.is_missingness else self.column.name

    def _make_recorded(self) -> np.ndarray:
        return ~self.column.missing * 1.0 if self.is_missingness else self.column.values

    def _make_design(self, missing: Collection[str]) -> Design:
        others = [p for p in self.conditional.parents if self.by is None or p != self.by.name]
        terms = formulas.restrict(self.conditional.terms, others)
        if isinstance(self.conditional, Stratified) and self.conditional.is_matched:
            return matched_design(self.conditional, terms, self.table, missing)
        return Design(terms, self.table, missing)

    def _make_scaling(self, pinned: Mapping[str, float]) -> Scaling:
        return Scaling(self.design, self.priors, pinned)

    @property
    def start(self) -> np.ndarray:
        """Where the search for the mode begins."""
        return np.zeros(self.size)

    @property
    def vectors(self) -> dict[str, list[str]]:
        """Any parameters that are vectors, with the labels of their entries."""
        return {}

    def summaries(self, raw: np.ndarray) -> dict[str, np.ndarray]:
        """Any functions of the parameters that a user may want beside them, for each draw."""
        return {}

    @property
    def reads(self) -> tuple[str, ...]:
        return self.parents if self.response is None else (*self.parents, self.response)

    @property
    def terms(self) -> tuple[str, ...]:
        return INTERCEPT, *self.design.names

    def encode(self, values: Any) -> Any:
        """Values of the response, numeric or symbolic, as the family takes them."""
        if not traits.is_coded(self.family) or np.array_equal(
            self._levels, np.arange(len(self._levels))
        ):
            return values
        return sum((values >= level).astype("float64") for level in self._levels[1:])

    def decode(self, drawn: np.ndarray) -> np.ndarray:
        return self._levels[drawn.astype(int)] if traits.is_coded(self.family) else drawn

    def response_at(self, rows: np.ndarray, values: Mapping[str, Any]) -> Any:
        return self.encode(self.recorded[rows] if self.response is None else values[self.response])

    def group_at(self, rows: np.ndarray, values: Mapping[str, Any]) -> Any:
        assert self.by is not None
        return values[self.by.name] if self.by.name in self.parents else self.by.values[rows]

    def predictors_at(self, piece: "Piece", run: np.ndarray) -> list[np.ndarray]:
        each = run[: self.predictors * self.width].reshape(-1, self.width)
        predictors = [piece.linear(coefficients) for coefficients in each]
        return predictors if piece.offset is None else [eta + piece.offset for eta in predictors]

    def logp(self, y: np.ndarray, predictors: Sequence[np.ndarray], run: np.ndarray) -> np.ndarray:
        return self.kernels.logp(y, *predictors, *run[self.predictors * self.width :])[0]

    def draw(
        self, predictors: Sequence[np.ndarray], run: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        parameters = constrain(self.family, list(run[self.predictors * self.width :]), np)
        eta = predictors[0] if self.predictors == 1 else predictors
        return self.decode(np.asarray(self.family.draw(rng, eta, *parameters), dtype=float))

    def blocks(self, piece: "Piece", run: np.ndarray) -> list[Block]:
        """One for each argument of the density: the predictors, then the family's parameters."""
        fixed, varying = self.scaling.rows, self.scaling.sampled(piece.varying)
        split, ones = self.predictors * self.width, np.ones((1, len(piece.rows)))
        return [
            *(Block(slice(k, k + self.width), fixed, varying) for k in range(0, split, self.width)),
            *(Block(slice(k, k + 1), fixed[:, :0], ones) for k in range(split, self.run)),
        ]

    def derivatives(self, piece: "Piece", run: np.ndarray, second: bool) -> Sequence[np.ndarray]:
        """Of the log-density in each argument; with `second`, then in each pair of them."""
        kernel = self.kernels.gradient_and_hessian if second else self.kernels.gradient
        return kernel(
            piece.y, *self.predictors_at(piece, run), *run[self.predictors * self.width :]
        )

    def to_user(self, raw: Any, xp: Any = np) -> tuple[Any, list[Any]]:
        """Coefficients (..., group, predictor, term) and parameters (..., group), in user units."""
        lead = tuple(raw.shape[:-1]) if xp is np else ()
        runs = (self.origin + self.unit * raw).reshape((*lead, len(self.groups), self.run))
        split = self.predictors * self.width
        sampled = runs[..., :split].reshape((*lead, len(self.groups), self.predictors, self.width))
        matrix, shift = self.scaling.to_user
        parameters = constrain(self.family, [runs[..., k] for k in range(split, self.run)], xp)
        return xp.dot(sampled, matrix.T) + shift, parameters

    def from_user(self, coefficients: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `to_user`."""
        sampled = self.scaling.from_user(coefficients).reshape((*coefficients.shape[:-2], -1))
        extra = [value[..., None] for value in unconstrain(self.family, parameters)]
        runs = np.concatenate([sampled, *extra], axis=-1)
        return (runs.reshape((*runs.shape[:-2], self.size)) - self.origin) / self.unit

    def _sort_priors(self) -> tuple[dict[str, Any], dict[str, float]]:
        """The user's priors: distributions, and numbers that pin a slope."""
        known = (*self.terms, *self.family.parameters)
        distributions, pinned = {}, {}
        for name, prior in self.conditional.priors.items():
            where = f"The prior for {name!r} in {self.conditional.formula!r}"
            if name not in known:
                raise MiateError(
                    f"{where} names nothing in that model.{suggest(name, known)} "
                    f"The names are {', '.join(map(repr, known))}."
                )
            if isinstance(prior, Real) and name in self.design.names and np.isfinite(float(prior)):
                pinned[name] = float(prior)
            elif getattr(prior, "owner", None) is not None and getattr(prior, "ndim", None) == 0:
                distributions[name] = prior
            else:
                raise MiateError(
                    f"{where} is {prior!r}. Give one PyMC distribution, such as "
                    "pm.Normal.dist(0, 1), or a finite number to fix a slope."
                )
        return distributions, pinned


@dataclass(frozen=True)
class Piece:
    """A factor for one level of `by`, at the points where it applies. Holds no parameter."""

    factor: Factor
    #: The level's place in `factor.groups`.
    group: int
    #: Where this level's run begins in the joint parameter vector.
    first: int
    where: np.ndarray | slice
    rows: np.ndarray
    y: np.ndarray
    #: Centred varying design columns, (columns, points).
    varying: np.ndarray
    offset: np.ndarray | None

    def run(self, theta: np.ndarray) -> np.ndarray:
        """This piece's part of the scaled joint vector."""
        return theta[self.first : self.first + self.factor.run]

    def linear(self, coefficients: np.ndarray) -> np.ndarray:
        """The design at each point, times the sampled `coefficients`."""
        scaling, split = self.factor.scaling, self.factor.fixed_width
        low, high = self.rows.min(), self.rows.max() + 1
        by_row = scaling.rows[low:high] @ coefficients[:split]
        eta = by_row.take(self.rows - low if low else self.rows)
        if len(self.varying):
            slopes = scaling.varying_loadings @ coefficients[split:] + scaling.varying_pinned
            eta += np.dot(slopes, self.varying)
        return eta

    def logp(self, theta: np.ndarray) -> np.ndarray:
        run = self.run(theta)
        return self.factor.logp(self.y, self.factor.predictors_at(self, run), run)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        run = self.run(theta)
        return self.factor.draw(self.factor.predictors_at(self, run), run, rng)
