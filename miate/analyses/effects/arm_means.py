"""Each arm's mean outcome over the population, by regression, weighting or both.

Every estimator is a ratio of two sums over rows, and docs/influence-functions.md derives what
each fitted model adds to it. Sampling weights enter through the population's weights and the fits.
"""

from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs


def regression(sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
    target, target_slope = sample.target(designs)
    prediction = sample.prediction(designs.outcome, arm, target)
    size = target.sum()
    estimate = target @ prediction.mean / size
    deviation = prediction.mean - estimate
    terms = target * deviation + prediction.influence(target)
    if target_slope is not None:
        terms += sample.propensity(designs.propensity).influence(target_slope * deviation)
    return ArmMean(estimate, terms * (len(terms) / size))


def weighting(sample: ArmSample, designs: Designs, arm: int, *, normalize: bool) -> ArmMean:
    propensity = sample.propensity(designs.propensity)
    weight, slope = (w * sample.in_arm[arm] for w in propensity.population.inverse_probability)
    count, count_slope = (weight, slope) if normalize else propensity.population.target
    size = count.sum()
    estimate = weight @ sample.outcome / size
    terms = weight * sample.outcome - estimate * count
    terms += propensity.influence(slope * sample.outcome - estimate * count_slope)
    return ArmMean(estimate, terms * (len(terms) / size))


def augmented(sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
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
