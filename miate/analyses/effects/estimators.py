"""Regression, weighting, and the two together."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from miate.analyses.effects import arm_means
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.balancing import Balancing
from miate.analyses.effects.causal import Causal
from miate.analyses.effects.learning import ADDED, FOLDS, Learning
from miate.analyses.effects.method import Formulas, Method
from miate.analyses.effects.targeting import TMLE
from miate.analyses.survival import arm_losses
from miate.analyses.survival.hazards import Hazards
from miate.errors import require_choice
from miate.formulas.algebra import variables
from miate.seams.needs import Terms


@dataclass(frozen=True)
class Regression(Causal):
    """Average an outcome model's predictions under each treatment (the g-formula).

    The model is fitted in each arm, unless `formula` names the treatment: then it is one model.
    """

    formula: Terms | None = None
    _: KW_ONLY
    name: str | None = None

    _own: ClassVar = {"outcome": "formula"}
    _title, _weighting, _allows_censoring = "Regression", None, True
    _mean, _loss = staticmethod(arm_means.regression), staticmethod(arm_losses.regression)

    def _did(self, own: Formulas) -> str:
        return "averaged the outcome model's predictions for each arm (the g-formula)"


@dataclass(frozen=True)
class IPW(Causal):
    """Weight each arm by the inverse of the propensity model in `formula`.

    With `normalize=False` (Horvitz-Thompson) the estimate changes if the outcome is shifted.
    """

    formula: Terms | None = None
    normalize: bool = True
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        require_choice("normalize", self.normalize, (True, False))

    _own: ClassVar = {"propensity": "formula"}
    _allows_censoring = True

    @property
    def _label(self) -> str:
        return "ipw" if self.normalize else "ipw_ht"

    @property
    def _title(self) -> str:
        return "IPW" if self.normalize else "IPW (Horvitz-Thompson)"

    @property
    def _has_hazard_ratio(self) -> bool:
        return self.normalize

    def _mean(self, sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
        return arm_means.weighting(sample, designs, arm, normalize=self.normalize)

    def _loss(self, hazards: Hazards, designs: Designs, arm: int) -> ArmMean:
        return arm_losses.weighting(hazards, designs, arm, normalize=self.normalize)

    def _censoring(self, given: Terms | None, confounders: Terms) -> Terms | None:
        return given if variables(given or ()) else None

    def _alternatives(self) -> Sequence[Method]:
        return [Balancing()] * 2

    def _did(self, own: Formulas) -> str:
        scaled = "normalised within each arm" if self.normalize else "not normalised"
        return f"used inverse probability weights, {scaled}"

    def _did_over_time(self, curve: str, models_censoring: bool) -> str:
        weights = f"{'un' * (not self.normalize)}normalised inverse probability weights"
        if models_censoring:
            return f"used {weights} for the treatment and for censoring"
        return (
            f"used the {curve} estimator under {weights}, taking censoring to be independent "
            "within each arm"
        )


@dataclass(frozen=True)
class AIPW(Learning):
    """Regression, corrected by its inverse-probability-weighted residuals.

    `learner` takes the place of both regressions, cross-fitted in `folds`. It is "auto", a
    scikit-learn estimator, or a pair: the outcome's and the propensity's.
    """

    outcome_formula: Terms | None = None
    propensity_formula: Terms | None = None
    _: KW_ONLY
    learner: Any = field(default=None, metadata=ADDED)
    folds: int = field(default=FOLDS, metadata=ADDED)
    name: str | None = None

    _own: ClassVar = {"outcome": "outcome_formula", "propensity": "propensity_formula"}
    _title, _allows_censoring = "AIPW", True
    _mean, _loss = staticmethod(arm_means.augmented), staticmethod(arm_losses.augmented)

    def _censoring(self, given: Terms | None, confounders: Terms) -> Terms:
        return confounders if given is None else given

    def _alternatives(self) -> Sequence[Method]:
        return self, TMLE(self.outcome_formula, learner=self.learner, folds=self.folds)

    def _did(self, own: Formulas) -> str:
        return "corrected the outcome model by its inverse-probability-weighted residuals"

    def _did_over_time(self, curve: str, models_censoring: bool) -> str:
        return "augmented inverse probability weighting with models of the outcome and of censoring"
