"""The parametric chain: incomplete covariates, each response given them, and auxiliary columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import numpy as np

from miate.data.table import Table
from miate.errors import MiateError, require_choice
from miate.formulas import algebra as formulas
from miate.formulas.algebra import written
from miate.formulas.design_matrix import Design
from miate.imputation.declaring.conditionals import Conditional, Missingness, Stratified
from miate.imputation.declaring.congeniality import as_levels, crossed
from miate.imputation.declaring.hazard_chain import exits, hazards
from miate.imputation.declaring.relations import matched
from miate.imputation.families import Bernoulli, Family, traits
from miate.imputation.families.defaults import infer_family, response_family
from miate.imputation.families.hazard import Hazard
from miate.seams.needs import Needs, Relation, Terms
from miate.support.doubts import warn


def covariates_in(needs: Needs) -> tuple[str, ...]:
    """Every column that comes before the responses."""
    own = (terms for r in reversed(needs.relations) for terms in (r.terms, r.implied))
    names = formulas.variables(formulas.join(needs.covariates or (), *own))
    responses = {name for relation in needs.relations for name in relation.columns}
    every = dict.fromkeys([*names, *filter(None, [needs.subgroups])])
    return tuple(name for name in every if name not in responses)


def columns_in(needs: Needs) -> tuple[str, ...]:
    responses = (name for relation in reversed(needs.relations) for name in relation.columns)
    return (*responses, *covariates_in(needs))


def causal_chain(
    table: Table,
    needs: Needs,
    auxiliary: tuple[str, ...],
    named: Mapping[str, Family],
    not_at_random: list[str],
    link: Literal["logit", "probit"],
) -> Iterator[Conditional]:
    """`link` is that of the missingness models."""
    covariates, relations = covariates_in(needs), {r.response: r for r in needs.relations}
    completed = partial(_completed, table=table, subgroups=needs.subgroups)
    own = formulas.join(*(relation.terms for relation in needs.relations))
    shared = _main_effects(own, table) if needs.covariates is None else needs.covariates
    base = completed(shared, covariates)
    categorical = formulas.categorical_variables(formulas.join(base, own))
    sets = matched(needs)

    def conditional(name: str, terms: Terms, family: Family, of: Relation | None) -> Conditional:
        formula, by = written(name, terms), of.within if of else None
        if within := sets or (of if of and of.strata and of.status else None):
            return Stratified(
                formula, family, by=by, strata=within.strata, responses=within.columns
            )
        return Conditional(formula, family, by=by)

    @cache
    def family(name: str) -> Family:
        if name in named:
            return named[name]
        if name in relations and name not in (*categorical, *formulas.positive_variables(own)):
            return response_family(table[name], relations[name])
        return infer_family(table[name], categorical=name in categorical)

    def is_unknown(name: str) -> bool:
        return name in table.incomplete or getattr(named.get(name), "latent", False)

    def order(name: str) -> tuple[bool, int]:
        # Discrete columns first: their costlier densities then meet fewer points.
        return family(name).values(table[name].observed) is None, int(table[name].missing.sum())

    known = [name for name in covariates if not is_unknown(name)]
    for name in sorted(filter(is_unknown, covariates), key=order):
        yield conditional(name, completed(base, tuple(known)), family(name), None)
        known.append(name)

    if not needs.relations and not table.incomplete:  # A fit needs some parameter.
        name = max(covariates, key=lambda name: (not table[name].levels, len(table[name].distinct)))
        yield Conditional(written(name, ()), family(name))

    spare = formulas.join(base, formulas.restrict(_levels(own), relations))
    earlier, terms = list[str](), base
    for relation in needs.relations:
        given = (*covariates, *(name for name in earlier if name != relation.within))
        terms, name = completed(relation.terms, given, spare=spare), relation.response
        for ending in hazards(table, relation) if relation.status else [family(name)]:
            yield conditional(name, terms, ending, relation)
        earlier += relation.columns

    # Last in the chain, an auxiliary column may follow from a response and still distort nothing.
    for name in sorted(auxiliary, key=lambda name: table[name].missing.sum()):
        yield conditional(name, formulas.join(terms, tuple(earlier)), family(name), None)
        earlier.append(name)
    for name in not_at_random:
        unseen = (*_intermediate(needs), *[name] * (name in auxiliary))
        yield Missingness(written(name, formulas.join(base, unseen)), Bernoulli(link))


def _intermediate(needs: Needs) -> tuple[str, ...]:
    """The responses that are another relation's covariates."""
    read = {name for r in needs.relations for name in (*formulas.variables(r.terms), r.within)}
    return tuple(r.response for r in needs.relations if r.response in read)


def _levels(terms: Terms) -> Terms:
    """A main effect for each column that `terms` read as levels."""
    factors = (factor for term in formulas.parse(terms) for factor in term if factor.categorical)
    return formulas.join(*{factor.variables: factor.text for factor in factors}.values())


def _main_effects(terms: Terms, table: Table) -> Terms:
    """Levels, and the curves of complete columns, which cost nothing to carry down the chain."""
    single = (term for term in formulas.each(terms) if len(formulas.variables(term)) == 1)
    complete = table.columns.keys() - {*table.incomplete, *formulas.categorical_variables(terms)}
    return formulas.join(formulas.restrict(formulas.join(*single), complete), _levels(terms))


def with_shared_slopes(
    table: Table, needs: Needs, chain: Sequence[Conditional], rows_per_parameter: int
) -> list[Conditional]:
    """`chain` with one model for all levels of a `by`, if a level is too small to have its own."""

    def shared(c: Conditional) -> Conditional:
        if c.by is None:
            return c
        assert c.family is not None
        split, family = table[c.by], traits.bind(c.family, table[c.column])
        seen = split.values[~table[c.column].missing]
        if isinstance(c.family, Hazard):  # It learns from its events, however many the rows.
            seen = split.values[exits(table, c.column, c.family)]
        fewest = min(np.count_nonzero(seen == level) for level in split.distinct)
        if fewest >= rows_per_parameter * (
            1 + len(Design(c.terms, table).names) + len(family.parameters)
        ):
            return c
        shift: Terms = (c.by,)
        shift = shift if needs.subgroups is None else crossed(shift, table[needs.subgroups])
        return replace(c, formula=written(c.column, formulas.join(c.terms, shift)), by=None)

    return list(map(shared, chain))


def columns_not_at_random(
    missingness: str | Mapping[Any, str], table: Table, needs: Needs, auxiliary: tuple[str, ...]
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
    if names and not needs.relations:
        raise MiateError(
            'missingness="MNAR" needs an analysis: the data identify it only through an outcome '
            "on which missingness does not depend. Use it in estimate or regress, write a "
            "Missingness in a JointModel, or vary a result with miate.sensitivity."
        )
    if len(names) == 1 and (name := names[0]) in set(needs.responses) - set(_intermediate(needs)):
        is_idle = set(table.incomplete) <= {name, *auxiliary}
        same = f", so with only {name!r} incomplete it is the same as MAR" * is_idle
        warn(
            "mnar_skips_outcome",
            f"MNAR lets missingness depend on unseen covariates, never on the outcome{same}. To "
            f"let it depend on {name!r} itself, use miate.sensitivity.",
        )
    return names


def _completed(
    terms: Terms, names: tuple[str, ...], table: Table, subgroups: str | None, spare: Terms = ()
) -> Terms:
    """`terms` over `names`, with each of `names` that they lack taken from `spare` or added."""
    terms = formulas.restrict(terms, names)
    lacking = [name for name in names if name not in formulas.variables(terms)]
    terms = formulas.join(terms, formulas.restrict(spare, lacking))
    terms = formulas.join(terms, tuple(n for n in names if n not in formulas.variables(terms)))
    if subgroups in set(names) - set(formulas.categorical_variables(terms)):
        # Subgroups that are coded as numbers need not lie on a line.
        assert subgroups is not None
        if formulas.categorical_variables(levels := as_levels(table[subgroups])):
            terms = formulas.join(formulas.beyond(terms, (subgroups,)), levels)
    return terms
