"""Read the arguments of `regress` as an analysis, and declare its imputation model."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from miate.analyses.analysis import Analysis
from miate.analyses.plan import Plan
from miate.analyses.regression.bound_model import are_matched
from miate.analyses.regression.estimator import RegressionModel
from miate.analyses.regression.formula import Formula, read_formula
from miate.data.encode import as_frame, including
from miate.data.strata import stratum_codes
from miate.data.table import Table
from miate.errors import MiateError, require_choice, require_one_column
from miate.formulas.algebra import variables
from miate.formulas.derived import with_passive
from miate.formulas.derived_expressions import read_derived
from miate.imputation.contract import DeclaredModel
from miate.imputation.families import Poisson
from miate.imputation.families.defaults import infer_family
from miate.questions.declare import declare
from miate.questions.deriving import with_derived
from miate.reading.entries import listing
from miate.support.doubts import unannounced
from miate.working_models.regression_fit import FAMILIES, link_of

_SINGLE = "model"


def prepare_regression(
    data: Any,
    formula: str | Mapping[str, str],
    *,
    family: str | None = None,
    link: str | None = None,
    event: object = None,
    by: Hashable | None = None,
    **general: Any,
) -> tuple[DeclaredModel, Plan]:
    """`data` may be an imputation model, which is then kept as it is."""
    require_one_column("by", by)
    if family is not None:
        require_choice("family", family, FAMILIES)
        link_of(family, link)
    texts = formula if isinstance(formula, Mapping) else {_SINGLE: formula}
    if not texts or not all(isinstance(name, str) and name for name in texts):
        raise MiateError("Name each model with text, as in {'crude': 'y ~ a', 'adjusted': ...}.")
    parts = {name: read_formula(text) for name, text in texts.items()}
    models = {name: _asked(name, texts[name], parts[name], family, link, event) for name in texts}
    for name, own in parts.items():
        if by is not None and str(by) in variables(own.terms):
            raise MiateError(
                f"by={by!r} fits the model at each level, so {by!r} cannot be in {texts[name]!r} "
                "too. Remove it there, or leave by= out and write its interactions."
            )
    analysis = Analysis(models, by=None if by is None else str(by))
    if isinstance(model := data, DeclaredModel):
        _require_computed(model.table, parts.values())
    else:
        model = _declared(data, analysis, parts, **general)
    with unannounced():
        table = including(with_passive(model.table), analysis.columns)
    settled = {name: _settled(models[name], parts[name], table) for name in models}
    return model, Plan(replace(analysis, estimators=settled), model.table)


def _declared(
    data: Any, analysis: Analysis, parts: Mapping[str, Formula], **general: Any
) -> DeclaredModel:
    marks = {name: general[name] for name in ("na_values", "keep_default_na") if name in general}
    frame = as_frame(data, **marks)
    general["derived"] = derived = read_derived(general.get("derived"))
    for own in parts.values():
        derived |= {text: text for text in own.computed}
        if own.strata:
            with unannounced():  # `declare` warns.
                whole = with_derived(frame, derived, **marks)
            _refuse_counts_of_sets(whole, own, general.get("frequency"))
            if general.get("cluster") is None:
                general["cluster"] = _matched_sets(whole, own)
    return declare(frame, analysis.needs, **general).model


def _require_computed(table: Table, parts: Iterable[Formula]) -> None:
    for text in (text for own in parts for text in own.computed):
        if text not in table.encoding.derived:
            raise MiateError(
                f"The imputation model has no column {text!r}, and is not declared again here. "
                "Make that a column before you impute, and name it as the response."
            )


def _asked(
    name: str, text: str, parts: Formula, family: str | None, link: str | None, event: object
) -> RegressionModel:
    """The formula alone decides the family, if it has a time to an event or matched sets."""
    own = "cox" if parts.status else "conditional_logistic" if parts.strata else None
    fitting = {"cox": ("cox",), "conditional_logistic": ("conditional_logistic", "binomial")}
    if own and family not in (None, *fitting[own]):
        reason = (
            "Surv() makes it a Cox" if parts.status else "strata() makes it a conditional logistic"
        )
        raise MiateError(
            f"family={family!r} cannot be combined with {text!r}, since {reason} model. Leave "
            "family= out, or change the formula."
        )
    if not own and family in fitting:
        needed = "Surv(time, status) as its response" if family == "cox" else "a strata() term"
        raise MiateError(f"family={family!r} needs {needed}, and {text!r} has none.")
    if None not in (event, parts.event) and event != parts.event:
        raise MiateError(f"event={event!r} is not the event that {text!r} names. Give only one.")
    event = parts.event if event is None else event
    # Once the event is named, whatever else ends follow-up censors it.
    censored = () if parts.status and event is not None else None
    return RegressionModel(text, own or family, link, event, censored, name)


def _refuse_counts_of_sets(frame: Any, parts: Formula, frequency: Any) -> None:
    """A row's copies would join its own set, and so make one large set of many small ones."""
    require_one_column("frequency", frequency)
    if frequency in frame.columns and frame[frequency].nunique() > 1:
        by_set = frame[frequency].groupby(stratum_codes(frame, parts.strata))
        if by_set.nunique().max() == 1:
            raise MiateError(
                f"frequency={frequency!r} is the same throughout each stratum, so it seems to "
                "count matched sets, not people in one. Repeat each set's rows that many times, "
                "and give each copy a name of its own."
            )


def _matched_sets(frame: Any, parts: Formula) -> str | None:
    """The column that names them, as they are the units of the variance; or None."""
    if not are_matched(stratum_codes(frame, parts.strata), parts.status is None):
        return None
    if len(parts.strata) > 1:
        raise MiateError(
            f"The strata of {listing(parts.strata)} are small enough to be matched sets, and those "
            "need one column that names them. Combine these into one."
        )
    return parts.strata[0]


def _settled(model: RegressionModel, parts: Formula, table: Table) -> RegressionModel:
    column = table[parts.response]
    if parts.status and model.event is None and len((status := table[parts.status]).distinct) > 2:
        raise MiateError(
            f"The status {status.name!r} has the values {listing(status.spelled)}. Say which is "
            f"the event, as in Surv({column.name}, {status.name} == {status.spelled[-1]!r})."
        )
    if model.event is not None and not parts.status and len(column.distinct) != 2:
        raise MiateError(
            f"event={model.event!r} needs a response with two levels, and {column.name!r} has "
            f"{len(column.distinct):,}. For one of them, write I({column.name} == {model.event!r})."
        )
    if model.family is not None:
        return model
    if parts.offset:
        is_rate = str(parts.offset).startswith(("log(", "np.log(")) and model.link in (None, "log")
        if not is_rate or parts.response.startswith("log"):
            raise MiateError(
                f"With that offset, the family of {model.formula!r} is not plain. Name it, as in "
                'family="poisson" for rates.'
            )
        family = "poisson"
    elif len(column.distinct) == 2:
        family = "binomial"
    elif column.levels:
        family = "ordinal" if column.kind == "ordinal" else "multinomial"
    else:
        family = (
            "poisson" if isinstance(infer_family(column, response=True), Poisson) else "gaussian"
        )
    return replace(model, family=family)
