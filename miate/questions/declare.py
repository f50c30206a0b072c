"""From a table, an analysis's needs and the arguments about imputing, to a `Declaration`."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, Literal, NamedTuple

import pandas as pd

from miate.analyses.effects.effect_needs import effect_needs
from miate.data.blind_spots import warn_of_blind_spots
from miate.data.columns import event_position
from miate.data.design_columns import design_columns
from miate.data.encode import as_frame, try_encode
from miate.data.labels import with_labels
from miate.data.roles import Names, Roles
from miate.data.survey import DesignColumns
from miate.data.usable_columns import usable_columns
from miate.errors import MiateError, raise_all, require_choice, suggest
from miate.formulas import algebra as formulas
from miate.formulas.covariates import read_roles, require_arms_for, role_problems
from miate.formulas.derived import passive, with_passive
from miate.formulas.derived_expressions import read_derived
from miate.imputation.choice import IMPUTATIONS, Declaration
from miate.imputation.declaring import validation
from miate.imputation.declaring.causal_chain import causal_chain, columns_in, columns_not_at_random
from miate.imputation.declaring.conditionals import require_family
from miate.imputation.declaring.relations import arranged
from miate.imputation.families import Family, Nominal
from miate.questions.deriving import with_derived, with_sources
from miate.reading.entries import NaValues
from miate.seams.needs import Needs
from miate.support.doubts import Doubt, collecting, give, unannounced


class Question(NamedTuple):
    """The arguments that concern an effect, read."""

    frame: pd.DataFrame
    roles: Roles
    auxiliary: tuple[str, ...]
    #: How `try_encode` is to code the arms.
    coding: dict[str, Any]
    #: The other arguments, which `declare` takes.
    general: dict[str, Any]


def read_question(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    treated: object = None,
    reference: object = None,
    event: object = None,
    by: Hashable | None = None,
    link: Literal["logit", "probit"] = "logit",
    outcome_formula: Names | None = None,
    propensity_formula: Names | None = None,
    auxiliary: Names = (),
    mediators: tuple[str, ...] = (),
    **general: Any,
) -> Question:
    marks = {name: general[name] for name in ("na_values", "keep_default_na") if name in general}
    frame, auxiliary = as_frame(data, **marks), listed(auxiliary)
    own = outcome_formula, propensity_formula
    known = [*frame.columns, *read_derived(general.get("derived"))]
    roles = read_roles(known, outcome, treatment, confounders, by, link, *own, event)
    require_arms_for(roles, treated, reference)
    coding = {"treatment": roles.arms, "treated": treated, "reference": reference}
    return Question(frame, replace(roles, mediators=mediators), auxiliary, coding, general)


def declare_effect(data: Any, **arguments: Any) -> Declaration:
    """For the arguments of `causal_model`, unless its outcome is a `Visits`."""
    frame, roles, auxiliary, coding, general = read_question(data, **arguments)
    declaration = declare(
        frame,
        effect_needs(roles),
        auxiliary=auxiliary,
        link=roles.link,
        coding=coding,
        problems=role_problems(roles, auxiliary),
        **general,
    )
    if roles.event is not None:
        event_position(with_passive(declaration.table)[roles.outcome], roles.event)
    return declaration


def declare_columns(data: Any, columns: Names | None, **general: Any) -> Declaration:
    """For `impute`: no analysis, and by default every column that is a variable."""
    marks = {name: general[name] for name in ("na_values", "keep_default_na")}
    frame, names, doubts = as_frame(data, **marks), listed(columns), list[Doubt]()
    if columns is None:
        design = design_columns(**{f.name: general[f.name] for f in fields(DesignColumns)})
        auxiliary = listed(general["auxiliary"])
        with unannounced():  # Those that are kept are encoded again.
            whole = with_derived(frame, derived := read_derived(general["derived"]), **marks)
            table, _ = try_encode(whole, (), design=design, derived=derived, **marks)
            kept, doubts = usable_columns(
                table, {*auxiliary, *_named_families(general["families"])}
            )
        names = tuple(name for name in kept if name not in auxiliary)
    for doubt in doubts:
        give(doubt)
    declaration = declare(frame, Needs(covariates=names), **general)
    return replace(declaration, doubts=(*doubts, *declaration.doubts))


def declare(
    data: Any,
    needs: Needs,
    *,
    weights: Hashable | None = None,
    strata: Hashable | None = None,
    cluster: Hashable | None = None,
    subset: Hashable | None = None,
    frequency: Hashable | None = None,
    auxiliary: Names = (),
    families: Mapping[Any, Family] | None = None,
    missingness: str | Mapping[Any, str] = "MAR",
    link: Literal["logit", "probit"] = "logit",
    na_values: NaValues = None,
    keep_default_na: bool = True,
    imputation: str = "auto",
    integrate: bool = True,
    derived: Mapping[Any, str] | None = None,
    labels: Mapping[Any, str] | None = None,
    coding: Mapping[str, Any] | None = None,
    problems: Iterable[str] = (),
) -> Declaration:
    """Encode the columns of `needs`, and write their chain. No model is chosen yet.

    `link` is that of the missingness models, and `coding` has more options for `try_encode`.
    `problems` are the caller's own, to be raised in one error with any that are found here.
    """
    require_choice("imputation", imputation, IMPUTATIONS)
    auxiliary, named = listed(auxiliary), _named_families(families)
    frame = as_frame(data, na_values=na_values, keep_default_na=keep_default_na)
    derived = read_derived(derived)
    with collecting() as earlier:
        frame = with_labels(with_derived(frame, derived, na_values, keep_default_na), labels)
    problems = list(problems) or list(_clashes(needs, auxiliary))
    with unannounced():  # Encoding warns of a misspelt name.
        needs = arranged(needs, frame)
    names = (*columns_in(needs), *auxiliary)
    timed = [relation for relation in needs.relations if relation.status is not None]
    with collecting() as doubts:
        doubts += earlier
        table, found = try_encode(
            frame,
            names,
            duration=timed[0].response if timed else None,
            categorical=[name for name, family in named.items() if isinstance(family, Nominal)],
            na_values=na_values,
            keep_default_na=keep_default_na,
            design=design_columns(
                weights=weights, strata=strata, cluster=cluster, subset=subset, frequency=frequency
            ),
            derived=derived,
            **coding or {},
        )
        if derived:
            raise_all([*found, *problems])
            modelled = [*named, *map(str, missingness if isinstance(missingness, Mapping) else ())]
            table, needs, auxiliary = with_sources(table, needs, auxiliary, modelled)
            names = tuple(table.columns)
        found += [*problems, *_unknown_keys("families", named, names)]
        if clashing := named.keys() & {name for relation in timed for name in relation.columns}:
            found.append(
                f"families names {min(clashing)!r}, part of a time to an event, whose model is a "
                "hazard for each cause. Leave it out."
            )
        if isinstance(missingness, Mapping):
            found += _unknown_keys("missingness", map(str, missingness), names)
        for name in filter(table.columns.__contains__, named):
            found += validation.family_problems(table[name], named[name], [])
        raise_all(found)

        warn_of_blind_spots(table, needs.subgroups)
        not_at_random = columns_not_at_random(missingness, table, needs, auxiliary)
        chain = causal_chain(table, needs, auxiliary, named, not_at_random, link)
        declaration = Declaration(table, needs, tuple(chain), named, imputation, integrate, doubts)
        declaration.warn_of_lost_matching()
        # Where miate alone wrote the chain's terms, a redundant one is no news to the user.
        if (
            needs.relations and needs.covariates is not None and not passive(table)
        ) or not_at_random:
            declaration.warn_of_doubts()
    return declaration.extended(
        {r.response: formulas.join(declaration.terms_of(r), r.implied) for r in needs.relations}
    )


def _clashes(needs: Needs, auxiliary: tuple[str, ...]) -> Iterator[str]:
    if not (used := {*columns_in(needs), *(name for r in needs.relations for name in r.sources)}):
        yield "No column is named, so there is nothing to impute."
    for position, name in enumerate(auxiliary):
        if name in (*used, *auxiliary[:position]):
            yield f"The auxiliary column {name!r} is in use already. Name it once."
    for relation in needs.relations:
        for name in set(relation.columns) & {*formulas.variables(relation.terms), *relation.strata}:
            yield f"Column {name!r} is on both sides of a formula. Remove it from the terms."
        if needs.subgroups in relation.columns:
            yield f"by={needs.subgroups!r} is a response, so it cannot also make the subgroups."


def listed(names: Names | None) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        return () if names is None else (str(names),)
    return tuple(map(str, names))


def _named_families(families: Mapping[Any, Family] | None) -> dict[str, Family]:
    if not isinstance(families, Mapping | None):
        raise MiateError("families must be a dict by column, such as {'income': miate.Gamma()}.")
    named = {str(name): family for name, family in (families or {}).items()}
    for name, family in named.items():
        require_family(family, f"families[{name!r}]")
    return named


def _unknown_keys(argument: str, keys: Iterable[str], names: tuple[str, ...]) -> list[str]:
    return [
        f"{argument} names {key!r}, which is not in the analysis.{suggest(key, names)}"
        for key in keys
        if key not in names
    ]
