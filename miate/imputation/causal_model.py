"""From a table and the roles of its columns to an imputation model."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

from miate.data.blind_spots import warn_of_blind_spots
from miate.data.columns import event_position
from miate.data.design_columns import design_columns
from miate.data.encode import as_frame, try_encode
from miate.data.roles import Names, read_roles
from miate.errors import MiateError, raise_all, require_choice, suggest
from miate.formulas import algebra as formulas
from miate.formulas.covariates import covariates, role_problems
from miate.imputation.choice import IMPUTATIONS, Declaration
from miate.imputation.declaring import validation
from miate.imputation.declaring.causal_chain import causal_chain, columns_not_at_random
from miate.imputation.declaring.conditionals import Missingness, require_family
from miate.imputation.families import Family, Nominal
from miate.reading.entries import NaValues
from miate.support.doubts import collecting


def declare(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    treated: object = None,
    reference: object = None,
    event: object = None,
    by: Hashable | None = None,
    weights: Hashable | None = None,
    strata: Hashable | None = None,
    cluster: Hashable | None = None,
    subset: Hashable | None = None,
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    link: Literal["logit", "probit"] = "logit",
    outcome_formula: Names | None = None,
    propensity_formula: Names | None = None,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    integrate: bool = True,
    imputation: str = "auto",
) -> Declaration:
    """The arguments of `causal_model`, read and checked. No model is chosen yet."""
    require_choice("imputation", imputation, IMPUTATIONS)
    frame = as_frame(data, na_values=na_values, keep_default_na=keep_default_na)
    roles = read_roles(
        frame.columns,
        outcome,
        treatment,
        confounders,
        by,
        link,
        outcome_formula,
        propensity_formula,
        event,
    )
    if isinstance(auxiliary, str) or not isinstance(auxiliary, Iterable):
        auxiliary = () if auxiliary is None else (auxiliary,)
    auxiliary = tuple(map(str, auxiliary))
    if not isinstance(families, Mapping | None):
        raise MiateError("families must be a dict by column, such as {'income': miate.Gamma()}.")
    chosen = {str(name): family for name, family in (families or {}).items()}
    for name, family in chosen.items():
        require_family(family, f"families[{name!r}]")
    names = (*roles.outcome_columns, roles.treatment, *covariates(roles), *auxiliary)
    with collecting() as doubts:
        table, problems = try_encode(
            frame,
            names,
            treatment=roles.treatment,
            treated=treated,
            reference=reference,
            duration=roles.outcome if roles.survival else None,
            categorical=[name for name, family in chosen.items() if isinstance(family, Nominal)],
            na_values=na_values,
            keep_default_na=keep_default_na,
            design=design_columns(weights=weights, strata=strata, cluster=cluster, subset=subset),
        )
        problems += role_problems(roles, auxiliary)
        problems += _unknown_keys("families", chosen, names)
        if roles.survival and (named := chosen.keys() & set(roles.outcome_columns)):
            problems.append(
                f"families names {min(named)!r}, part of the Survival outcome, whose model is a "
                "hazard for each cause. Leave it out."
            )
        if isinstance(missingness, Mapping):
            problems += _unknown_keys("missingness", map(str, missingness), names)
        for name in filter(table.columns.__contains__, chosen):
            problems += validation.family_problems(table[name], chosen[name], [])
        raise_all(problems)
        if event is not None:
            event_position(table[roles.outcome], event)

        warn_of_blind_spots(table, roles.by)
        not_at_random = columns_not_at_random(missingness, table, roles, auxiliary)
        chain = causal_chain(table, roles, auxiliary, chosen, not_at_random)
        declaration = Declaration(table, roles, tuple(chain), chosen, imputation, integrate, doubts)
        declaration.warn_of_doubts()
    terms = {c.column: c.terms for c in declaration.chain if not isinstance(c, Missingness)}
    # Weighting or matching on a term is of use only if the imputed outcomes depend on it too.
    every = formulas.join(terms[roles.outcome], terms[roles.treatment], roles.confounders)
    every = formulas.join(every, roles.censoring_formula or ())
    wanted = {roles.outcome: every, roles.treatment: terms[roles.treatment]}
    return declaration.extended(wanted)


def _unknown_keys(argument: str, keys: Iterable[str], names: tuple[str, ...]) -> list[str]:
    return [
        f"{argument} names {key!r}, which is not in the analysis.{suggest(key, names)}"
        for key in keys
        if key not in names
    ]
