"""One subgroup of one complete table, with the working models that its estimators share."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from miate.analyses.effects.arms import Arms
from miate.analyses.effects.overlap import Overlap, collinear_notes, overfit_notes, unseen_notes
from miate.analyses.effects.population import Estimand, Population
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.seams.completed import CompletedTable
from miate.working_models.glm import GLMFit, fit_glm, mean_and_slope
from miate.working_models.multinomial_fit import MULTINOMIAL, fit_multinomial
from miate.working_models.orthonormal import Basis

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Setting:
    """What is the same for every table. `imputed` names the columns that are not."""

    treatment: str
    outcome: str
    by: str | None
    imputed: frozenset[str]
    estimand: Estimand
    scale: str
    link: str
    outcome_model: str
    arms: Arms


@dataclass(frozen=True, eq=False)
class Propensity:
    fit: GLMFit
    population: Population
    overlap: Overlap

    def influence(self, slope: np.ndarray) -> np.ndarray:
        """What each row adds, through this fit, to a sum with these slopes in the predictor."""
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


class Sample:
    """Fits each working model on demand, once.

    `rehearsal` is the same subgroup of a fixed table. It lends whatever rests on complete columns
    alone, and a start for the other fits, so no result depends on which tables came before.
    """

    def __init__(
        self,
        setting: Setting,
        completed: CompletedTable,
        outcome: np.ndarray,
        rows: np.ndarray | slice,
        where: str,
        rehearsal: "Sample | None",
    ) -> None:
        assert completed.arm is not None
        self.setting, self.rows, self.where = setting, rows, where
        self.outcome, self.arm = outcome[rows], completed.arm[rows]
        self.weights = completed.weights_of(rows)
        in_arm = [self.arm == arm for arm in range(len(setting.arms))]
        self.arm_rows = tuple(rows.nonzero()[0] for rows in in_arm)
        self.in_arm = np.array(in_arm, dtype=float)
        self.notes: list[str] = []
        self._values, self._length, self._rehearsal = completed.values, len(outcome), rehearsal
        self._made: dict[Hashable, tuple[Any, list[str]]] = {}
        self._own: list[Hashable] = []
        self._starts: dict[Hashable, np.ndarray] = {}
        self.require_rows(2, "a variance")

    def require_rows(self, least: int, purpose: str, arms: Iterable[int] = ()) -> None:
        for arm in arms or range(len(self.arm_rows)):
            if len(self.arm_rows[arm]) < least:
                merge = ", or merge small subgroups" if self.where else ""
                raise MiateError(
                    f"The {self.setting.arms.spoken[arm]} arm of {self.setting.treatment!r} has "
                    f"{len(self.arm_rows[arm])} rows{self.where}, and {purpose} needs at least "
                    f"{least}. Use fewer terms or matches, or more rows{merge}."
                )

    def once(self, key: Hashable, inputs: Iterable[str], make: Callable[[], T]) -> T:
        """What `make` returns, made once per table, or once in all if `inputs` are complete."""
        if key not in self._made:
            lender, setting = self._rehearsal, self.setting
            complete = setting.imputed.isdisjoint([*inputs, setting.treatment, setting.by])
            if not complete:
                self._own.append(key)
            if complete and lender and key in lender._made:
                self._made[key] = lender._made[key]
                self.notes += lender._made[key][1]
            else:
                before = len(self.notes)
                made = make()
                self._made[key] = made, self.notes[before:]
        return self._made[key][0]

    def as_lender(self) -> "Sample":
        """This sample, rid of what no other table can use."""
        while self._own:
            self._made.pop(self._own.pop(), None)
        return self

    def matrix(self, design: Design, arm: int | None = None) -> np.ndarray:
        """The design with a row per column; with `arm`, as if everyone had been in that arm."""

        def make() -> np.ndarray:
            values = dict(self._values)
            if arm is not None:
                values[self.setting.treatment] = np.full(self._length, float(arm))
            return np.ascontiguousarray(design.matrix(values).T[:, self.rows])

        return self.once(("matrix", id(design), arm), design.inputs, make)

    def orthonormal(self, design: Design) -> tuple[Basis, np.ndarray]:
        """A basis for the design over all rows, and the design in it."""

        def make() -> tuple[Basis, np.ndarray]:
            basis = Basis(self.matrix(design))
            self.notes += collinear_notes(basis, design, basis.redundant, self.where)
            return basis, basis.coordinates

        return self.once(("orthonormal", id(design)), design.inputs, make)

    def propensity(self, design: Design, *, strict: bool = True) -> Propensity:
        """The fitted propensity model. With `strict`, arms that lack overlap are an error."""

        def make() -> Propensity:
            setting, matrix = self.setting, self.matrix(design)
            basis, coordinates = self.orthonormal(design)
            key, weights = (id(design), "propensity"), self.weights
            link, response = setting.link, self.in_arm[1]
            if setting.arms.are_many:
                link, response = MULTINOMIAL, self.in_arm
            fit = self._fit(key, link, basis, matrix, coordinates, response, weights)
            population = Population(setting.estimand, self.arm, weights, link, fit.eta)

            def contributions(arm: int) -> np.ndarray:
                slopes = np.insert(basis.original(np.atleast_2d(fit.coefficients).T), 0, 0, axis=1)
                against_rest = slopes[:, arm] - slopes.mean(axis=1)
                return ((matrix - basis.centre[:, None]) * against_rest[:, None])[1:]

            overlap = Overlap(population, self.arm, setting.arms, design, contributions, self.where)
            self.notes += overlap.notes
            return Propensity(fit, population, overlap)

        propensity = self.once(("propensity", id(design)), design.inputs, make)
        if strict and propensity.overlap.refusal:
            raise MiateError(propensity.overlap.refusal)
        return propensity

    def prediction(self, design: Design, arm: int, target: np.ndarray) -> Prediction:
        """The outcome model's predictions for `arm`, checked for the rows that `target` counts."""
        pooled = self.setting.treatment in design.inputs
        inputs = (*design.inputs, self.setting.outcome)
        fitted = slice(None) if pooled else self.arm_rows[arm]
        name = self.setting.arms.spoken[arm]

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
            model, weights = self.setting.outcome_model, self.weights[fitted]
            fit = self._fit(key, model, basis, matrix, coordinates, outcome, weights)
            rows = "rows" if pooled else f"{name} rows"
            self.notes += overfit_notes(fit, model, outcome, rows + self.where)
            return basis, fit

        basis, fit = self.once(("outcome", id(design), pooled or name), inputs, fit_model)
        matrix = self.matrix(design, arm if pooled else None)

        def predict() -> Prediction:
            eta = basis.original(fit.coefficients) @ matrix
            mean, slope = mean_and_slope(self.setting.outcome_model, eta)
            return Prediction(fit, fitted, basis, matrix, mean, slope)

        if basis.redundant.size:
            outside = basis.outside(matrix) & (target > 1e-3)
            unseen = outside.any(axis=1)
            names = [design.names[j - 1] for j in basis.redundant[unseen]]
            self.notes += unseen_notes(
                names, name, outside.any(axis=0), target, self.setting.estimand, self.where
            )
            self.orthonormal(design)  # Notes the columns that are redundant in both arms.
        return self.once(("prediction", id(design), arm), inputs, predict)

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
        start = self._rehearsal._starts.get(key) if self._rehearsal else None
        guess = None if start is None else start @ matrix
        what = f"the {key[1]} model{self.where}"
        fitter = fit_multinomial if family == MULTINOMIAL else partial(fit_glm, family)
        fit = fitter(coordinates, response, weights, what, guess)
        if self._rehearsal is None and family != "linear":
            self._starts[key] = basis.original(fit.coefficients.T).T
        return fit
