"""Read the formulas of a causal question, and find their columns and any clash of roles."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

from miate.data.exposures import Dose, OverTime
from miate.data.roles import Names, Roles, read_outcome
from miate.errors import MiateError, require_choice, require_one_column
from miate.formulas import algebra as formulas
from miate.reading.entries import fold
from miate.seams.needs import Terms


def read_roles(
    labels: Iterable[Hashable],
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    by: Hashable | None,
    link: Literal["logit", "probit"],
    outcome_formula: Names | None,
    propensity_formula: Names | None,
    event: object = None,
) -> Roles:
    require_choice("link", link, ("logit", "probit"))
    for argument, name in {"outcome": outcome, "treatment": treatment, "by": by}.items():
        require_one_column(argument, name)
    terms = partial(read_terms, labels=(known := set(map(str, labels))))
    column, survival = read_outcome(outcome, event)
    if survival and survival.censoring_formula is not None:
        survival = replace(survival, censoring_formula=terms(survival.censoring_formula))
    roles = Roles(
        column,
        "",
        terms(confounders),
        None if outcome_formula is None else terms(outcome_formula),
        None if propensity_formula is None else terms(propensity_formula),
        link,
        None if by is None else str(by),
        event,
        survival,
    )
    return with_treatment(roles, treatment, known)


def with_treatment(roles: Roles, treatment: Hashable, labels: Collection[str]) -> Roles:
    """`roles` with this argument for their treatment."""
    if isinstance(treatment, Dose):
        return replace(roles, treatment=str(treatment.column), exposure=treatment)
    if not isinstance(treatment, OverTime):
        return replace(roles, treatment=str(treatment), exposure=None)
    (first, before), *rest = ((a, read_terms(own, labels)) for a, own in treatment.treatments)
    return replace(
        roles,
        treatment=first,
        confounders=formulas.join(roles.confounders, before),
        exposure=replace(treatment, treatments=((first, before), *rest)),
    )


def history(roles: Roles) -> Terms:
    """The confounders. Over time, these are followed by each treatment and what comes after it."""
    later = (terms for name, own in roles.times for terms in (own, (name,)))
    return (
        formulas.join(roles.confounders, roles.treatments[:1], *later)
        if roles.times
        else roles.confounders
    )


def after_baseline(roles: Roles) -> tuple[str, ...]:
    """In order, the first treatment and every treatment and confounder that follows it."""
    baseline = formulas.variables(roles.confounders)
    later = (name for name in formulas.variables(history(roles)) if name not in baseline)
    return tuple(dict.fromkeys([roles.treatment, *later]))


def curve(dose: Dose) -> Terms:
    """The terms of a dose-response curve."""
    name = formulas.describe((str(dose.column),))
    if dose.formula is not None and formulas.variables(dose.formula) != (dose.column,):
        raise MiateError(
            f"Dose's formula={dose.formula!r} must use {dose.column!r} and no other column. Other "
            "terms go in outcome_formula=."
        )
    return dose.formula or f"{name} + I({name}**2)"


def read_terms(given: Names, labels: Collection[str]) -> Terms:
    """A formula, or a list of column names and of terms such as "C(race)"."""
    if isinstance(given, str):
        return (given,) if given in labels else given
    if not isinstance(given, Iterable):
        raise MiateError(f"{given!r} must be a list of column names, or a formula.")
    items, known = tuple(map(str, given)), set(map(fold, labels))
    parts = [item if _is_term(item, known) else (item,) for item in items]
    return formulas.join(*parts) if any(isinstance(part, str) for part in parts) else items


def _is_term(item: str, known: Collection[str]) -> bool:
    """Anything else is a name, so that a misspelt one is refused as a name."""
    if fold(item) in known or not set(item) & set("(:*+"):
        return False
    try:
        used = formulas.variables(item)
    except MiateError:
        return False
    return item.endswith(")") or all(fold(name) in known for name in used)


def covariates(roles: Roles) -> tuple[str, ...]:
    """Every column that is taken to come before the treatment."""
    given = roles.confounders, roles.outcome_formula or (), roles.propensity_formula or ()
    terms = formulas.join(*given, roles.censoring_formula or ())
    names = [*formulas.variables(terms), *filter(None, [roles.by])]
    return tuple(name for name in dict.fromkeys(names) if name not in after_baseline(roles))


def require_arms_for(roles: Roles, treated: object, reference: object) -> None:
    if roles.exposure and (treated is not None or reference is not None):
        raise MiateError(
            f"treated= and reference= cannot be combined with {type(roles.exposure).__name__}, "
            "whose first dose or regime is the reference. Leave them out."
        )


def _later_confounders(roles: Roles) -> Iterator[str]:
    """A formula may look back, as "I(cd4_1 - cd4_0)" does."""
    known = {*formulas.variables(roles.confounders), roles.treatment}
    for name, terms in roles.times:
        own = formulas.variables(terms)
        yield from own if isinstance(terms, tuple) else (n for n in own if n not in known)
        known |= {*own, name}


def role_problems(roles: Roles, auxiliary: tuple[str, ...] = ()) -> Iterator[str]:
    listed = roles.confounders
    confounders = listed if isinstance(listed, tuple) else formulas.variables(listed)
    parts = {
        "the outcome": roles.outcome_columns,
        "the treatment": roles.treatments,
        "a mediator": roles.mediators,
        "a later confounder": tuple(_later_confounders(roles)),
        "a confounder": (*confounders, *(set(covariates(roles)) - set(confounders) - {roles.by})),
        "an auxiliary column": auxiliary,
    }
    for name, count in Counter(name for names in parts.values() for name in names).items():
        if count > 1:
            given = [part for part, names in parts.items() if name in names]
            how = f"as {' and as '.join(given)}" if len(given) > 1 else f"twice as {given[0]}"
            yield f"Column {name!r} is given {how}. Name it once."
    if roles.treatment in formulas.variables(roles.propensity_formula or ()) and not roles.times:
        yield f"propensity_formula uses the treatment {roles.treatment!r}. Remove it."
    if roles.by in (*roles.outcome_columns, *after_baseline(roles), *roles.mediators, *auxiliary):
        yield f"by={roles.by!r} has another role. Subgroups must be settled before treatment."
