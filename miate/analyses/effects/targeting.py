"""Each arm's mean outcome by targeted maximum likelihood.

The outcome is scaled to [0, 1] by its range. The outcome model's predictions are then shifted on
the log-odds scale until their weighted residuals sum to zero, so they stay within that range.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special

from miate.analyses.effects.arm_means import weighting
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs, Prediction
from miate.analyses.effects.learning import ADDED, FOLDS, Learning
from miate.analyses.effects.method import Formulas
from miate.analyses.effects.population import Sloped
from miate.errors import MiateError
from miate.seams.needs import Terms
from miate.support.doubts import Doubt, headed

# A prediction is kept from each end of the range by this share of the mean's distance from it.
_MARGIN = 1e-3
_WIDEST_SHIFT = 100.0


@dataclass(frozen=True)
class TMLE(Learning):
    """Targeted maximum likelihood: doubly robust as AIPW is, with means in the outcome's range.

    A row's chance of its own arm counts as at least `bound`. By default that is
    5 / (sqrt(n) log n), and less in proportion for an arm with under half of the rows.
    `learner` and `folds` are as in AIPW.
    """

    outcome_formula: Terms | None = None
    propensity_formula: Terms | None = None
    _: KW_ONLY
    bound: float | None = None
    learner: Any = field(default=None, metadata=ADDED)
    folds: int = field(default=FOLDS, metadata=ADDED)
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        bound = self.bound
        if bound is not None and not (isinstance(bound, int | float) and 0 <= bound < 0.5):
            raise MiateError(f"bound={bound!r} must be a chance from 0 to 0.5, such as 0.01.")

    _own: ClassVar = {"outcome": "outcome_formula", "propensity": "propensity_formula"}
    _title, _weighting = "TMLE", "own"

    def _mean(self, sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
        return _targeted(sample, designs, arm, self)

    def _weights(self, sample: ArmSample, designs: Designs) -> np.ndarray:
        return _bounded_weights(sample, designs, self)[0]

    def _doubts(self, sample: ArmSample, designs: Designs, means: Sequence[ArmMean]) -> list[Doubt]:
        chance, raised = _raised(sample, designs, self)
        kept = sample.propensity(designs.propensity).population.tilt[0] > 1e-3
        if not (rows := (raised > chance) & kept).any():
            return []
        bounds = " or ".join(dict.fromkeys(f"{bound:.2g}" for bound in np.unique(raised[rows])))
        text = (
            f"{rows.sum():,} of {len(rows):,} rows{sample.where} had a chance under {bounds} of "
            "the arm that they are in, and TMLE raised it to that. For such rows it leans on the "
            "outcome model. Report the number; TMLE(bound=...) sets the limit."
        )
        return [headed("bounded_propensity_scores", text)]

    def _did(self, own: Formulas) -> str:
        bound = "5 / (sqrt(n) log n), or less for a small arm" if self.bound is None else self.bound
        return (
            "updated the outcome model by targeted maximum likelihood, with each row's "
            f"probability of its arm at least {bound}"
        )


def _bounds(sample: ArmSample, spec: TMLE) -> np.ndarray:
    """For each arm, the least chance of it that a weight may reflect."""
    sizes, estimand = np.array([len(rows) for rows in sample.arm_rows]), sample.estimand
    n = sizes.sum()
    if spec.bound is None:
        # The default of R's tmle, for two equal arms. A rarer arm has smaller chances.
        bounds = min(5 / (np.sqrt(n) * np.log(n)), 0.25) * np.minimum(1, 2 * sizes / n)
    else:
        bounds = np.full(len(sizes), float(spec.bound))
    # Neither an overlap weight nor that of the population's own arm can be extreme.
    return bounds * [estimand.name != "ATO" and estimand.reweights(k) for k in range(len(sizes))]


def _raised(sample: ArmSample, designs: Designs, spec: TMLE) -> tuple[np.ndarray, np.ndarray]:
    """Each row's chance of its own arm, and the same after bounding."""
    chance = np.exp(sample.propensity(designs.propensity).population.own_chance[0].clip(-100))
    return chance, np.maximum(chance, _bounds(sample, spec)[sample.arm])


def _bounded_weights(sample: ArmSample, designs: Designs, spec: TMLE) -> Sloped:
    population = sample.propensity(designs.propensity).population
    (weight, slope), (chance, raised) = (
        population.inverse_probability,
        _raised(sample, designs, spec),
    )
    slope = slope + weight * population.own_chance[1] * (raised > chance)
    return weight * chance / raised, slope * chance / raised


def _log_odds(sample: ArmSample, prediction: Prediction, low: float, width: float) -> Sloped:
    """The scaled predictions as log odds, and the derivative of those in the predictions."""
    mean = (sample.outcome.mean() - low) / width
    least, most = _MARGIN * mean, 1 - _MARGIN * (1 - mean)
    scaled = (prediction.mean - low) / width
    inside = scaled.clip(least, most)
    return special.logit(inside), (inside == scaled) / (inside * (1 - inside) * width)


def _targeted(sample: ArmSample, designs: Designs, arm: int, spec: TMLE) -> ArmMean:
    low, width = sample.outcome.min(), np.ptp(sample.outcome)
    if not np.ptp(sample.outcome[sample.arm_rows[arm]]):
        # With one value in the arm, that is its mean, which the shift would only approach.
        return weighting(sample, designs, arm, normalize=True)
    propensity = sample.propensity(designs.propensity)
    target, target_slope = propensity.population.target
    weight, slope = (w * sample.in_arm[arm] for w in _bounded_weights(sample, designs, spec))
    prediction = sample.prediction(designs.outcome, arm, target)
    log_odds, steepness = _log_odds(sample, prediction, low, width)
    outcome, rows = (sample.outcome - low) / width, sample.arm_rows[arm]

    updated = special.expit(log_odds + _shift(log_odds[rows], outcome[rows], weight[rows]))
    size, spread = target.sum(), updated * (1 - updated)
    estimate = target @ updated / size
    # How far the population's total moves for each unit of weighted residual.
    leverage = (target @ spread) / max(weight @ spread, 1e-300)
    deviation, residual = updated - estimate, leverage * (outcome - updated)
    terms = target * deviation + weight * residual
    terms += prediction.influence((target - leverage * weight) * spread * steepness)
    terms += propensity.influence(target_slope * deviation + slope * residual)
    return ArmMean(low + width * estimate, terms * (width * len(terms) / size))


def _shift(log_odds: np.ndarray, outcome: np.ndarray, weight: np.ndarray) -> float:
    total = weight @ outcome

    def excess(shift: float) -> float:
        return weight @ special.expit(log_odds + shift) - total

    # Trimming can leave all the weight on rows at one end of the range.
    if excess(-_WIDEST_SHIFT) >= 0 or excess(_WIDEST_SHIFT) <= 0:
        return _WIDEST_SHIFT if 2 * total > weight.sum() else -_WIDEST_SHIFT
    from scipy import optimize  # slow to import

    return optimize.brentq(excess, -_WIDEST_SHIFT, _WIDEST_SHIFT, xtol=1e-13)
