"""A sample in arms, with the working models that the estimators of an effect share."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from miate.analyses.effects.arms import Arms
from miate.analyses.effects.cross_fitting import (
    Learnt,
    correct_target,
    learnt_mean,
    learnt_population,
)
from miate.analyses.effects.overlap import Overlap, collinear_doubts, overfit_doubts, unseen_doubts
from miate.analyses.effects.population import Estimand, Population
from miate.analyses.sample import Sample, Subgroup
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.seams.estimates import Values
from miate.working_models.glm import GLMFit, fit_glm, hat_values, mean_and_slope
from miate.working_models.multinomial_fit import MULTINOMIAL, fit_multinomial
from miate.working_models.orthonormal import Basis


class Designs(NamedTuple):
    """The working models of one estimator, and the columns that matching compares."""

    outcome: Design
    propensity: Design
    covariates: Design
    censoring: Design | None


class ArmMean(NamedTuple):
    """A number with each row's influence; or for a time to an event, one of each for each time."""

    estimate: Any
    influence: np.ndarray


@dataclass(frozen=True, eq=False)
class Propensity:
    fit: GLMFit
    population: Population
    overlap: Overlap
    #: Whether the population has a learner's chances, and not those of `fit`.
    is_learnt: bool

    def influence(self, slope: np.ndarray) -> np.ndarray:
        """What each row adds, through this fit, to a sum with these slopes in the predictor."""
        if self.is_learnt:
            return np.zeros(slope.shape[-1])
        return self.fit.influence(slope @ self.fit.design.T)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Every row's predicted outcome under one arm, from a fit to the rows in `fitted`."""

    fit: GLMFit
    fitted: np.ndarray | slice
    basis: Basis
    design: np.ndarray
    mean: np.ndarray
    slope: np.ndarray | float

    def influence(self, weight: np.ndarray) -> np.ndarray:
        """What each row adds, through the fit, to the weighted sum of the predictions."""
        result = np.zeros(len(weight))
        result[self.fitted] = self.fit.influence(self.basis.total(self.design, weight * self.slope))
        return result


class ArmSample(Sample):
    """Fits each working model on demand, once, from where the rehearsal's fit ended."""

    def __init__(
        self, effect: Any, table: Table, values: Values, subgroup: Subgroup, rehearsal: Any
    ) -> None:
        super().__init__(table, values, subgroup, rehearsal)
        self.arms: Arms = effect.arms
        self.estimand: Estimand = effect.estimand
        self.roles, self._outcome = effect.roles, effect.outcome
        self._dividing.append(self.arms.treatment)
        self.outcome = effect.outcome.scoring(self.column(self.roles.outcome))
        self.arm = self.column(self.arms.treatment).astype(np.intp)
        in_arm = [self.arm == arm for arm in range(len(self.arms))]
        self.arm_rows = tuple(rows.nonzero()[0] for rows in in_arm)
        self.in_arm = np.array(in_arm, dtype=float)
        self._starts: dict[Hashable, np.ndarray] = {}
        self.require_rows(2, "a variance")

    @property
    def groups(self) -> Mapping[str, np.ndarray]:
        return {f"{k} rows": rows for k, rows in zip(self.arms.spoken, self.arm_rows, strict=True)}

    def require_rows(self, least: int, purpose: str, arms: Iterable[int] = ()) -> None:
        for arm in arms or range(len(self.arm_rows)):
            if len(self.arm_rows[arm]) < least:
                merge = ", or merge small subgroups" if self.where else ""
                raise MiateError(
                    f"The {self.arms.spoken[arm]} arm of {self.arms.treatment!r} has "
                    f"{len(self.arm_rows[arm])} rows{self.where}, and {purpose} needs at least "
                    f"{least}. Use fewer terms or matches, or more rows{merge}."
                )

    def matrix(self, design: Design, arm: int | None = None) -> np.ndarray:
        """The design with a row per column; with `arm`, as if everyone had been in that arm."""

        def make() -> np.ndarray:
            values = dict(self.values)
            if arm is not None:
                values[self.arms.treatment] = np.full(len(self.table), float(arm))
            return np.ascontiguousarray(design.matrix(values).T[:, self.rows])

        return self.once(("matrix", id(design), arm), design.inputs, make)

    def orthonormal(self, design: Design) -> tuple[Basis, np.ndarray]:
        """A basis for the design over all rows, and the design in it."""

        def make() -> tuple[Basis, np.ndarray]:
            basis = Basis(self.matrix(design))
            self.doubts += collinear_doubts(basis, design, basis.redundant, self.where)
            return basis, basis.coordinates

        return self.once(("orthonormal", id(design)), design.inputs, make)

    def _as_learnt(self, design: Design) -> Learnt | None:
        return design if isinstance(design, Learnt) and self.rehearsal else None

    def propensity(self, design: Design, *, strict: bool = True) -> Propensity:
        """The fitted propensity model. With `strict`, arms that lack overlap are an error."""
        learnt = self._as_learnt(design)

        def make() -> Propensity:
            matrix = self.matrix(design)
            basis, coordinates = self.orthonormal(design)
            key, weights = (id(design), "propensity"), self.weights
            link, response = self.roles.link, self.in_arm[1]
            if self.arms.are_many:
                link, response = MULTINOMIAL, self.in_arm
            fit = self._fit(key, link, basis, matrix, coordinates, response, weights)
            population = Population(self.estimand, self.arm, weights, link, fit.eta)
            if learnt:  # The regression then only says which columns a doubt should name.
                population = learnt_population(self, learnt)

            def contributions(arm: int) -> np.ndarray:
                slopes = np.insert(basis.original(np.atleast_2d(fit.coefficients).T), 0, 0, axis=1)
                against_rest = slopes[:, arm] - slopes.mean(axis=1)
                return ((matrix - basis.centre[:, None]) * against_rest[:, None])[1:]

            overlap = Overlap(
                population,
                self.arm,
                self.arms,
                design,
                contributions,
                self.where,
                self._outcome.steadier,
            )
            self.doubts += overlap.doubts
            if learnt and self.estimand.tilted:
                correct_target(population, self.in_arm)
            return Propensity(fit, population, overlap, learnt is not None)

        propensity = self.once(("propensity", id(design), not learnt), design.inputs, make)
        if strict and propensity.overlap.refusal:
            raise MiateError(propensity.overlap.refusal.text)
        return propensity

    def prediction(self, design: Design, arm: int, target: np.ndarray) -> Prediction:
        """The outcome model's predictions for `arm`, checked for the rows that `target` counts."""
        pooled = self.arms.treatment in design.inputs
        inputs = (*design.inputs, self.roles.outcome)
        if learnt := self._as_learnt(design):
            make: Any = partial(learnt_mean, self, learnt, arm, self._outcome.scoring.binary)
            return self.once(("learnt", id(design), arm), inputs, make)
        fitted = slice(None) if pooled else self.arm_rows[arm]
        name = self.arms.spoken[arm]

        def fit_model() -> tuple[Basis, GLMFit]:
            if pooled:
                matrix, outcome = self.matrix(design), self.outcome
                basis, coordinates = self.orthonormal(design)
                self.require_rows(len(coordinates) // 2 + 1, "this outcome model")
            else:
                matrix = self.matrix(design).take(self.arm_rows[arm], axis=1)
                basis, outcome = Basis(matrix), self.outcome[self.arm_rows[arm]]
                coordinates = basis.coordinates
                if len(coordinates) >= len(outcome):
                    self.require_rows(len(matrix) + 1, "this outcome model", [arm])
            key = (id(design), "outcome", pooled or name)
            model, weights = self._outcome.model, self.weights[fitted]
            fit = self._fit(key, model, basis, matrix, coordinates, outcome, weights)
            rows = "rows" if pooled else f"{name} rows"
            self.doubts += overfit_doubts(fit, model, outcome, rows + self.where)
            return basis, fit

        basis, fit = self.once(("outcome", id(design), pooled or name), inputs, fit_model)
        matrix = self.matrix(design, arm if pooled else None)

        def predict() -> Prediction:
            eta = basis.original(fit.coefficients) @ matrix
            mean, slope = mean_and_slope(self._outcome.model, eta)
            return Prediction(fit, fitted, basis, matrix, mean, slope)

        self.note_unseen(design, basis, matrix, arm, target)
        return self.once(("prediction", id(design), arm), inputs, predict)

    def leverage(self, design: Design, is_outcome_model: bool) -> np.ndarray:
        """Each row's hat value in the outcome model, or else in a linear model of its arm."""
        points, curvature = self.orthonormal(design)[1], np.ones(len(self.arm))
        for arm, rows in enumerate(self.arm_rows if is_outcome_model else ()):
            slope = self.prediction(design, arm, self.weights).slope
            curvature[rows] = np.broadcast_to(slope, len(self.arm))[rows]
        if self.arms.treatment in design.inputs:
            return hat_values(points, curvature)
        leverage = np.empty(len(self.arm))
        for arm, rows in enumerate(self.arm_rows):
            if self.estimand.reweights(arm):
                leverage[rows] = hat_values(points[:, rows], curvature[rows])
            else:  # The arm that is the population needs only its mean.
                leverage[rows] = 1 / len(rows)
        return leverage

    def note_unseen(
        self, design: Design, basis: Basis, matrix: np.ndarray, arm: int, target: np.ndarray
    ) -> None:
        """Doubt the rows that `target` counts, and for which a fit on `basis` has no data."""
        if basis.redundant.size:
            outside = basis.outside(matrix) & (target > 1e-3)
            columns, rows = basis.redundant[outside.any(axis=1)] - 1, outside.any(axis=0)
            among = f"{self.arms.spoken[arm]} rows{self.where}"
            self.doubts += unseen_doubts(design, columns, among, rows, target, self.estimand)
            self.orthonormal(design)  # Notes the columns that are redundant in every arm.

    def target(self, designs: Designs) -> tuple[np.ndarray, np.ndarray | None]:
        """How much each row counts in the population, and the slope if the score has a say."""
        if self.estimand.tilted:
            return self.propensity(designs.propensity).population.target
        return self.estimand.members(self.arm) * self.weights, None

    def _fit(
        self,
        key: tuple[Hashable, ...],
        family: str,
        basis: Basis,
        matrix: np.ndarray,
        coordinates: np.ndarray,
        response: np.ndarray,
        weights: np.ndarray,
    ) -> GLMFit:
        start = self.rehearsal._starts.get(key) if self.rehearsal else None
        guess = None if start is None else start @ matrix
        what = f"the {key[1]} model{self.where}"
        fitter = fit_multinomial if family == MULTINOMIAL else partial(fit_glm, family)
        fit = fitter(coordinates, response, weights, what, guess)
        if self.rehearsal is None and family != "linear":
            self._starts[key] = basis.original(fit.coefficients.T).T
        return fit
