"""The base of the doubly robust estimators, which may use learners."""

from typing import Any

from miate.analyses.effects.causal import Causal
from miate.errors import MiateError, require_count
from miate.working_models.learners import AUTO

#: Marks a field that a study's folder names only if it is set, since older folders lack it.
ADDED = {"added": True}
FOLDS = 5


class Learning(Causal):
    learner: Any
    folds: int

    def __post_init__(self) -> None:
        require_count("folds", self.folds, 2)
        if isinstance(self.learner, list):
            object.__setattr__(self, "learner", tuple(self.learner))
        if self.learner is None and self.folds != FOLDS:
            raise MiateError('folds= needs a learner. Add learner="auto", or leave it out.')
        given = self.learner if isinstance(self.learner, tuple) else (self.learner,) * 2
        if self.learner is not None and not (len(given) == 2 and all(map(_is_learner, given))):
            raise MiateError(
                f'learner={self.learner!r} must be "auto", an estimator such as '
                "RandomForestRegressor(), or a pair of these: the outcome's and the propensity's."
            )

    @property
    def _learners(self) -> dict[str, tuple[Any, int]]:
        pair = self.learner if isinstance(self.learner, tuple) else (self.learner,) * 2
        own = zip(("outcome", "propensity"), pair, strict=True)
        return {model: (one, self.folds) for model, one in own if one is not None}


def _is_learner(given: Any) -> bool:
    if isinstance(given, str | type):
        return given == AUTO
    return hasattr(given, "fit") and any(hasattr(given, n) for n in ("predict", "predict_proba"))
