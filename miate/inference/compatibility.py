"""What an analysis uses and the imputation model lacks. Imputing pulls such ties towards zero."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from miate.data import formula as formulas
from miate.data.design import Design
from miate.data.roles import Terms
from miate.estimators.analysis import Analysis
from miate.imputation.conditionals import Conditional, Missingness
from miate.imputation.model import JointModel


def doubts(model: JointModel, analysis: Analysis) -> Iterator[str]:
    if set(analysis.columns).isdisjoint(model._table.incomplete):
        return
    for name in analysis.columns:
        if name not in model._table.columns:
            yield (
                f"The analysis uses {name!r}, which the imputation model does not, so imputing "
                "weakens its ties to the incomplete columns. Add it to the model and fit again."
            )
    for conditional in model.conditionals:
        # A straight line through what the model knows to be a curve claims nothing new.
        if lacking := [t for t in _lacking(model, conditional, analysis) if isinstance(t, str)]:
            yield (
                f"The analysis models {conditional.column!r} with {' + '.join(lacking)}, which the "
                "imputation model does not. Imputing weakens such a term, and so biases the "
                f"estimate. Add it to the model of {conditional.column!r} and fit again."
            )


def with_terms_of(model: JointModel, analysis: Analysis) -> JointModel:
    """`model` with the terms of the analysis's working models; the same object if it has them."""
    if set(analysis.columns).isdisjoint(model._table.incomplete):
        return model
    chain = tuple(_extended(c, _lacking(model, c, analysis)) for c in model.conditionals)
    if chain == model.conditionals:
        return model
    return JointModel._of(model._table, chain, model._roles, model._integrate)


def _extended(conditional: Conditional, terms: list[Terms]) -> Conditional:
    if not terms:
        return conditional
    joined = formulas.join(conditional.terms, *terms)
    return replace(conditional, formula=formulas.written(conditional.column, joined))


def _lacking(model: JointModel, conditional: Conditional, analysis: Analysis) -> list[Terms]:
    """The terms in `conditional`'s own parents that its design does not span."""
    if isinstance(conditional, Missingness):
        return []
    wanted = formulas.join(*(t for name, t in analysis.models if name == conditional.column))
    wanted = formulas.within_levels(formulas.restrict(wanted, conditional.parents), conditional.by)

    own, lacking = formulas.join(conditional.terms), list[Terms]()
    spanned = [own]
    if conditional.by is not None:
        levels = f"C({formulas.describe((conditional.by,))})"
        spanned += [levels, *(f"{levels}:{formulas.describe(t)}" for t in formulas.each(own))]

    def width(terms: Iterable[Terms]) -> int:
        return len(Design(formulas.join(*spanned, *terms), model._table).names)

    for term in formulas.each(wanted):
        if formulas.join(own, term) != own and width([*lacking, term]) > width(lacking):
            lacking.append(term)
    return lacking
