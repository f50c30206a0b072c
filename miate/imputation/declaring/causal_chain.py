"""The usual chain of conditionals for a causal question."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from miate.data.roles import Roles, Terms
from miate.data.table import Table
from miate.errors import require_choice
from miate.formulas import algebra as formulas
from miate.formulas.algebra import written
from miate.formulas.covariates import covariates
from miate.formulas.design_matrix import Design
from miate.imputation.declaring.conditionals import Conditional, Missingness
from miate.imputation.declaring.congeniality import as_levels, crossed
from miate.imputation.declaring.hazard_chain import exits, hazards
from miate.imputation.families import Bernoulli, Family, Nominal, traits
from miate.imputation.families.defaults import infer_family
from miate.imputation.families.hazard import Hazard
from miate.support.doubts import warn


def causal_chain(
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
            return Bernoulli(roles.link) if len(table[name].distinct) == 2 else Nominal()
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
    for ending in hazards(table, roles.survival) if roles.survival else [family(roles.outcome)]:
        yield Conditional(written(roles.outcome, outcome), ending, by=roles.treatment)

    # Last in the chain, an auxiliary column may follow the treatment and still distort nothing.
    earlier = [roles.treatment, *roles.outcome_columns]
    for name in sorted(auxiliary, key=lambda name: table[name].missing.sum()):
        yield Conditional(written(name, formulas.join(outcome, tuple(earlier))), family(name))
        earlier.append(name)
    for name in not_at_random:
        own = (name,) if name in auxiliary else ()
        terms = formulas.join(base, (roles.treatment, *own))
        yield Missingness(written(name, terms), Bernoulli(roles.link))


def with_shared_slopes(
    table: Table, roles: Roles, chain: Sequence[Conditional], rows_per_parameter: int
) -> list[Conditional]:
    """`chain` with one outcome model for all arms, if an arm is too small to have its own."""

    def shared(c: Conditional) -> Conditional:
        if c.by is None:
            return c
        assert c.family is not None
        arms, family = table[c.by], traits.bind(c.family, table[c.column])
        seen = arms.values[~table[c.column].missing]
        if isinstance(c.family, Hazard):  # It learns from its events, however many the rows.
            seen = arms.values[exits(table, c.column, c.family)]
        fewest = min(np.count_nonzero(seen == arm) for arm in arms.distinct)
        if fewest >= rows_per_parameter * (
            1 + len(Design(c.terms, table).names) + len(family.parameters)
        ):
            return c
        arm: Terms = (roles.treatment,)
        arm = arm if roles.by is None else crossed(arm, table[roles.by])
        return replace(c, formula=written(c.column, formulas.join(c.terms, arm)), by=None)

    return list(map(shared, chain))


def columns_not_at_random(
    missingness: str | Mapping[Any, str], table: Table, roles: Roles, auxiliary: tuple[str, ...]
) -> list[str]:
    if isinstance(missingness, Mapping):
        for name, mechanism in missingness.items():
            require_choice(f"missingness[{name!r}]", mechanism, ("MAR", "MNAR"))
        names = [str(name) for name, mechanism in missingness.items() if mechanism == "MNAR"]
        for name in names:
            if name not in table.incomplete:
                warn(
                    "idle_mnar",
                    f"Column {name!r} has no missing value, so its MNAR has no effect. If it has a "
                    "code for missing, list that in na_values=.",
                )
    else:
        require_choice("missingness", missingness, ("MAR", "MNAR"))
        names = [name for name in table.columns if missingness == "MNAR" and name not in auxiliary]
    names = [name for name in names if name in table.incomplete]
    if names == [roles.outcome]:
        is_idle = set(table.incomplete) <= {roles.outcome, *auxiliary}
        same = f", so with only {roles.outcome!r} incomplete it is the same as MAR" * is_idle
        warn(
            "mnar_skips_outcome",
            f"MNAR lets missingness depend on unseen confounders, never on the outcome{same}. To "
            f"let it depend on {roles.outcome!r} itself, use miate.sensitivity.",
        )
    return names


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
