"""From the relations of any number of models to those of one chain: one a response, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from miate.data.strata import stratum_codes
from miate.errors import MiateError
from miate.formulas import algebra as formulas
from miate.reading.entries import listing
from miate.seams.needs import Needs, Relation

# Strata that are more, or smaller on average, are matched sets and get no terms of their own.
_MOST_STRATA, _FEWEST_ROWS = 20, 10


def arranged(needs: Needs, frame: pd.DataFrame) -> Needs:
    """`needs` with every response a column that has one relation, after those that it reads."""
    relations = [part for relation in needs.relations for part in of_columns(relation)]
    merged = _merged([_with_strata(relation, frame) for relation in relations])
    return replace(needs, relations=tuple(_in_order(merged)))


def matched(needs: Needs) -> Relation | None:
    """Of arranged needs, the relation whose strata are matched sets, if there is one."""
    found = [r for r in needs.relations if _has_sets(r)]
    _require_one_matching(found)
    return found[0] if found else None


def _has_sets(relation: Relation) -> bool:
    return not set(relation.strata) <= set(formulas.variables(relation.terms))


def _require_one_matching(relations: Sequence[Relation]) -> None:
    if len(kinds := {frozenset(r.strata) for r in relations if _has_sets(r)}) > 1:
        raise MiateError(
            f"Models with different matched sets, by {listing(sorted(frozenset().union(*kinds)))}, "
            "cannot share one imputation. Fit them in separate calls."
        )


def of_columns(relation: Relation) -> list[Relation]:
    """A computed response is imputed through its sources, of which its terms may hold some."""
    if not relation.sources:
        return [relation]
    read = formulas.variables(relation.terms)
    names = [name for name in relation.sources if name not in read] or relation.sources[:1]
    return [replace(relation, response=name, sources=(), family=None, link=None) for name in names]


def _with_strata(relation: Relation, frame: pd.DataFrame) -> Relation:
    if not relation.strata:
        return relation
    count = stratum_codes(frame, relation.strata).max(initial=0) + 1
    if count > min(_MOST_STRATA, len(frame) / _FEWEST_ROWS):
        return relation
    crossed = " * ".join(f"C({formulas.describe((name,))})" for name in relation.strata)
    return replace(relation, terms=formulas.join(relation.terms, crossed))


def _merged(relations: Sequence[Relation]) -> Iterator[Relation]:
    groups: dict[str, list[Relation]] = {}
    # A hazard also serves the models of its time or its status alone.
    for relation in sorted(relations, key=lambda relation: relation.status is None):
        held = {name: key for key, group in groups.items() for name in group[0].columns}
        if relation.status and len(new := set(relation.columns) - set(held)) == 1:
            # Its other half has a model already, given which this half is an ordinary response.
            other = groups[held[(set(relation.columns) - new).pop()]][0]
            terms = formulas.join(relation.terms, other.columns)
            relation = Relation(new.pop(), terms, strata=relation.strata)
        groups.setdefault(held.get(relation.response, relation.response), []).append(relation)
    for first, *others in groups.values():
        _require_one_matching(every := [first, *others])
        agree = all((r.family, r.link) == (first.family, first.link) for r in others)
        yield replace(
            first if agree else replace(first, family=None, link=None),
            terms=formulas.join(*(r.terms for r in every)),
            implied=formulas.join(*(r.implied for r in every)),
            strata=max(every, key=lambda r: (_has_sets(r), len(r.strata))).strata,
        )


def _in_order(relations: Iterator[Relation]) -> Iterator[Relation]:
    """Otherwise as given, with hazards last. Of responses that read each other, the first leads."""
    left = sorted(relations, key=lambda relation: relation.status is not None)

    def is_ready(relation: Relation) -> bool:
        read = {*formulas.variables(relation.terms), relation.within}
        return not any(read.intersection(r.columns) for r in left if r is not relation)

    while left:
        left.remove(relation := next(filter(is_ready, left), left[0]))
        yield relation
