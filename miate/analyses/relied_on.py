"""The ties between columns on which each estimator relies, for the imputation model to keep."""

from collections.abc import Iterator
from typing import NamedTuple

from miate.analyses.choices import Estimator
from miate.analyses.descriptive import GLM, Descriptive
from miate.analyses.effects.causal import Causal, Regression
from miate.analyses.effects.contrasted import adjustment
from miate.data.roles import Roles, Terms
from miate.formulas.algebra import join, split, variables


class WorkingModel(NamedTuple):
    response: str
    terms: Terms
    #: Columns at each of whose levels the model is fitted apart.
    within: tuple[str, ...]
    #: False where `terms` only name columns, which may enter in any way.
    has_form: bool = True


def working_models(spec: Estimator, roles: Roles | None, by: str | None) -> Iterator[WorkingModel]:
    within = () if by is None else (by,)
    if isinstance(spec, GLM):
        yield WorkingModel(*split(spec.formula), within)
    elif isinstance(spec, Descriptive):
        yield WorkingModel(spec._columns()[0], (), within)
    elif isinstance(spec, Causal) and roles:
        outcome, propensity, matched = adjustment(spec, roles)
        # A propensity term removes confounding only if it also bears on the outcome.
        terms = join(outcome, propensity, matched)
        is_pooled = isinstance(spec, Regression) and roles.treatment in variables(outcome)
        yield WorkingModel(roles.outcome, terms, within + (roles.treatment,) * (not is_pooled))
        confounders = tuple(name for name in variables(terms) if name != roles.treatment)
        yield WorkingModel(roles.treatment, confounders, (), has_form=False)
        yield WorkingModel(roles.treatment, propensity, within)
