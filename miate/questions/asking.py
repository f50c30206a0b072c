"""Read the arguments of `estimate` or `analyze` as an analysis, and put it to a model."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

from miate.analyses.analysis import Analysis
from miate.analyses.catalogue import read_estimators
from miate.analyses.effects.paper.sentences import WITHOUT_MATCHING
from miate.analyses.interventions.g_method import generalised, methods_for
from miate.analyses.plan import Plan
from miate.analyses.visits.ancova import Ancova
from miate.data.blind_spots import blank_arm
from miate.data.encode import add_columns
from miate.data.roles import Names, Roles, read_outcome
from miate.data.table import Column, Table
from miate.data.visit_outcome import Visits
from miate.errors import MiateError, raise_all, require_one_column
from miate.formulas.algebra import join
from miate.formulas.covariates import (
    after_baseline,
    covariates,
    read_roles,
    require_arms_for,
    role_problems,
    with_treatment,
)
from miate.formulas.derived import with_passive
from miate.imputation.contract import DeclaredModel
from miate.imputation.declaring.passive import through_sources
from miate.imputation.families import Bernoulli, Poisson
from miate.imputation.families.defaults import infer_family
from miate.questions.declare import declare_effect
from miate.questions.trials import declare_trial
from miate.seams.needs import Needs, Terms
from miate.support.doubts import unannounced, warn

DEFAULT_ESTIMATORS = (*WITHOUT_MATCHING, "matching")


def prepare(
    data: Any, estimators: Any = DEFAULT_ESTIMATORS, **arguments: Any
) -> tuple[DeclaredModel, Plan]:
    """The imputation model and the plan for these arguments of `estimate`.

    The model has the terms of the estimators' own formulas too.
    """
    options = taken(arguments, "estimand", "scale", "trim", "outcome_model")
    if isinstance(arguments.get("outcome"), Visits):
        model = declare_trial(data, **arguments)
        return model, ask(model, estimators, **options)
    if estimators is not DEFAULT_ESTIMATORS:
        asked = Analysis(read_estimators(estimators))
        estimators, arguments["mediators"] = list(asked.estimators.values()), asked.mediators
    declaration = declare_effect(data, **arguments)
    roles, wanted = declaration.needs.purpose, dict[str, Terms]()
    table = with_passive(declaration.table)
    analysis = _read(table, estimators, roles, roles.event, by=roles.by, **options)
    _require_use_for_treated(table, analysis, table.encoding.treated)
    if analysis.is_causal and roles.arms:
        _require_both_arms(table, roles)
    for relation in through_sources(Needs(analysis.relations), table).relations:
        wanted[relation.response] = join(wanted.get(relation.response, ()), relation.terms)
    model = declaration.extended(wanted).model
    return model, plan_for(model, analysis)


def taken(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    """Those of `names` that `arguments` has, which it then has no longer."""
    return {name: arguments.pop(name) for name in names if name in arguments}


def ask(
    model: DeclaredModel,
    estimators: Any,
    *,
    outcome: Hashable | None = None,
    treatment: Hashable | None = None,
    confounders: Names | None = None,
    link: Literal["logit", "probit"] | None = None,
    by: Hashable | None = None,
    event: object = None,
    **options: Any,
) -> Plan:
    """The plan for these arguments of `analyze`. The model supplies those that are left out."""
    roles, given_event, given_link = model.purpose, event, link
    visits = roles.visits if roles is not None and outcome is None else None
    require_one_column("by", by)
    if by is None and model.needs is not None:
        by = model.needs.subgroups or model.needs.passive_subgroups
    by = None if by is None or by is False else str(by)
    if roles is not None:
        outcome = (roles.survival or roles.outcome) if outcome is None else outcome
        treatment = (roles.exposure or roles.treatment) if treatment is None else treatment
        link = link or roles.link
        if event is None and str(outcome) == roles.outcome:
            event = roles.event
        if confounders is None:
            column, survival = read_outcome(outcome, event)
            roles = replace(roles, outcome=column, survival=survival, event=event)
            later = after_baseline(roles)
            roles = with_treatment(replace(roles, link=link), treatment, model.table.columns)
            if len(later) > 1 and after_baseline(roles) != later:
                raise MiateError("With other treatments than the model's, give confounders= too.")
    if outcome is not None and treatment is not None and confounders is not None:
        labels, link = model.table.frame.columns, link or "logit"
        roles = read_roles(labels, outcome, treatment, confounders, by, link, None, None, event)
    elif roles is None and (outcome, treatment, confounders) != (None, None, None):
        raise MiateError("Give outcome=, treatment= and confounders= together.")
    elif roles is None and estimators is DEFAULT_ESTIMATORS:
        raise MiateError(
            "Say what to estimate, as in analyze(fit, miate.Mean('y')) or regress(fit, 'y ~ x'), "
            "or give a function that returns a statsmodels or lifelines model. For the effect of "
            "a treatment, give outcome=, treatment= and confounders=."
        )
    roles = roles and replace(roles, visits=visits)
    analysis = _read(model.table, estimators, roles, given_event, by=by, **options)
    if not _has_effect(analysis):
        arms = {} if roles else {"treated": analysis.treated, "reference": analysis.reference}
        _warn_of_unused(link=given_link, **arms)
    if roles is not None:
        raise_all(list(role_problems(replace(roles, mediators=analysis.mediators))))
        require_arms_for(roles, analysis.treated, analysis.reference)
    _require_use_for_treated(model.table, analysis, analysis.treated)
    return plan_for(model, analysis)


def _read(
    table: Table, estimators: Any, roles: Roles | None, event: object, **options: Any
) -> Analysis:
    if roles is not None and estimators is DEFAULT_ESTIMATORS:
        # The defaults do without what would be refused.
        is_simple = table.design is None or table.design.is_simple
        if roles.visits:
            estimators = Ancova()
        elif roles.exposure:
            estimators = methods_for(roles)
        elif roles.survival and roles.survival.measure == "hazard":
            estimators = "ipw"
        elif roles.survival or not is_simple or _count_arms(table, roles) > 2:
            estimators = WITHOUT_MATCHING
    analysis = generalised(Analysis(read_estimators(estimators), roles=roles, **options))
    if roles and roles.visits and analysis.is_causal:
        raise MiateError(
            "estimators= cannot be combined with Visits, which gets an ANCOVA at each visit. For "
            f"another estimator, use analyze(result.fit, ..., outcome={roles.outcome!r})."
        )
    if _has_effect(analysis):
        return analysis
    if event is not None:
        raise MiateError(
            "event= applies to causal estimators, and none was asked for. For the share of rows "
            "with one level, use Proportion(column, category=...), and for a regression, "
            "regress(fit, formula, event=...)."
        )
    if (analysis.estimand, analysis.scale, analysis.trim) != ("ATE", "difference", None):
        raise MiateError(
            "estimand=, scale= and trim= apply to causal estimators, and none was asked for."
        )
    _warn_of_unused(outcome_model=analysis.outcome_model)
    return analysis


def _has_effect(analysis: Analysis) -> bool:
    return analysis.is_causal or any(isinstance(e, Ancova) for e in analysis.estimators.values())


def _warn_of_unused(**arguments: object) -> None:
    """No error, since earlier releases took these."""
    for name in (name for name, value in arguments.items() if value is not None):
        warn(
            "unused_argument",
            f"{name}= does nothing here: it applies to causal estimators, and none was asked for. "
            "A GLM takes its own family=, and a reference level as in C(race, 2).",
        )


def plan_for(model: DeclaredModel, analysis: Analysis) -> Plan:
    """Unless the user chose it, the estimators' outcome model follows the imputation's."""
    roles = analysis.roles
    is_open = roles and not (roles.survival or roles.visits or analysis.outcome_model)
    if roles and is_open and (outcome := _column(model.table, roles.outcome)):
        analysis = replace(analysis, outcome_model=_outcome_model(model, outcome))
    return Plan(analysis, model.table)


def _outcome_model(model: DeclaredModel, outcome: Column) -> str:
    family = model.family_of(outcome.name) or infer_family(outcome, response=True)
    if isinstance(family, Bernoulli) or len(outcome.distinct) == 2:
        return "logistic"
    return "poisson" if isinstance(family, Poisson) else "linear"


def _column(table: Table, name: str) -> Column | None:
    """Whatever is wrong with it is left for the plan to say."""
    with unannounced():
        return add_columns(table, [name])[0].columns.get(name)


def _count_arms(table: Table, roles: Roles) -> int:
    return len(found.distinct) if (found := _column(table, roles.treatment)) else 0


def _require_use_for_treated(table: Table, analysis: Analysis, treated: object) -> None:
    roles = analysis.roles
    if (
        roles
        and treated is not None
        and analysis.estimand != "ATT"
        and _count_arms(table, roles) > 2
    ):
        raise MiateError(
            f"{roles.treatment!r} has three or more levels, so treated={treated!r} can only name "
            'the population of estimand="ATT". Add that, or leave treated= out. reference= names '
            "the arm with which the others are compared, and na_values= a level that means missing."
        )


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
