"""The marginal hazard ratio: a Cox model of the arm alone, under inverse-probability weights."""

import numpy as np

from miate.analyses.effects.arm_sample import ArmMean, Designs
from miate.analyses.survival.hazards import Hazards
from miate.data.follow_up import EVENT
from miate.errors import MiateError
from miate.working_models.cox import fit_cox

# Only the penalty keeps a logarithm this large from being infinite.
_UNBOUNDED = 12.0


def log_hazard_ratios(hazards: Hazards, designs: Designs) -> list[ArmMean]:
    """For each arm but the reference, with follow-up cut at each horizon."""
    sample, cohort = hazards.sample, hazards.cohort(None)
    propensity, rows = sample.propensity(designs.propensity), cohort.rows
    weight, slope = propensity.population.inverse_probability
    arms, at = sample.in_arm[1:].take(rows, axis=1), hazards.horizons.at
    estimate, terms = np.empty((len(arms), len(at))), np.empty((len(arms), len(at), len(rows)))
    for k, end in enumerate(at):
        exits = cohort.exits(EVENT, end)
        fit = fit_cox(exits, arms, weight[rows], f"the weighted Cox model{sample.where}")
        if not len(exits) or np.abs(fit.coefficients).max() > _UNBOUNDED:
            by = f" by time {end:g}" * bool(np.isfinite(end))
            raise MiateError(
                f'measure="hazard" has no finite logarithm{sample.where}, because{by} an arm has '
                'no event while the others are at risk. Use measure="risk".'
            )
        estimate[:, k], by_weight = fit.coefficients, np.empty((len(arms), len(rows)))
        by_weight[:, rows] = fit.per_weight(np.eye(len(arms)))
        terms[:, k] = [weight * row + propensity.influence(slope * row) for row in by_weight]
    return [ArmMean(*pair) for pair in zip(estimate, terms * len(rows), strict=True)]
