"""A model as its declaration, and an analysis as its estimators and options."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NoReturn

from miate.analyses.analysis import Analysis
from miate.analyses.catalogue import BUILT_IN, can_be_saved
from miate.analyses.effects.effect_needs import effect_needs
from miate.analyses.plan import Plan
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError
from miate.imputation.contract import DeclaredModel
from miate.imputation.declaring.conditionals import Conditional, Missingness, Stratified
from miate.imputation.declaring.flexible_chain import FlexibleConditional, Part
from miate.imputation.declaring.passive import through_sources
from miate.imputation.model import Choice, ImputationModel
from miate.imputation.trial.visit_model import VisitModel
from miate.questions.asking import plan_for
from miate.questions.trials import visit_model
from miate.seams.needs import Needs, Relation
from miate.storage.json_values import pack_fields, pack_named, unpack, unpack_named
from miate.storage.saved_families import AbsentFamily, Offered, build_family, describe_family
from miate.storage.saved_priors import AbsentPrior, build_prior, describe_prior
from miate.storage.shown_models import ShownModel
from miate.support.doubts import unannounced, warn

Spec = dict[str, Any]
_NEEDS = ("covariates", "subgroups", "passive_subgroups")
_STRATIFIED = ("strata", "responses")


class UnbuiltModel(ImputationModel):
    """A saved model that can be shown, and says why if it is asked for more."""

    def __init__(
        self, table: Table, conditionals: Sequence[Conditional], spec: Spec, reason: str
    ) -> None:
        self.table, self.conditionals = table, tuple(conditionals)
        self.needs, self.integrate = _build_needs(spec, table), spec["integrate"]
        self.choice = _build_choice(spec, None)
        self._spec, self._reason = spec, reason

    def _refuse(self) -> NoReturn:
        raise MiateError(f"This needs the saved imputation model, but {self._reason}.")

    joint = prior = property(_refuse)  # type: ignore[assignment]

    @property
    def assumption(self) -> str:
        return self._spec["assumption"]

    def printed(self) -> list[tuple[str, str, str]]:
        return [tuple(row) for row in self._spec["printed"]]


def describe_model(model: DeclaredModel) -> Spec:
    spec = {
        "roles": _describe(model.purpose),
        "needs": None if model.needs is None or model.purpose else _describe_needs(model.needs),
        "assumption": model.assumption,
        "printed": model.printed(),
    }
    if isinstance(model, VisitModel):  # Its roles say all.
        return spec | {"kind": "visits"}
    if not isinstance(model, ImputationModel):
        return spec | {"kind": "shown", "methods": list(model.methods())}
    return spec | {
        "conditionals": list(map(_describe_conditional, model.conditionals)),
        "integrate": bool(model.integrate),
        "choice": _describe_choice(model.choice),
    }


def build_model(spec: Spec, table: Table, offered: Offered) -> DeclaredModel:
    if spec.get("kind") == "visits":
        with unannounced():
            return visit_model(table, Roles(**unpack_named(spec["roles"])))
    if "kind" in spec:  # A chain has none.
        return ShownModel(table, _build_needs(spec, table), spec)
    conditionals = [_build_conditional(part, offered) for part in spec["conditionals"]]
    for conditional in conditionals:
        if isinstance(conditional.family, AbsentFamily):
            return UnbuiltModel(table, conditionals, spec, conditional.family.remedy)
        for name, prior in conditional.priors.items():
            if isinstance(prior, AbsentPrior):
                return UnbuiltModel(table, conditionals, spec, _lost_prior(conditional, name))
    try:
        model = ImputationModel(table, conditionals, _build_needs(spec, table), spec["integrate"])
        return model.with_choice(_build_choice(spec, offered))
    except MiateError as error:
        reason = f"it cannot be built here: {str(error).rstrip('.')}"
        return UnbuiltModel(table, conditionals, spec, reason)


def _describe_conditional(conditional: Conditional) -> Spec:
    assert conditional.family is not None
    priors = {name: describe_prior(prior) for name, prior in conditional.priors.items()}
    for name, prior in priors.items():
        if isinstance(prior, dict) and "absent" in prior:
            warn(
                "unsaved_prior",
                "The saved result will print but give no new imputations or estimates, because "
                f"{_lost_prior(conditional, name)}.",
            )
    return pack_fields(conditional, ("formula", "by")) | {
        "missingness": isinstance(conditional, Missingness),
        "family": describe_family(conditional.family),
        "priors": priors,
        "flexible": _describe_flexible(conditional),
        **pack_fields(conditional, _STRATIFIED * isinstance(conditional, Stratified)),
    }


def _build_conditional(spec: Spec, offered: Offered) -> Conditional:
    return _kind(spec)(
        spec["formula"],
        build_family(spec["family"], offered),
        by=unpack(spec["by"]),
        priors={name: build_prior(prior) for name, prior in spec["priors"].items()},
    )


def _describe_flexible(conditional: Conditional) -> Spec | None:
    if not isinstance(conditional, FlexibleConditional):
        return None
    terms = {part: list(getattr(conditional, part).items()) for part in ("mean", "spread")}
    return terms | {name: getattr(conditional, name) for name in ("levels", "stretch", "start")}


def _kind(spec: Spec) -> Callable[..., Conditional]:
    if "strata" in spec:
        return partial(Stratified, **{name: unpack(spec[name]) for name in _STRATIFIED})
    if not (flexible := spec.get("flexible")):  # Format 1 has no such entry.
        return Missingness if spec["missingness"] else Conditional
    mean, spread = (
        {tuple(Part(*part) for part in term): size for term, size in flexible[name]}
        for name in ("mean", "spread")
    )
    levels, start = tuple(flexible["levels"]), tuple(flexible["start"])
    return partial(
        FlexibleConditional,
        mean=mean,
        spread=spread,
        levels=levels,
        stretch=flexible["stretch"],
        start=start,
    )


def _describe_needs(needs: Needs) -> Spec:
    relations = list(map(_describe, needs.relations))
    return pack_fields(needs, _NEEDS) | {"relations": relations}


def _build_needs(spec: Spec, table: Table) -> Needs | None:
    """Those of an effect follow from its roles."""
    if own := spec.get("needs"):
        relations = tuple(Relation(**unpack_named(relation)) for relation in own["relations"])
        return Needs(relations, **{name: unpack(own[name]) for name in _NEEDS if name in own})
    roles = _build_roles(spec["roles"])
    return None if roles is None else through_sources(effect_needs(roles), table)


def _describe_choice(choice: Choice | None) -> Spec | None:
    if choice is None:
        return None
    chain = list(map(_describe_conditional, choice.passed_over))
    spec = pack_fields(replace(choice, passed_over=()), tuple(f.name for f in fields(choice)))
    return spec | {"passed_over": chain}


def _build_choice(spec: Spec, offered: Offered | None) -> Choice | None:
    """Without `offered`, the model is not built, and so neither is the one passed over."""
    if not (choice := dict(spec.get("choice") or {})):
        return None
    parts = choice.pop("passed_over", ())  # Formats 1 and 2 have no such entry.
    chain = () if offered is None else tuple(_build_conditional(p, offered) for p in parts)
    return Choice(**unpack_named(choice), passed_over=chain)


def _lost_prior(conditional: Conditional, name: str) -> str:
    return (
        f"the prior for {name!r} in {conditional.formula!r} is not a plain PyMC distribution with "
        "constant parameters, and cannot be saved. Declare the model again, and join it to the "
        "draws with miate.Fit(model, result.fit.idata)"
    )


def describe_analysis(analysis: Analysis) -> Spec:
    estimators = [
        {"kind": type(estimator).__name__, "settings": _describe(estimator, name=label)}
        for label, estimator in analysis.estimators.items()
        if can_be_saved(estimator)
    ]
    options = {k: value for k, value in vars(analysis).items() if k not in ("estimators", "roles")}
    roles = _describe(analysis.roles)
    return {"roles": roles, "estimators": estimators, "options": pack_named(options)}


def build_plan(spec: Spec | None, model: DeclaredModel) -> Plan | None:
    """That of the built-in estimators, if there were any."""
    if spec is None or not spec["estimators"]:
        return None
    try:
        built = [BUILT_IN[e["kind"]](**unpack_named(e["settings"])) for e in spec["estimators"]]
        roles, options = _build_roles(spec["roles"]), unpack_named(spec["options"])
        with unannounced():
            return plan_for(model, Analysis({e.name: e for e in built}, roles=roles, **options))
    except MiateError as error:
        warn(
            "absent_estimator",
            f"The saved estimators cannot be run here, so some checks are skipped. {error}",
        )
        return None


def _describe(record: Any, **changes: Any) -> Spec | None:
    if record is None:
        return None
    return pack_fields(record, tuple(field.name for field in fields(record))) | changes


def _build_roles(spec: Spec | None) -> Roles | None:
    return None if spec is None else Roles(**unpack_named(spec))
