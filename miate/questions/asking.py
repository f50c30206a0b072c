"""Put the arguments of `estimate` or `analyze` to a model, before or after it is sampled."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

from miate.analyses.choices import read_estimators
from miate.analyses.effects.causal import Causal
from miate.analyses.effects.matching import can_match
from miate.analyses.relied_on import working_models
from miate.data.blind_spots import blank_arm
from miate.data.encode import add_columns
from miate.data.roles import Names, Roles, Terms, read_outcome, read_roles
from miate.data.table import Table
from miate.errors import MiateError, raise_all
from miate.formulas.algebra import join
from miate.formulas.covariates import covariates
from miate.imputation.choice import Declaration
from miate.imputation.model import ImputationModel
from miate.questions.question import Question
from miate.support.doubts import unannounced
from miate.support.threads import single_threaded_blas

DEFAULT_ESTIMATORS = ("regression", "ipw", "aipw", "matching")
WITHOUT_MATCHING = DEFAULT_ESTIMATORS[:-1]


def _suited(estimators: Any, table: Table, roles: Roles) -> Any:
    """The default estimators do without matching where it would be refused."""
    if estimators is DEFAULT_ESTIMATORS and roles.survival:
        return ("ipw",) if roles.survival.measure == "hazard" else WITHOUT_MATCHING
    if estimators is DEFAULT_ESTIMATORS and (
        not can_match(table.design) or _count_arms(table, roles.treatment) > 2
    ):
        return WITHOUT_MATCHING
    return estimators


def _count_arms(table: Table, treatment: Hashable | None) -> int:
    if treatment is None:
        return 0
    with unannounced():
        found = add_columns(table, [treatment])[0].columns.get(str(treatment))
    return 0 if found is None else len(found.distinct)


def _require_use_for_treated(table: Table, roles: Roles, treated: object, estimand: str) -> None:
    if treated is not None and estimand != "ATT" and _count_arms(table, roles.treatment) > 2:
        raise MiateError(
            f"{roles.treatment!r} has three or more levels, so treated={treated!r} can only name "
            'the population of estimand="ATT". Add that, or leave treated= out. reference= names '
            "the arm with which the others are compared, and na_values= a level that means missing."
        )


def prepare(
    declaration: Declaration, estimators: Any, **options: Any
) -> tuple[ImputationModel, Question]:
    """The declared model, with the terms of the estimators' own formulas, and `ask`."""
    roles, wanted = declaration.needs.purpose, dict[str, Terms]()
    table, estimand = declaration.table, options.get("estimand", "ATE")
    _require_use_for_treated(table, roles, table.encoding.treated, estimand)
    specs = read_estimators(_suited(estimators, table, roles)).values()
    if any(isinstance(spec, Causal) for spec in specs):
        _require_both_arms(table, roles)
    for spec in specs:
        for working in working_models(spec, roles, roles.by):
            if working.has_form:
                wanted[working.response] = join(wanted.get(working.response, ()), working.terms)
    model = declaration.extended(wanted).model
    return model, ask(model, estimators, **{"event": roles.event, **options})


def _require_both_arms(table: Table, roles: Roles) -> None:
    """Only a model with priors of the user's own could say anything of a blank arm."""
    problems = []
    for name in set(table.incomplete).intersection([roles.outcome, *covariates(roles)]):
        if arm := blank_arm(table, name, roles.treatment):
            problem = f"Column {name!r} is never observed among the {arm}, so the arms cannot be"
            problems.append(
                f"{problem} compared on this outcome. Check how it was recorded or merged."
                if name == roles.outcome
                else f"{problem} made alike in it. Leave it out of the confounders, or fill in "
                "its values if they are known."
            )
    raise_all(sorted(problems))


def ask(
    model: ImputationModel,
    estimators: Any,
    *,
    outcome: Hashable | None = None,
    treatment: Hashable | None = None,
    confounders: Names | None = None,
    link: Literal["logit", "probit"] | None = None,
    by: Hashable | None = None,
    event: object = None,
    **options: Any,
) -> Question:
    """The question that these arguments of `analyze` put to `model`."""
    roles = model.purpose
    specs = read_estimators(estimators) if event is not None else {}
    if specs and not any(isinstance(spec, Causal) for spec in specs.values()):
        raise MiateError(
            "event= applies to causal estimators, and none was asked for. For the share of rows "
            "with one level, use Proportion(column, category=...)."
        )
    if by is False:
        by = None
    elif by is None and roles is not None:
        by = roles.by
    if roles is not None:
        outcome = (roles.survival or roles.outcome) if outcome is None else outcome
        treatment = roles.treatment if treatment is None else treatment
        link = link or roles.link
        if event is None and str(outcome) == roles.outcome:
            event = roles.event
        if confounders is None:
            column, survival = read_outcome(outcome, event)
            roles = replace(
                roles, outcome=column, survival=survival, treatment=str(treatment), link=link
            )
    if outcome is not None and treatment is not None and confounders is not None:
        labels = model.table.frame.columns
        link = link or "logit"
        roles = read_roles(labels, outcome, treatment, confounders, by, link, None, None, event)
    elif roles is None and (outcome, treatment, confounders) != (None, None, None):
        raise MiateError("Give outcome=, treatment= and confounders= together.")
    roles = roles and replace(roles, event=event)
    if roles is not None:
        estimators = _suited(estimators, model.table, roles)
        treated, estimand = options.get("treated"), options.get("estimand", "ATE")
        _require_use_for_treated(model.table, roles, treated, estimand)
    with single_threaded_blas():
        return Question(model, roles, estimators, by=by, **options)
