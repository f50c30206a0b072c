"""Each arm's mean loss by each horizon, by regression, weighting or both.

As in `arm_means`, each is a ratio of two sums, to which every fitted model adds its influence.
"""

import numpy as np

from miate.analyses.effects.arm_sample import ArmMean, Designs, Propensity
from miate.analyses.survival import incidence
from miate.analyses.survival.hazards import Hazard, Hazards
from miate.analyses.survival.incidence import Gradient
from miate.analyses.survival.product_limit import aalen_johansen
from miate.analyses.survival.time_grid import Grid
from miate.data.follow_up import CENSORED, EVENT
from miate.formulas.design_matrix import Design
from miate.support.doubts import headed
from miate.working_models.risk_sets import totals_from

# Rows with less than this chance of being followed may have no one to stand for them.
_LEAST_CHANCE, _TOLERATED_SHARE = 0.02, 0.02


def regression(hazards: Hazards, designs: Designs, arm: int) -> ArmMean:
    sample = hazards.sample

    def make() -> ArmMean:
        target, target_slope = sample.target(designs)
        causes = hazards.of_causes(designs.outcome, arm, target)
        # The risk of a lone cause needs its hazard only at the horizons.
        is_direct = len(causes) == 1 and not hazards.horizons.counts_time
        grid = hazards.grid(designs.outcome, arm, 1 if is_direct else None)
        relative = np.array([cause.relative for cause in causes])
        losses, gradients = incidence.predicted(
            relative, _baselines(causes, grid), grid.loss, target
        )
        size = target.sum()
        estimate = losses @ target / size
        deviation = losses - estimate[:, None]
        terms = target * deviation + _through_causes(causes, gradients, grid)
        if target_slope is not None:
            terms += _through(sample.propensity(designs.propensity), target_slope, deviation)
        return ArmMean(estimate, terms * (len(target) / size))

    key = ("standardised", id(designs.outcome), id(designs.propensity), arm)
    return sample.once(key, (*designs.outcome.inputs, *designs.propensity.inputs), make)


def weighting(hazards: Hazards, designs: Designs, arm: int, *, normalize: bool) -> ArmMean:
    sample, cohort = hazards.sample, hazards.cohort(arm)
    propensity, rows = sample.propensity(designs.propensity), cohort.rows
    weight, slope = (w * sample.in_arm[arm] for w in propensity.population.inverse_probability)
    # The derivative of the arm's total loss in each row's weight.
    losses = np.zeros((len(hazards.horizons.at), len(weight)))
    if designs.censoring is None:
        mean, by_weight = aalen_johansen(cohort, weight[rows], hazards.horizons)
        losses[:, rows], terms = mean[:, None] + by_weight * weight.sum(), np.zeros_like(losses)
    else:
        followed = _Followed(hazards, designs.censoring, arm, weight)
        losses[:, rows] = followed.final * followed.losses
        terms = followed.influence(weight[rows] * followed.losses)
    count, count_slope = (weight, slope) if normalize else propensity.population.target
    size = count.sum()
    estimate = losses @ weight / size
    terms += weight * losses + _through(propensity, slope, losses)
    terms -= np.outer(estimate, count + propensity.influence(count_slope))
    return ArmMean(estimate, terms * (len(weight) / size))


def augmented(hazards: Hazards, designs: Designs, arm: int) -> ArmMean:
    assert designs.censoring is not None
    sample, cohort = hazards.sample, hazards.cohort(arm)
    propensity, rows = sample.propensity(designs.propensity), cohort.rows
    target, target_slope = propensity.population.target
    weight, slope = (w * sample.in_arm[arm] for w in propensity.population.inverse_probability)
    causes, grid = (
        hazards.of_causes(designs.outcome, arm, target),
        hazards.grid(designs.outcome, arm),
    )
    followed = _Followed(hazards, designs.censoring, arm, weight)
    (expected, gradients), by_final = incidence.corrected(
        np.array([cause.relative[rows] for cause in causes]),
        _baselines(causes, grid),
        grid.loss,
        -weight[rows],
        followed.on(grid),
    )
    residuals = np.zeros((len(expected), len(weight)))
    residuals[:, rows] = followed.final * followed.losses - expected
    size = target.sum()
    correction = residuals @ weight / size
    terms = weight * residuals + _through(propensity, slope, residuals)
    terms += _through_causes(causes, gradients[:-1], grid, rows)
    terms += followed.influence(weight[rows] * (followed.losses - by_final), (gradients[-1], grid))
    terms -= np.outer(correction, target + propensity.influence(target_slope))
    plain = regression(hazards, designs, arm)
    return ArmMean(plain.estimate + correction, plain.influence + terms * (len(weight) / size))


class _Followed:
    """An arm's rows, in order of time, with the weights that make up for censoring."""

    def __init__(self, hazards: Hazards, design: Design, arm: int, weight: np.ndarray) -> None:
        self._cohort = cohort = hazards.cohort(arm)
        self._model = model = hazards.of(design, arm, CENSORED)
        self._relative = model.relative[cohort.rows]
        self._cumulative = self._relative * model.fit.hazard_before(cohort.time)
        self.final = incidence.inverse_chance(self._cumulative) * (cohort.cause != CENSORED)
        #: (horizon, row)
        self.losses = hazards.horizons.loss(cohort.time) * (cohort.cause == EVENT)
        if len(model.fit.coefficients):
            self._note_lost_rows(hazards, arm, weight[cohort.rows])

    def _note_lost_rows(self, hazards: Hazards, arm: int, weight: np.ndarray) -> None:
        sample, end = hazards.sample, hazards.horizons.at.max(keepdims=True)
        chance = np.exp(-self._relative * self._model.fit.hazard_before(end))
        if (share := weight @ (chance < _LEAST_CHANCE) / weight.sum()) > _TOLERATED_SHARE:
            sample.doubts.append(
                headed(
                    "heavy_censoring",
                    f"{share:.0%} of the {sample.arms.spoken[arm]} arm{sample.where} has under a "
                    f"{_LEAST_CHANCE:.0%} chance of being followed to time {end[0]:g}. Weights "
                    "for censoring cannot stand for those rows, so an estimate that uses them "
                    "may be biased, and its interval too short. Ask for earlier times.",
                )
            )

    def on(self, grid: Grid) -> incidence.Censoring:
        reached = grid.middles.searchsorted(self._cohort.time, "right")
        baseline = self._model.fit.hazard_before(grid.middles)
        return incidence.Censoring(self._relative, baseline, reached, self.final)

    def influence(
        self, by_final: np.ndarray, on_grid: tuple[Gradient, Grid] | None = None
    ) -> np.ndarray:
        """What each row adds, through the censoring model, to sums with these gradients."""
        times, by_log = self._model.fit.exits.times, by_final * self.final
        by_row = by_log * self._cumulative
        by_jump = _totals_after(times, self._cohort.time, by_log * self._relative)
        if on_grid is not None:
            gradient, grid = on_grid
            by_row += gradient.by_row
            by_jump += _totals_after(times, grid.middles, gradient.by_step)
        return self._model.influence(by_row, by_jump, self._cohort.rows)


def _totals_after(times: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of `times`, the sum of the `values` whose sorted `places` are later."""
    totals = totals_from(np.concatenate([values, np.zeros((len(values), 1))], axis=1))
    return totals.take(places.searchsorted(times, "right"), axis=1)


def _baselines(causes: list[Hazard], grid: Grid) -> np.ndarray:
    fits = enumerate((cause.fit for cause in causes), EVENT)
    return np.array([grid.baseline(k, fit.exits.times, fit.jumps) for k, fit in fits])


def _through_causes(
    causes: list[Hazard], gradients: list[Gradient], grid: Grid, rows: np.ndarray | None = None
) -> np.ndarray:
    first, *others = (
        cause.influence(by_row, grid.spread(cause.fit.exits.times, by_step), rows)
        for cause, (by_row, by_step) in zip(causes, gradients, strict=True)
    )
    return sum(others, first)


def _through(propensity: Propensity, slope: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array([propensity.influence(slope * row) for row in values])
