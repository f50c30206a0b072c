"""Warn of what an analysis uses and the imputation model lacks."""

from collections.abc import Iterator, Mapping
from itertools import islice

from miate.analyses.analysis import Analysis
from miate.analyses.relied_on import WorkingModel
from miate.data.table import Table
from miate.formulas import algebra as formulas
from miate.imputation.declaring.conditionals import Conditional
from miate.imputation.declaring.congeniality import crossed, imputing, unspanned
from miate.imputation.model import ImputationModel

_MOST_NAMED = 3


def doubts(model: ImputationModel, analysis: Analysis) -> Iterator[str]:
    table, chain = model.table, imputing(model.table, model.conditionals)
    if set(analysis.columns).isdisjoint(table.incomplete):
        return
    for name in analysis.columns:
        if name not in table.columns:
            yield (
                f"The analysis uses {name!r}, which the imputation model does not, so imputing "
                "weakens its ties to the incomplete columns. Add it to the model and fit again."
            )
    if model.is_flexible:
        yield from islice(_beyond_flexible(model, analysis), 1)
        return
    lacking: dict[str, dict[str, None]] = {}
    for working in analysis.models:
        if model.shares_slopes and model.purpose:  # The model says so, and nothing can be done.
            within = tuple(name for name in working.within if name != model.purpose.treatment)
            working = working._replace(within=within)
        if working.response in table.columns:
            found = islice(_lacking(table, chain, working), _MOST_NAMED)
            lacking.setdefault(working.response, {}).update(dict.fromkeys(found))
    for response, terms in lacking.items():
        if terms:
            yield (
                f"The analysis relates {response!r} to {', '.join(list(terms)[:_MOST_NAMED])}, and "
                "the imputation model does not. Imputing weakens such a tie, and so biases the "
                f"estimate. Fit again with the analysis's terms in the model of {response!r}, also "
                "those of each arm and subgroup; miate.estimate does so for its outcome."
            )


def _beyond_flexible(model: ImputationModel, analysis: Analysis) -> Iterator[str]:
    """The flexible model learns the ties that the data show, but two kinds may escape it."""
    roles, table = model.purpose, model.table
    if roles is None:
        return
    compared = model.choice.compared if model.choice else ()
    for working in (w for w in analysis.models if w.response == roles.outcome):
        for name in set(working.within) & set(table.columns) - {roles.treatment, roles.by}:
            yield (
                f"The analysis has subgroups by {name!r}, and the imputation model does not. That "
                f"may weaken their differences. Declare the model with by={name!r}, and fit again."
            )
        for term in formulas.each(formulas.beyond(working.terms, compared)):
            names = set(formulas.variables(term)) - {roles.treatment}
            is_plain = isinstance(term, tuple) or formulas.categorical_variables(term)
            is_by_arm = formulas.within_levels(term, roles.treatment) != term and len(names) == 1
            if names & set(table.incomplete) and not is_plain and not is_by_arm:
                yield (
                    f"The analysis has the term {term}, which the flexible imputation model can "
                    "only approximate. If it is strong, the estimate is biased. Declare the model "
                    'with that term in outcome_formula and imputation="auto", and fit again.'
                )


def _lacking(
    table: Table, chain: Mapping[str, Conditional], working: WorkingModel
) -> Iterator[str]:
    response, terms = working.response, formulas.restrict(working.terms, table.columns)
    within = [name for name in working.within if name in table.columns and name != response]
    parents = chain[response].parents if response in chain else ()

    for term in formulas.each(formulas.join(terms, tuple(within))):
        names = formulas.variables(term)
        if set(names) <= set(parents) or chain.keys().isdisjoint([response, *names]):
            continue
        # A later column's model can carry a plain tie backwards, but no curve or interaction.
        is_plain = isinstance(term, tuple) or formulas.categorical_variables(term) == names[:1]
        backwards = len(names) == 1 and names[0] in chain and response in chain[names[0]].parents
        if not (is_plain and backwards):
            yield formulas.describe(term)
    if response in chain:
        for name in within:
            terms = crossed(terms, table[name])
        yield from unspanned(table, chain[response], terms)
