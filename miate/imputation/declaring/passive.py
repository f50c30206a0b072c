"""What an analysis needs of derived columns with gaps, said of the columns that are imputed."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import replace

from miate.data.table import Table
from miate.formulas import algebra as formulas
from miate.formulas.derived import passive, sources, with_passive
from miate.formulas.derived_expressions import as_factor, definition, with_columns
from miate.formulas.expressions import Expression, read_factor
from miate.imputation.declaring.congeniality import crossed
from miate.imputation.declaring.relations import of_columns
from miate.reading.entries import listing
from miate.seams.needs import Needs, Relation, Terms


def through_sources(needs: Needs, table: Table) -> Needs:
    """A term gets the expression, a split an interaction, and a response each of its sources."""
    if not (names := passive(table)):
        return needs
    table, shared, by = with_passive(table), needs.covariates, needs.subgroups

    def rewritten(r: Relation) -> list[Relation]:
        for split in (name for name in (r.within, by) if name in names):
            every = formulas.join(r.terms, r.implied, shared or ())
            r = replace(r, terms=crossed(every, table[split]))
        r = replace(r, terms=_substituted(r.terms, table), implied=_substituted(r.implied, table))
        r = replace(r, within=None) if r.within in names else r
        if r.response not in names:
            return [r]
        read = {*_read(r, needs, table), r.within}
        own = [name for name in sources_of([r.response], table) if name not in read]
        return of_columns(replace(r, sources=tuple(own)))

    return replace(
        needs,
        relations=tuple(part for r in needs.relations for part in rewritten(r)),
        covariates=shared and _substituted(shared, table),
        subgroups=None if by in names else by,
        passive_subgroups=by if by in names else None,
    )


def sources_of(names: Iterable[str], table: Table) -> tuple[str, ...]:
    """`names`, with each passive one's sources in its place, the fullest first."""
    derived, gaps, found = table.encoding.derived, passive(table), []
    for name in names:
        own = sources(name, derived) if name in gaps else (name,)
        found += sorted(own, key=lambda n: table[n].missing.sum() if n in table.columns else 0)
    return tuple(dict.fromkeys(found))


def passive_problems(needs: Needs, table: Table, named: Iterable[str]) -> Iterator[str]:
    """`named` are the columns that were given a family or a mechanism."""
    names = passive(table)

    def lacking(name: str) -> str:
        gaps = [source for source in sources_of([name], table) if source in table.incomplete]
        return f"{name!r} is derived from {listing(gaps)}, with missing values"

    for name in filter(names.__contains__, named):
        yield f"{lacking(name)}. Name those in families= or missingness=, as it has no model."
    for r in needs.relations:
        for name in filter(names.__contains__, (*r.strata, *r.columns * bool(r.status))):
            yield f"{lacking(name)}. A time to an event, its status and strata cannot be imputed."
        read = _read(r, needs, table)
        if names and not r.sources and (own := set(sources_of([r.response], table))) <= {*read}:
            yield (
                f"{r.response!r} would be on both sides of a model, through the derived columns' "
                f"{listing(sorted(own))}. Take those out of its terms."
            )


def _read(relation: Relation, needs: Needs, table: Table) -> tuple[str, ...]:
    terms = formulas.join(relation.terms, relation.implied, needs.covariates or ())
    splits = set(passive(table)) & {relation.within}
    return sources_of(
        [*formulas.variables(terms), *splits, *filter(None, [needs.subgroups])], table
    )


def _substituted(terms: Terms, table: Table) -> Terms:
    """The sources enter alone too: height may tell more of an outcome than BMI does."""
    derived, names = table.encoding.derived, passive(table)

    def meaning(name: str) -> ast.expr:
        return as_factor(definition(name, derived)).tree.args[0]  # type: ignore[attr-defined]

    def written(factor: Expression) -> str:
        if (name := factor.variables[0]) in names and (factor.plain or factor.categorical):
            column, whole = table[name], as_factor(meaning(name)).text
            if (factor.categorical or column.levels) and len(column.distinct) > 2:
                return f"({' + '.join(f'I({whole} == {x!r})' for x in column.spelled[1:])})"
            return whole
        return read_factor(ast.unparse(with_columns(factor.tree, names, meaning))).text

    if not (used := [name for name in formulas.variables(terms) if name in names]):
        return terms
    products = (":".join(map(written, term)) for term in formulas.parse(terms))
    return formulas.join(sources_of(used, table), *products)
