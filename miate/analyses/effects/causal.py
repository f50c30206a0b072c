"""The causal estimators that a user can ask for."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from miate.data.roles import Terms
from miate.errors import MiateError, require_choice, require_count


@dataclass(frozen=True)
class Regression:
    """Average an outcome model's predictions under each treatment (the g-formula).

    The model is fitted in each arm, unless `formula` names the treatment: then it is one model.
    """

    formula: Terms | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class IPW:
    """Weight each arm by the inverse of the propensity model in `formula`.

    With `normalize=False` (Horvitz-Thompson) the estimate changes if the outcome is shifted.
    """

    formula: Terms | None = None
    normalize: bool = True
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        require_choice("normalize", self.normalize, (True, False))


@dataclass(frozen=True)
class AIPW:
    """Regression, corrected by its inverse-probability-weighted residuals."""

    outcome_formula: Terms | None = None
    propensity_formula: Terms | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class Matching:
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
        require_choice("distance", self.distance, ("mahalanobis", "inverse_variance", "propensity"))
        require_choice("bias_correction", self.bias_correction, (True, False))


@dataclass(frozen=True)
class TMLE:
    """Targeted maximum likelihood: doubly robust as AIPW is, with means in the outcome's range.

    A row's chance of its own arm counts as at least `bound`. By default that is
    5 / (sqrt(n) log n), and less in proportion for an arm with under half of the rows.
    """

    outcome_formula: Terms | None = None
    propensity_formula: Terms | None = None
    _: KW_ONLY
    bound: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        bound = self.bound
        if bound is not None and not (isinstance(bound, int | float) and 0 <= bound < 0.5):
            raise MiateError(f"bound={bound!r} must be a chance from 0 to 0.5, such as 0.01.")


@dataclass(frozen=True)
class Balancing:
    """Entropy balancing: weights that give each arm the population's mean of every term.

    The terms are those of `formula`, or else of the propensity model.
    """

    formula: Terms | None = None
    _: KW_ONLY
    name: str | None = None


Causal = Regression | IPW | AIPW | Matching | TMLE | Balancing
# Those that rest on a propensity model's terms alone, and those that have both models.
Weighting = IPW | Balancing
DoublyRobust = AIPW | TMLE

BY_NAME: dict[str, Causal] = {
    "regression": Regression(),
    "ipw": IPW(),
    "ipw_ht": IPW(normalize=False),
    "aipw": AIPW(),
    "matching": Matching(),
    "tmle": TMLE(),
    "balancing": Balancing(),
}
