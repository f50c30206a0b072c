"""Give a chain the terms that an analysis needs. Imputing pulls any that it lacks towards zero."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from miate.data.table import Column, Table
from miate.formulas import algebra as formulas
from miate.formulas.design_matrix import Design
from miate.imputation.declaring.conditionals import Conditional, Missingness
from miate.seams.needs import Needs, Terms


def as_levels(column: Column) -> str:
    """The term that gives each level of `column` its own mean."""
    name = formulas.describe((column.name,))
    return name if column.levels or len(column.distinct) <= 2 else f"C({name})"


def crossed(terms: Terms, column: Column) -> Terms:
    """`terms` with their own coefficients at each level of `column`."""
    inner, levels = formulas.within_levels(terms, column.name), as_levels(column)
    products = (f"{levels}:{formulas.describe(term)}" for term in formulas.each(inner))
    return formulas.join(inner, levels, *products)


def imputing(table: Table, conditionals: Sequence[Conditional]) -> dict[str, Conditional]:
    """By column, the conditionals that bear on an imputation."""
    incomplete = set(table.incomplete)
    return {
        c.column: c
        for c in conditionals
        if not isinstance(c, Missingness) and incomplete & {c.column, *c.parents}
    }


def unspanned(table: Table, conditional: Conditional, terms: Terms) -> Iterator[str]:
    """The curves and interactions of `conditional`'s parents in `terms` that it cannot express.

    A plain column is never one: a straight line through a known curve claims nothing new.
    """
    held, by = conditional.terms, conditional.by
    for term in formulas.each(formulas.beyond(_fitting(conditional, terms), held)):
        if isinstance(term, str):
            base = crossed(held, table[by]) if by in formulas.variables(term) else held
            before, after = (len(Design(t, table).names) for t in (base, formulas.join(base, term)))
            if after > before:
                held = formulas.describe(formulas.join(held, term))
                yield term


def extended(
    table: Table, conditionals: Sequence[Conditional], needs: Needs, wanted: Mapping[str, Terms]
) -> tuple[Conditional, ...]:
    """The causal chain with these terms for each column, in each subgroup."""
    imputed = imputing(table, conditionals)

    def extend(c: Conditional) -> Conditional:
        # A column that follows a response shares its terms.
        shared = [wanted.get(name, ()) for name in needs.responses if name in c.parents]
        terms = _fitting(c, formulas.join(*shared, wanted.get(c.column, ())))
        more = formulas.join(*unspanned(table, c, terms))
        if needs.subgroups in c.parents and c.column in imputed:
            apart = crossed(terms, table[needs.subgroups])
            more = formulas.join(more, formulas.beyond(apart, terms))
        if not formulas.beyond(more, c.terms):
            return c
        return replace(c, formula=formulas.written(c.column, formulas.join(c.terms, more)))

    return tuple(
        extend(c) if imputed and not isinstance(c, Missingness) else c for c in conditionals
    )


def _fitting(conditional: Conditional, terms: Terms) -> Terms:
    """Those of `terms` that could stand in `conditional`'s formula."""
    return formulas.within_levels(formulas.restrict(terms, conditional.parents), conditional.by)
