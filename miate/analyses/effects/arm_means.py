"""Each arm's mean outcome over the population, by regression, weighting or both.

Every estimator is a ratio of two sums over rows, and docs/influence-functions.md derives what
each fitted model adds to it. Sampling weights enter through the population's weights and the fits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from miate.analyses.effects.sample import Sample
from miate.formulas.design_matrix import Design


@dataclass(frozen=True, eq=False)
class Designs:
    """The working models of one estimator, and the columns that matching compares."""

    outcome: Design
    propensity: Design
    covariates: Design


class ArmMean(NamedTuple):
    estimate: float
    influence: np.ndarray


def target_weights(sample: Sample, designs: Designs) -> tuple[np.ndarray, np.ndarray | None]:
    """How much each row counts in the population, and the slope if the score has a say in it."""
    estimand = sample.setting.estimand
    if estimand.tilted:
        return sample.propensity(designs.propensity).population.target
    return estimand.members(sample.arm) * sample.weights, None


def regression(sample: Sample, designs: Designs, arm: int) -> ArmMean:
    target, target_slope = target_weights(sample, designs)
    prediction = sample.prediction(designs.outcome, arm, target)
    size = target.sum()
    estimate = target @ prediction.mean / size
    deviation = prediction.mean - estimate
    terms = target * deviation + prediction.influence(target)
    if target_slope is not None:
        terms += sample.propensity(designs.propensity).influence(target_slope * deviation)
    return ArmMean(estimate, terms * (len(terms) / size))


def weighting(sample: Sample, designs: Designs, arm: int, *, normalize: bool) -> ArmMean:
    propensity = sample.propensity(designs.propensity)
    weight, slope = (w * sample.in_arm[arm] for w in propensity.population.inverse_probability)
    count, count_slope = (weight, slope) if normalize else propensity.population.target
    size = count.sum()
    estimate = weight @ sample.outcome / size
    terms = weight * sample.outcome - estimate * count
    terms += propensity.influence(slope * sample.outcome - estimate * count_slope)
    return ArmMean(estimate, terms * (len(terms) / size))


def augmented(sample: Sample, designs: Designs, arm: int) -> ArmMean:
    propensity = sample.propensity(designs.propensity)
    target, target_slope = propensity.population.target
    weight, slope = (w * sample.in_arm[arm] for w in propensity.population.inverse_probability)
    prediction = sample.prediction(designs.outcome, arm, target)
    residual = sample.outcome - prediction.mean
    size = target.sum()
    estimate = (target @ prediction.mean + weight @ residual) / size
    deviation = prediction.mean - estimate
    terms = target * deviation + weight * residual + prediction.influence(target - weight)
    terms += propensity.influence(target_slope * deviation + slope * residual)
    return ArmMean(estimate, terms * (len(terms) / size))
