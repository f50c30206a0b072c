"""The Cox models of one sample: of each cause and of censoring, each fitted once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miate.analyses.effects.arm_sample import ArmSample
from miate.analyses.survival.time_grid import Grid, Horizons, most_steps
from miate.data.follow_up import CENSORED, EVENT, FollowUp
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.support.doubts import headed
from miate.working_models.cox import CoxFit, fit_cox, relative_hazard
from miate.working_models.orthonormal import Basis
from miate.working_models.risk_sets import Cohort

# With fewer exits than this for each coefficient, a model is overfitted.
_EXITS_PER_COEFFICIENT = 5
# With no more than this, that of a competing cause or of censoring does without terms.
_FEWEST_PER_COEFFICIENT = 2


@dataclass(frozen=True, eq=False)
class Hazard:
    """A Cox model of a cohort, at every row of the sample as if it were in one arm."""

    fit: CoxFit
    cohort: Cohort
    basis: Basis
    matrix: np.ndarray

    @cached_property
    def relative(self) -> np.ndarray:
        if not len(self.fit.coefficients):
            return np.ones(self.matrix.shape[1])
        slopes = self.basis.original(np.append(0, self.fit.coefficients))
        return relative_hazard(slopes @ self.matrix)

    def influence(
        self, by_row: np.ndarray, by_jump: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """(sum, row): what each row adds through the fit to sums with these gradients.

        `by_row` is in the linear predictors of `rows`, or of all rows.
        """
        by_coefficient = np.zeros((len(by_row), 0))
        if len(self.fit.coefficients):
            matrix = self.matrix if rows is None else self.matrix.take(rows, axis=1)
            by_coefficient = np.array([self.basis.total(matrix, row)[1:] for row in by_row])
        result = np.zeros((len(by_row), self.matrix.shape[1]))
        result[:, self.cohort.rows] = self.fit.influence(by_coefficient, by_jump=by_jump)
        return result


class Hazards:
    """A model is fitted in each arm, unless its terms name the treatment."""

    def __init__(self, sample: ArmSample, follow_up: FollowUp, horizons: Horizons) -> None:
        self.sample, self.horizons, self._follow_up = sample, horizons, follow_up

    def cohort(self, arm: int | None) -> Cohort:
        """The rows of one arm, or of all."""
        sample, follow_up = self.sample, self._follow_up

        def make() -> Cohort:
            rows = np.arange(len(sample.weights)) if arm is None else sample.arm_rows[arm]
            return Cohort(follow_up.time[sample.rows], follow_up.cause[sample.rows], rows)

        return sample.once(("cohort", arm), (), make)

    def grid(self, design: Design, arm: int, most: int | None = None) -> Grid:
        sample, fitted = self.sample, self._fitted(design, arm)
        steps = most or most_steps(len(sample.weights), bool(sample.imputed))
        return sample.once(
            ("grid", fitted, steps),
            (),
            lambda: Grid(self.cohort(fitted), sample.weights, self.horizons, steps),
        )

    def of_causes(self, design: Design, arm: int, target: np.ndarray) -> list[Hazard]:
        """The cause of interest first. `target` counts the rows that must be predicted."""
        hazards = [self.of(design, arm, cause) for cause in self._follow_up.causes]
        self.sample.note_unseen(design, hazards[0].basis, hazards[0].matrix, arm, target)
        return hazards

    def of(self, design: Design, arm: int, cause: int) -> Hazard:
        sample, fitted = self.sample, self._fitted(design, arm)
        cohort, key = self.cohort(fitted), (id(design), fitted)

        def own_rows() -> np.ndarray:
            return sample.matrix(design).take(cohort.rows, axis=1)

        basis = sample.once(("basis", *key), design.inputs, lambda: Basis(own_rows()))

        def fit_model() -> CoxFit:
            exits, weights = cohort.exits(cause), sample.weights[cohort.rows]
            columns = basis.coordinates[1:]
            what = f"the Cox model of {self._follow_up.name_of(cause)}{sample.where}"
            if not self._takes_terms(cause, len(exits), len(columns), fitted):
                return fit_cox(exits, columns[:0], weights, what)

            def first_slopes() -> np.ndarray:
                coefficients = fit_cox(exits, columns, weights, what).coefficients
                return basis.original(np.append(0, coefficients))

            # It has no inputs, so every table starts from the rehearsal's fit.
            slopes = sample.once(("slopes", *key, cause), (), first_slopes)
            start = columns @ (slopes @ sample.matrix(design))[cohort.rows] / len(weights)
            return fit_cox(exits, columns, weights, what, start)

        fit = sample.once(("cox", *key, cause), design.inputs, fit_model)
        matrix = sample.matrix(design, arm if fitted is None else None)
        return sample.once(
            ("hazard", *key, cause, arm), design.inputs, lambda: Hazard(fit, cohort, basis, matrix)
        )

    def _fitted(self, design: Design, arm: int) -> int | None:
        return None if self.sample.arms.treatment in design.inputs else arm

    def _takes_terms(self, cause: int, exits: int, coefficients: int, arm: int | None) -> bool:
        if not exits or exits >= _EXITS_PER_COEFFICIENT * coefficients:
            return exits > 0
        sample, name = self.sample, self._follow_up.name_of(cause)
        rows = "" if arm is None else f" among the {sample.arms.spoken[arm]} rows"
        counts = (
            f"the Cox model of {name} has {coefficients} coefficient{'s' * (coefficients > 1)} and "
            f"only {exits} event{'s' * (exits > 1)}{rows}{sample.where}"
        )
        fix = 'Give it fewer terms, fit one model to all arms, or use "ipw".'
        if cause == CENSORED:
            return exits > _FEWEST_PER_COEFFICIENT * coefficients
        if cause != EVENT and exits <= _FEWEST_PER_COEFFICIENT * coefficients:
            text = f"{counts}, so it is fitted with no terms."
            sample.doubts.append(headed("rare_competing_cause", text))
            return False
        if exits <= coefficients:
            raise MiateError(f"Too few events: {counts}. {fix}")
        text = f"{counts}, so the intervals that use it may be too short. {fix}"
        sample.doubts.append(headed("overfitted_outcome_model", text))
        return True
