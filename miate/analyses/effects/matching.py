"""Each arm's mean outcome by matching, with the influence values of Abadie and Imbens."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np

from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.arms import TWO_ARMS, Arms
from miate.analyses.effects.causal import Causal
from miate.analyses.effects.method import Formulas, Method
from miate.analyses.effects.neighbours import Cloud, Matches, match
from miate.errors import MiateError, require_choice, require_count
from miate.formulas.algebra import describe
from miate.seams.sampling_design import SamplingDesign
from miate.support.doubts import Doubt, headed
from miate.working_models.orthonormal import Basis

# Eight covariates. With more, matches are too loose to cancel what the outcome model missed.
_MOST_QUADRATIC_TERMS = 45
_ROWS_PER_TERM = 10
_DISTANCES = {
    "mahalanobis": "Mahalanobis distance",
    "inverse_variance": "Euclidean distance, with each term divided by its standard deviation,",
    "propensity": "propensity score",
}


@dataclass(frozen=True)
class Matching(Causal):
    """Match with replacement to the nearest rows of the other arm; tied rows share the weight.

    With `bias_correction` the outcome model makes up for what differs within a match.
    """

    matches: int = 1
    distance: Literal["mahalanobis", "inverse_variance", "propensity"] = "mahalanobis"
    bias_correction: bool = True
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        require_count("matches", self.matches)
        require_choice("distance", self.distance, _DISTANCES)
        require_choice("bias_correction", self.bias_correction, (True, False))

    _title, _weighting, _fits = "Matching", "own", ("outcome",)

    @property
    def _rests_on(self) -> tuple[str, ...]:
        matched = "propensity" if self.distance == "propensity" else "covariates"
        return ("outcome", matched) if self.bias_correction else (matched,)

    def _require(self, label: str, arms: Arms, design: SamplingDesign | None) -> None:
        if arms.are_many:
            raise MiateError(
                f"The estimator {label!r} needs a treatment with two arms, and this one has "
                f'{len(arms)}. Use "aipw", "balancing", "ipw", "regression" or "tmle", or keep the '
                "rows of two arms."
            )
        if design is not None and not design.is_simple:
            raise MiateError(
                f"The estimator {label!r} cannot be used with weights=, strata= or cluster=: the "
                "variance of matching holds only for independent rows of equal weight. Use "
                '"aipw", "ipw" or "regression".'
            )

    def _mean(self, sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
        return _matched_mean(sample, designs, arm, self)

    def _weights(self, sample: ArmSample, designs: Designs) -> np.ndarray:
        target = sample.target(designs)[0]
        control, treated = (matched_weights(sample, designs, self, arm, target) for arm in (0, 1))
        return control + treated

    def _doubts(self, sample: ArmSample, designs: Designs, means: Sequence[ArmMean]) -> list[Doubt]:
        return _inexact(sample, designs, self, means)

    def _alternatives(self) -> Sequence[Method | None]:
        tried = [
            replace(self, bias_correction=corrected, distance=distance, matches=matches)
            for corrected in (self.bias_correction, True)
            for distance in (self.distance, "propensity")
            for matches in (self.matches, max(self.matches, 4))
        ]
        return [*tried, None]

    def _did(self, own: Formulas) -> str:
        on = f" on {describe(own.covariates)}" * (self.distance != "propensity")
        nearest = "the nearest row" if self.matches == 1 else f"the {self.matches} nearest rows"
        correction = "bias correction by the outcome model"
        return (
            f"took {nearest} of the other arm by {_DISTANCES[self.distance]}{on}, with "
            "replacement, no caliper, ties sharing their weight, and "
            f"{correction if self.bias_correction else 'no bias correction'}"
        )


def matched_weights(
    sample: ArmSample, designs: Designs, spec: Matching, arm: int, target: np.ndarray
) -> np.ndarray:
    """For the rows of `arm`, their own `target` weight plus that of the rows they stand in for."""
    weight = target * sample.in_arm[arm]
    if sample.estimand.reweights(arm):
        matches = _matches(sample, designs, spec, arm)
        weight[sample.arm_rows[arm]] += matches.usage(target[sample.arm_rows[1 - arm]])
    return weight


def _matched_mean(sample: ArmSample, designs: Designs, arm: int, spec: Matching) -> ArmMean:
    target, target_slope = sample.target(designs)
    weight = matched_weights(sample, designs, spec, arm, target)
    terms, correction = np.zeros(len(target)), np.zeros(len(target))
    # Each row's mean outcome in this arm, as the estimator sees it, and the noise about that.
    expected, noise = sample.outcome.copy(), np.zeros(len(target))

    if sample.estimand.reweights(arm):
        rows, others = sample.arm_rows[arm], sample.arm_rows[1 - arm]
        if spec.bias_correction:
            prediction = sample.prediction(designs.outcome, arm, target)
            correction = prediction.mean
            terms += prediction.influence(target - weight)
        if spec.distance == "propensity":
            residual = (sample.outcome - correction)[rows]
            noise[rows], adjustment = _noise_given_score(sample, designs, arm, residual, weight)
            terms += adjustment
        else:
            modelled = sample.prediction(designs.outcome, arm, target).mean
            residual = (sample.outcome - modelled)[rows]
            noise[rows], trend = _noise_given_covariates(sample, designs, arm, residual)
            # Where a donor happens to lie among the rows that it serves adds variance too.
            uncorrected = modelled + trend - correction
            served = matched_weights(sample, designs, spec, arm, target * uncorrected)
            gaps = (weight * uncorrected - served)[rows]
            terms[rows] += gaps - gaps.sum() / len(gaps)
        expected -= noise
        borrowed = _matches(sample, designs, spec, arm).average((expected - correction)[rows])
        expected[others] = correction[others] + borrowed

    size = target.sum()
    estimate = (weight @ sample.outcome + (target - weight) @ correction) / size
    deviation = expected - estimate
    terms += target * deviation + weight * noise
    if target_slope is not None:
        weight_slope = matched_weights(sample, designs, spec, arm, target_slope)
        propensity = sample.propensity(designs.propensity)
        terms += propensity.influence(target_slope * deviation + weight_slope * noise)
    return ArmMean(estimate, terms * (len(terms) / size))


def _inexact(
    sample: ArmSample, designs: Designs, spec: Matching, means: Sequence[ArmMean]
) -> list[Doubt]:
    """Report it if uncorrected matches differ by enough to spoil the interval."""
    if spec.bias_correction or spec.distance == "propensity":
        return []
    target = sample.target(designs)[0]
    bias = 0.0
    for arm in filter(sample.estimand.reweights, (0, 1)):
        imbalance = matched_weights(sample, designs, spec, arm, target) - target
        bias += (2 * arm - 1) * imbalance @ sample.prediction(designs.outcome, arm, target).mean
    bias /= target.sum()
    se = np.linalg.norm(means[1].influence - means[0].influence) / len(target)
    if abs(bias) <= 0.5 * se or se == 0:
        return []
    text = (
        f"what differs within matches{sample.where} shifts the difference in means by about "
        f"{bias:.3g}, or {abs(bias) / se:.1f} standard errors, which the interval does not allow "
        "for. Use Matching(bias_correction=True)."
    )
    return [headed("inexact_matches", text, sign_of="inexact matches")]


def _matches(sample: ArmSample, designs: Designs, spec: Matching, arm: int) -> Matches:
    design = designs.propensity if spec.distance == "propensity" else designs.covariates

    def clouds() -> list[Cloud]:
        basis, points = sample.orthonormal(design)
        if spec.distance == "propensity":
            points = sample.propensity(design).population.propensity[None]
        elif len(points) > 1:
            if spec.distance == "inverse_variance":
                points = (sample.matrix(design) - basis.centre[:, None]) / basis.scale[:, None]
            points = points[1:]
        return [Cloud(points.take(rows, axis=1).T) for rows in sample.arm_rows]

    def make() -> Matches:
        purpose = f"Matching(matches={spec.matches}) to the {TWO_ARMS[arm]} rows"
        sample.require_rows(spec.matches, purpose, [arm])
        arms = sample.once(("clouds", id(design), spec.distance), design.inputs, clouds)
        return match(arms[1 - arm], arms[arm], spec.matches)

    key = ("matches", id(design), spec.distance, spec.matches, arm)
    return sample.once(key, design.inputs, make)


def _noise_given_covariates(
    sample: ArmSample, designs: Designs, arm: int, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals less their quadratic trend, which close matches cancel, and that trend."""
    points = sample.orthonormal(designs.covariates)[1]
    size = len(points) * (len(points) + 1) // 2
    if size > min(_MOST_QUADRATIC_TERMS, len(residual) / _ROWS_PER_TERM):
        return residual, np.zeros(points.shape[1])
    products = sample.once(
        ("products", id(designs.covariates)),
        designs.covariates.inputs,
        lambda: np.concatenate([points[j] * points[j:] for j in range(len(points))]),
    )
    basis = Basis(products.take(sample.arm_rows[arm], axis=1))
    own = basis.coordinates
    trend = basis.original(own @ residual / len(residual)) @ products
    return _detrend(residual, own, len(points)), trend


def _noise_given_score(
    sample: ArmSample, designs: Designs, arm: int, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals less a linear spline in the score, and each row's part in Abadie and Imbens's
    (2016) adjustment for the score's being estimated."""
    propensity, rows = sample.propensity(designs.propensity), sample.arm_rows[arm]
    eta = propensity.fit.eta[rows]
    pieces = max(1, round(0.75 * len(rows) ** 0.25))
    knots = np.sort(eta)[np.arange(1, pieces) * len(rows) // pieces]
    spline = np.vstack([np.ones(len(rows)), eta, np.maximum(eta, knots[:, None])])
    spline = Basis(spline).coordinates
    noise = _detrend(residual, spline, 2)
    covariates = propensity.fit.design.take(rows, axis=1)
    covariates -= (covariates @ spline.T / len(rows)) @ spline

    if sample.estimand.name in ("ATT", "ATC"):
        # The other arm's matches alone give odds; the derivative needs inverse probabilities.
        weight = weight + propensity.population.tilt[0]
    slope = (weight * propensity.population.chance_slope[arm])[rows] * noise
    return noise, propensity.fit.influence(-covariates @ slope)


def _detrend(residual: np.ndarray, basis: np.ndarray, linear: int) -> np.ndarray:
    """Residuals from an orthonormal `basis`, without the shrinkage from its curved part."""
    n = len(residual)
    leverage = np.einsum("ij,ij->j", basis[linear:], basis[linear:]) / n
    noise = (residual - (basis @ residual / n) @ basis) / np.sqrt(np.maximum(1 - leverage, 0.5))
    # A row that the curve merely passes through says nothing of the trend.
    return np.where(leverage < 0.5, noise, residual - residual.sum() / n)
