"""Read the `estimators` argument: names, objects and functions, each with its own label."""

from collections.abc import Iterable
from typing import Any

from miate.analyses.custom import EstimatingEquation, UserFunction
from miate.analyses.descriptive import Descriptive
from miate.analyses.effects.causal import BY_NAME, IPW, Causal
from miate.errors import MiateError, suggest

Estimator = Causal | Descriptive | EstimatingEquation | UserFunction


def read_estimators(estimators: Any) -> dict[str, Estimator]:
    """The estimators by label. A second one of a kind, if unnamed, is "kind_2", and so on."""
    many = isinstance(estimators, Iterable) and not isinstance(estimators, str)
    specs = [_read(item) for item in (estimators if many else [estimators])]
    if not specs:
        raise MiateError(f"estimators= is empty. Use any of {', '.join(map(repr, BY_NAME))}.")
    given = [_given_name(spec) for spec in specs]
    labelled: dict[str, Estimator] = {}
    for spec, label in zip(specs, given, strict=True):
        if label is None:
            label, count = _kind(spec), 1
            while label in labelled or label in given:
                count += 1
                label = f"{_kind(spec)}_{count}"
        elif not (isinstance(label, str) and label) or label in labelled:
            raise MiateError(f"name={label!r} must be text that no other estimator has as a name.")
        labelled[label] = spec
    return labelled


def _read(item: Any) -> Estimator:
    if isinstance(item, str):
        if item not in BY_NAME:
            raise MiateError(
                f"The estimator {item!r} is not known.{suggest(item, BY_NAME)} "
                f"Use any of {', '.join(map(repr, BY_NAME))}, or an estimator object."
            )
        return BY_NAME[item]
    if isinstance(item, type):
        raise MiateError(f"The estimator {item.__name__} is a class. Write {item.__name__}(...).")
    if not (isinstance(item, Causal | Descriptive | EstimatingEquation) or callable(item)):
        raise MiateError(
            f"{item!r} is not an estimator. Use a name, an estimator object, or a function "
            "from a DataFrame to (estimate, influence values)."
        )
    return item


def _given_name(spec: Estimator) -> str | None:
    return spec.name if isinstance(spec, Causal | Descriptive | EstimatingEquation) else None


def _kind(spec: Estimator) -> str:
    if isinstance(spec, IPW) and not spec.normalize:
        return "ipw_ht"
    if isinstance(spec, Causal | Descriptive):
        return type(spec).__name__.lower()
    function = spec.function if isinstance(spec, EstimatingEquation) else spec
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "custom"
