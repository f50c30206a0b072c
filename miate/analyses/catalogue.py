"""The built-in estimators, and the reading of the `estimators` argument."""

from collections.abc import Iterable
from typing import Any

from miate.analyses.analysis import Estimator
from miate.analyses.custom import Function
from miate.analyses.descriptive import Mean, Proportion, Quantile
from miate.analyses.effects.balancing import Balancing
from miate.analyses.effects.estimators import AIPW, IPW, Regression
from miate.analyses.effects.matching import Matching
from miate.analyses.effects.targeting import TMLE
from miate.analyses.interventions.g_method import GMethod
from miate.analyses.interventions.mediation import Mediation
from miate.analyses.regression.estimator import GLM, RegressionModel
from miate.analyses.visits.ancova import Ancova
from miate.errors import MiateError, suggest

_NAMED = Regression(), IPW(), IPW(normalize=False), AIPW(), Matching(), TMLE(), Balancing()
BY_NAME: dict[str, Estimator] = {estimator._label: estimator for estimator in _NAMED}
#: Those that can be saved, and written on the command line.
BUILT_IN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *map(type, _NAMED),
        Mean,
        Proportion,
        Quantile,
        GLM,
        RegressionModel,
        Mediation,
        GMethod,
        Ancova,
    )
}


def can_be_saved(estimator: Estimator) -> bool:
    """The user's own function or learner is code, which no file holds."""
    is_plain = all(isinstance(learner, str) for learner, _ in estimator._learners.values())
    return type(estimator) in BUILT_IN.values() and is_plain


def read_estimators(given: Any) -> dict[str, Estimator]:
    """The estimators by label. A second one of a kind, if unnamed, is "kind_2", and so on."""
    many = isinstance(given, Iterable) and not isinstance(given, str)
    estimators = [_read(item) for item in (given if many else [given])]
    if not estimators:
        raise MiateError(f"estimators= is empty. Use any of {', '.join(map(repr, BY_NAME))}.")
    names = [estimator.name for estimator in estimators]
    labelled: dict[str, Estimator] = {}
    for estimator, label in zip(estimators, names, strict=True):
        if label is None:
            label, count = estimator._label, 1
            while label in labelled or label in names:
                count += 1
                label = f"{estimator._label}_{count}"
        elif not (isinstance(label, str) and label) or label in labelled:
            raise MiateError(f"name={label!r} must be text that no other estimator has as a name.")
        labelled[label] = estimator
    return labelled


def _read(item: Any) -> Estimator:
    if isinstance(item, str):
        if "~" in item:
            raise MiateError(f"{item!r} is a formula, not an estimator. Use regress(fit, formula).")
        if item not in BY_NAME:
            raise MiateError(
                f"The estimator {item!r} is not known.{suggest(item, BY_NAME)} "
                f"Use any of {', '.join(map(repr, BY_NAME))}, or an estimator object."
            )
        return BY_NAME[item]
    if isinstance(item, type):
        raise MiateError(f"The estimator {item.__name__} is a class. Write {item.__name__}(...).")
    if not (isinstance(item, Estimator) or callable(item)):
        raise MiateError(
            f"{item!r} is not an estimator. Use a name, an estimator object, or a function "
            "from a DataFrame to a fitted model or to (estimate, influence values)."
        )
    return item if isinstance(item, Estimator) else Function(item)
