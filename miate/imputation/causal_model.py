"""The usual chain of conditionals for a causal question."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, Literal

from miate.data.encode import as_frame, try_encode
from miate.data.roles import Roles, Terms
from miate.data.table import Table
from miate.errors import MiateError, raise_all, require_choice, require_one_column, suggest, warn
from miate.formulas import algebra as formulas
from miate.formulas.algebra import written
from miate.imputation.declaring import validation
from miate.imputation.declaring.conditionals import Conditional, Missingness, require_family
from miate.imputation.declaring.congeniality import as_levels, extended
from miate.imputation.families import Bernoulli, Family, Nominal
from miate.imputation.families.defaults import infer_family
from miate.imputation.model import JointModel
from miate.reading.entries import NaValues

Names = str | Iterable[Hashable]


def causal_model(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    treated: object = None,
    by: Hashable | None = None,
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    link: Literal["logit", "probit"] = "logit",
    outcome_formula: Names | None = None,
    propensity_formula: Names | None = None,
    na_values: NaValues = None,
    integrate: bool = True,
) -> JointModel:
    """Declare f(incomplete confounders) f(treatment | X) f(outcome | X, by arm) f(auxiliary | all).

    Under MNAR, a model of being observed, given the confounders and the treatment, follows for each
    incomplete column. `estimate` describes the arguments, and `JointModel` describes `integrate`.
    """
    frame = as_frame(data, na_values=na_values)
    roles = read_roles(
        frame.columns,
        outcome,
        treatment,
        confounders,
        by,
        link,
        outcome_formula,
        propensity_formula,
    )
    if isinstance(auxiliary, str) or not isinstance(auxiliary, Iterable):
        auxiliary = () if auxiliary is None else (auxiliary,)
    auxiliary = tuple(map(str, auxiliary))
    if not isinstance(families, Mapping | None):
        raise MiateError("families must be a dict by column, such as {'income': miate.Gamma()}.")
    chosen = {str(name): family for name, family in (families or {}).items()}
    for name, family in chosen.items():
        require_family(family, f"families[{name!r}]")
    names = (roles.outcome, roles.treatment, *covariates(roles), *auxiliary)
    table, problems = try_encode(
        frame,
        names,
        treatment=roles.treatment,
        treated=treated,
        categorical=[name for name, family in chosen.items() if isinstance(family, Nominal)],
        na_values=na_values,
    )
    problems += role_problems(roles, auxiliary)
    problems += _unknown_keys("families", chosen, names)
    if isinstance(missingness, Mapping):
        problems += _unknown_keys("missingness", map(str, missingness), names)
    for name in filter(table.columns.__contains__, chosen):
        problems += validation.family_problems(table[name], chosen[name], [])
    raise_all(problems)

    not_at_random = _not_at_random(missingness, table, roles, auxiliary)
    chain = _chain(table, roles, auxiliary, chosen, not_at_random)
    model = JointModel._of(table, list(chain), roles, integrate)
    model._warn_of_doubts()
    terms = {c.column: c.terms for c in model.conditionals if not isinstance(c, Missingness)}
    # Weighting or matching on a term is of use only if the imputed outcomes depend on it too.
    every = formulas.join(terms[roles.outcome], terms[roles.treatment], roles.confounders)
    return extended(model, {roles.outcome: every, roles.treatment: terms[roles.treatment]})


def read_roles(
    labels: Iterable[Hashable],
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    by: Hashable | None,
    link: Literal["logit", "probit"],
    outcome_formula: Names | None,
    propensity_formula: Names | None,
) -> Roles:
    require_choice("link", link, ("logit", "probit"))
    for argument, name in {"outcome": outcome, "treatment": treatment, "by": by}.items():
        require_one_column(argument, name)
    known = set(map(str, labels))

    def terms(given: Names) -> Terms:
        if isinstance(given, str):
            return (given,) if given in known else given
        if not isinstance(given, Iterable):
            raise MiateError(f"{given!r} must be a list of column names, or a formula.")
        return tuple(map(str, given))

    return Roles(
        str(outcome),
        str(treatment),
        terms(confounders),
        None if outcome_formula is None else terms(outcome_formula),
        None if propensity_formula is None else terms(propensity_formula),
        link,
        None if by is None else str(by),
    )


def covariates(roles: Roles) -> tuple[str, ...]:
    """Every column that is taken to come before the treatment."""
    given = roles.confounders, roles.outcome_formula or (), roles.propensity_formula or ()
    names = [*formulas.variables(formulas.join(*given)), *filter(None, [roles.by])]
    return tuple(name for name in dict.fromkeys(names) if name != roles.treatment)


def role_problems(roles: Roles, auxiliary: tuple[str, ...] = ()) -> Iterator[str]:
    listed = roles.confounders
    confounders = listed if isinstance(listed, tuple) else formulas.variables(listed)
    parts = {
        "the outcome": (roles.outcome,),
        "the treatment": (roles.treatment,),
        "a confounder": (*confounders, *(set(covariates(roles)) - set(confounders) - {roles.by})),
        "an auxiliary column": auxiliary,
    }
    for name, count in Counter(name for names in parts.values() for name in names).items():
        if count > 1:
            given = [part for part, names in parts.items() if name in names]
            how = f"as {' and as '.join(given)}" if len(given) > 1 else f"twice as {given[0]}"
            yield f"Column {name!r} is given {how}. Name it once."
    if roles.treatment in formulas.variables(roles.propensity_formula or ()):
        yield f"propensity_formula uses the treatment {roles.treatment!r}. Remove it."
    if roles.by in (roles.outcome, roles.treatment, *auxiliary):
        yield f"by={roles.by!r} has another role. Subgroups must be settled before treatment."


def _unknown_keys(argument: str, keys: Iterable[str], names: tuple[str, ...]) -> list[str]:
    return [
        f"{argument} names {key!r}, which is not in the analysis.{suggest(key, names)}"
        for key in keys
        if key not in names
    ]


def _not_at_random(
    missingness: str | Mapping[Any, str], table: Table, roles: Roles, auxiliary: tuple[str, ...]
) -> list[str]:
    if isinstance(missingness, Mapping):
        for name, mechanism in missingness.items():
            require_choice(f"missingness[{name!r}]", mechanism, ("MAR", "MNAR"))
        names = [str(name) for name, mechanism in missingness.items() if mechanism == "MNAR"]
        for name in names:
            if name not in table.incomplete:
                warn(
                    f"Column {name!r} has no missing cell, so its MNAR has no effect. If it has a "
                    "code for missing, list that in na_values=."
                )
    else:
        require_choice("missingness", missingness, ("MAR", "MNAR"))
        names = [name for name in table.columns if missingness == "MNAR" and name not in auxiliary]
    names = [name for name in names if name in table.incomplete]
    if names == [roles.outcome]:
        is_idle = set(table.incomplete) <= {roles.outcome, *auxiliary}
        same = f", so with only {roles.outcome!r} incomplete it is the same as MAR" * is_idle
        warn(
            f"MNAR lets missingness depend on unseen confounders, never on the outcome{same}. To "
            f"let it depend on {roles.outcome!r} itself, use miate.sensitivity."
        )
    return names


def _chain(
    table: Table,
    roles: Roles,
    auxiliary: tuple[str, ...],
    chosen: Mapping[str, Family],
    not_at_random: list[str],
) -> Iterator[Conditional]:
    before = covariates(roles)
    base = _completed(roles.confounders, before, table, roles)
    propensity = _completed(roles.propensity_formula or (), before, table, roles, base)
    in_each_arm = formulas.within_levels(roles.outcome_formula or (), roles.treatment)
    outcome = _completed(in_each_arm, before, table, roles, base)
    categorical = formulas.categorical_variables(formulas.join(base, propensity, outcome))

    @cache
    def family(name: str) -> Family:
        if name in chosen:
            return chosen[name]
        if name == roles.treatment:
            return Bernoulli(roles.link)
        return infer_family(
            table[name], categorical=name in categorical, outcome=name == roles.outcome
        )

    def is_hidden(name: str) -> bool:
        return name in table.incomplete or getattr(chosen.get(name), "latent", False)

    def order(name: str) -> tuple[bool, int]:
        # Discrete columns first: their costlier densities then meet fewer points.
        return family(name).values(table[name].observed) is None, int(table[name].missing.sum())

    known = [name for name in before if not is_hidden(name)]
    for name in sorted(filter(is_hidden, before), key=order):
        terms = _completed(formulas.restrict(base, known), tuple(known), table, roles)
        yield Conditional(written(name, terms), family(name))
        known.append(name)
    yield Conditional(written(roles.treatment, propensity), family(roles.treatment))
    yield Conditional(written(roles.outcome, outcome), family(roles.outcome), by=roles.treatment)

    # Last in the chain, an auxiliary column may follow the treatment and still distort nothing.
    earlier = [roles.treatment, roles.outcome]
    for name in sorted(auxiliary, key=lambda name: table[name].missing.sum()):
        yield Conditional(written(name, formulas.join(outcome, tuple(earlier))), family(name))
        earlier.append(name)
    for name in not_at_random:
        own = (name,) if name in auxiliary else ()
        terms = formulas.join(base, (roles.treatment, *own))
        yield Missingness(written(name, terms), Bernoulli(roles.link))


def _completed(
    terms: Terms, names: tuple[str, ...], table: Table, roles: Roles, spare: Terms = ()
) -> Terms:
    """`terms` over `names`, with each of `names` that they lack taken from `spare` or added."""
    terms = formulas.restrict(terms, names)
    lacking = [name for name in names if name not in formulas.variables(terms)]
    terms = formulas.join(terms, formulas.restrict(spare, lacking))
    terms = formulas.join(terms, tuple(n for n in names if n not in formulas.variables(terms)))
    if roles.by in set(names) - set(formulas.categorical_variables(terms)):
        # Subgroups that are coded as numbers need not lie on a line.
        assert roles.by is not None
        if formulas.categorical_variables(levels := as_levels(table[roles.by])):
            terms = formulas.join(formulas.beyond(terms, (roles.by,)), levels)
    return terms
