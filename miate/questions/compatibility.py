"""Warn of what an analysis uses and the imputation model lacks."""

from collections.abc import Iterator, Mapping
from itertools import islice

from miate.analyses.plan import Plan
from miate.data.table import Table
from miate.formulas import algebra as formulas
from miate.imputation.contract import DeclaredModel
from miate.imputation.declaring.conditionals import Conditional
from miate.imputation.declaring.congeniality import crossed, imputing, unspanned
from miate.imputation.declaring.passive import sources_of, through_sources
from miate.imputation.model import ImputationModel
from miate.seams.needs import Needs, Terms
from miate.support.doubts import Doubt, advised

_MOST_NAMED = 3


def doubts(model: DeclaredModel, plan: Plan) -> Iterator[Doubt]:
    table = model.table
    columns = sources_of(plan.columns, table)
    if set(columns).isdisjoint(table.incomplete):
        return
    roles = plan.analysis.roles
    # A visit's derived outcome follows from the model's columns, even where it has no gap.
    visits = roles.visits.analysed if roles and roles.visits else ()
    for name in columns:
        if name not in (*table.columns, *visits):
            yield advised(
                "column_not_imputed_from",
                f"The analysis uses {name!r}, which the imputation model does not, so imputing "
                "weakens its ties to the incomplete columns.",
                "Add it to the model and fit again.",
            )
    by = plan.analysis.by
    if visits and by is not None and model.needs and by != model.needs.subgroups:
        yield _lost_subgroups(by)
    if isinstance(model, ImputationModel):
        yield from _beyond_chain(model, plan)


def _beyond_chain(model: ImputationModel, plan: Plan) -> Iterator[Doubt]:
    table, chain = model.table, imputing(model.table, model.conditionals)
    asked = through_sources(Needs(plan.analysis.relations, subgroups=plan.analysis.by), table)
    if model.is_flexible:
        yield from islice(_beyond_flexible(model, asked), 1)
        return
    if plan.analysis.learns and not (model.choice and model.choice.compared):
        yield advised(
            "learner_beyond_imputation",
            "The learners may find curves and interactions that the imputation model lacks. "
            "Imputing weakens those, and so may bias the estimate.",
            'Use imputation="auto", or put such terms in the imputation model.',
        )
    lacking: dict[str, dict[str, None]] = {}
    for relation in (r for r in asked.relations if r.response in table.columns):
        # Where the model shares its slopes it says so, and nothing can be done.
        apart = None if relation.within in model.shares_slopes else relation.within
        within = list(filter(None, [asked.subgroups, apart]))
        for terms, split in (relation.implied, []), (relation.terms, within):
            found = islice(_lacking(table, chain, relation.response, terms, split), _MOST_NAMED)
            lacking.setdefault(relation.response, {}).update(dict.fromkeys(found))
    for response, named in lacking.items():
        if named:
            yield advised(
                "relation_not_kept",
                f"The analysis relates {response!r} to {', '.join(list(named)[:_MOST_NAMED])}, and "
                "the imputation model does not. Imputing weakens such a tie, and so biases the "
                "estimate.",
                f"Fit again with the analysis's terms in the model of {response!r}, also those of "
                "each arm and subgroup; miate.estimate does so for its outcome.",
            )


def _beyond_flexible(model: ImputationModel, asked: Needs) -> Iterator[Doubt]:
    """The flexible model learns the ties that the data show, but two kinds may escape it."""
    needs, table = model.needs, model.table
    if needs is None:
        return
    compared, split = model.choice.compared if model.choice else (), next(iter(needs.splits), None)
    for relation in (r for r in asked.relations if r.response in needs.responses):
        within = {asked.subgroups, relation.within} - {split, needs.subgroups}
        for name in within.intersection(table.columns):
            yield _lost_subgroups(str(name))
        for term in formulas.each(formulas.beyond(relation.terms, compared)):
            names = set(formulas.variables(term)) - {split}
            is_plain = isinstance(term, tuple) or formulas.categorical_variables(term)
            is_by_arm = formulas.within_levels(term, split) != term and len(names) == 1
            if names & set(table.incomplete) and not is_plain and not is_by_arm:
                yield advised(
                    "term_not_kept",
                    f"The analysis has the term {term}, which the flexible imputation model can "
                    "only approximate. If it is strong, the estimate is biased.",
                    "Put that term in the formula of miate.regress, or in the outcome_formula of "
                    'miate.estimate, and leave imputation="auto".',
                )


def _lost_subgroups(name: str) -> Doubt:
    return advised(
        "subgroups_not_kept",
        f"The analysis has subgroups by {name!r}, and the imputation model does not. That "
        "may weaken their differences.",
        f"Declare the model with by={name!r}, and fit again.",
    )


def _lacking(
    table: Table, chain: Mapping[str, Conditional], response: str, terms: Terms, within: list[str]
) -> Iterator[str]:
    terms = formulas.restrict(terms, table.columns)
    within = [name for name in within if name in table.columns and name != response]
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
