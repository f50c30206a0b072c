"""The terms that a flexible conditional always has, and those that the data may call for."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from miate.imputation.declaring.flexible_chain import BEND, CURVE, LINE, Part, Product, product
from miate.imputation.density.flexible_factors import Features, FlexibleDesign, multiplied
from miate.seams.needs import Needs, Relation

#: Kinds of term that are always there. Those of a kind share a typical size.
KEY, LINES, BY_LEVEL, SHAPES, DECLARED = "key", "lines", "by level", "shapes", "declared"
# With more predictors than this, each difference between levels has to show in the data.
_MOST_BY_LEVEL = 16
_FEWEST, _FEWEST_FOR_SPREAD = 10, 30
_NEARLY_FIXED = 0.1
_LENIENT, _STRICT = 0.25, 2.5
_TRIED_SIZES = np.array([0.03, 0.1, 0.3])


class Term(NamedTuple):
    product: Product
    of_spread: bool = False


class Tie(NamedTuple):
    """The columns that meet in a curve or an interaction of a relation."""

    relation: Relation
    columns: frozenset[str]


class Candidates:
    def __init__(
        self, column: str, design: FlexibleDesign, needs: Needs, ties: Collection[Tie]
    ) -> None:
        self._column, self._design, self._needs, self._ties = column, design, needs, ties
        self._lines, self._curves, self._bends = (
            [part for name in design.scores if design.width((part := Part(name, form),))]
            for form in (LINE, CURVE, BEND)
        )
        left = [name for relation in needs.main for name in relation.columns]
        self._split, self._response, self._group = map(
            self._parts_of, (needs.splits, left, [needs.subgroups])
        )

    def _parts_of(self, names: Iterable[str | None]) -> list[Part]:
        return [Part(name) for name in names if name is not None and name in self._design.scores]

    @property
    def least_evidence(self) -> float:
        """The log Bayes factor that a term needs. What a response's model lacks biases the
        estimate directly. In a covariate's, a weak term adds more noise than it removes bias."""
        return _LENIENT if self._column in self._needs.responses else _STRICT

    def standing(self, has_spread: bool) -> dict[Term, str]:
        """The terms through which the relations reach the imputations, with the kind of each."""
        split, response, group = self._split, self._response, self._group
        kinds = dict.fromkeys(_crossed([Part(name) for name in self._design.scores]), LINES)
        few = self._lines if len(self._lines) <= _MOST_BY_LEVEL else response
        for by in (split, group):
            kinds |= dict.fromkeys([*_crossed(by, few), *_crossed(by, split)], BY_LEVEL)
        kinds |= dict.fromkeys(_crossed(split, group, response), BY_LEVEL)
        curved = [part for part in self._curves if part.column in self._needs.responses]
        declared = list(self._of_the_analysis())
        for timed in (relation for relation in self._needs.main if relation.status):
            # White and Royston's predictors: the status, and in each stratum or level of a split a
            # curve in time for the cumulative hazard.
            both, strata = self._parts_of(timed.columns), self._parts_of(timed.strata)
            bent = [part for part in self._bends if part.column == timed.response]
            declared += [*_crossed(both, both), *_crossed(split + strata, bent)]
            declared += _crossed(strata, [Part(timed.response)])
        kinds |= dict.fromkeys(_crossed(curved), SHAPES)
        kinds |= {term: DECLARED for term in declared if kinds.get(term, SHAPES) == SHAPES}
        kinds |= dict.fromkeys(_crossed(split + response), KEY)
        # The estimate leans on this product, and a small arm's few observed rows would swing it.
        kinds |= dict.fromkeys(_crossed(split, response), DECLARED)
        terms = {Term(term): kind for term, kind in kinds.items()}
        if has_spread:
            terms |= {Term(term, True): SHAPES for term in _crossed(split + response)}
        return terms

    def _of_the_analysis(self) -> Iterator[Product]:
        for relation, tie in self._ties:
            for response in relation.columns:
                others = (tie | {response}) - {self._column}
                if len(others) == len(tie) and others <= self._design.scores.keys():
                    parts = [Part(name, CURVE if len(tie) == 1 else LINE) for name in others]
                    if self._design.width(term := product(*parts)):
                        yield term
                        yield from _crossed(self._split, parts) if len(parts) == 1 else ()

    def optional(self, has_spread: bool) -> Iterator[list[Term]]:
        """Families of terms. The larger a family, the more evidence each of its terms needs."""
        split, response, lines, bends = self._split, self._response, self._lines, self._bends
        others = [part for part in lines if part not in split + response]
        bent = [part for part in bends if part.column in self._needs.responses]
        of_mean = [_crossed(self._curves), _crossed(split, lines), _crossed(split, bends)]
        of_mean += [_crossed(response, others), _crossed(response, bends), _crossed(bent, others)]
        of_mean += [_crossed(split, response, others)]
        of_mean += [[product(*pair) for pair in combinations(others, 2)]]
        of_spread = [_crossed(lines), _crossed(bends), _crossed(split, lines)]
        of_spread += [_crossed(response, others)]
        yield from ([Term(term) for term in family] for family in of_mean)
        yield from ([Term(term, True) for term in family] for family in of_spread if has_spread)


def _crossed(*choices: Sequence[Part]) -> list[Product]:
    """Each product of one part from every list, with no column twice."""
    products: list[Product] = [()]
    for parts in choices:
        products = [
            product(*term, part)
            for term in products
            for part in parts
            if all(part.column != other.column for other in term)
        ]
    return list(dict.fromkeys(products))


def has_the_rows(term: Term, features: Features) -> bool:
    """Whether a product, or a term of the spread, rests on enough rows.

    In a handful of rows the mean could fit exactly, and the spread would then fall to zero.
    """
    if len(term.product) == 1 and not term.of_spread:
        return True
    squares = multiplied(term.product, features) ** 2
    rows = squares.sum(axis=1) ** 2 / np.maximum((squares**2).sum(axis=1), 1e-300)
    return bool(rows.min() >= _FEWEST_FOR_SPREAD if term.of_spread else rows.max() >= _FEWEST)


def is_nearly_fixed_by(column: np.ndarray, predictor: np.ndarray) -> bool:
    """Whether rows that share a predictor's value nearly always share the column's too, as two
    facts about a region do. A free spread would fall to zero wherever the mean fits such a heap.
    """
    _, group, sizes = np.unique(predictor, return_inverse=True, return_counts=True)
    heaped = sizes[group] >= _FEWEST
    if heaped.mean() < 0.5:
        return False
    _, value, counts = np.unique(column[heaped], return_inverse=True, return_counts=True)
    cells, shared = np.unique(group[heaped] * len(counts) + value, return_counts=True)
    # The chance that two rows differ, in one group and in any: Goodman and Kruskal's tau.
    within = 1 - (shared**2 / sizes[cells // len(counts)]).sum() / counts.sum()
    return bool(within < _NEARLY_FIXED * (1 - ((counts / counts.sum()) ** 2).sum()))


def evidence(term: Product, features: Features, slopes: np.ndarray) -> tuple[float, float]:
    """The log Bayes factor for a term by its score test, and the size of prior that gives it.

    `slopes` are each row's derivatives of the log-likelihood, (predictor, row).
    """
    x = multiplied(term, features)
    score, information = (x @ slopes.T).ravel(), (x**2 @ slopes.T**2).ravel()
    shrunk = 1 + _TRIED_SIZES[:, None] ** 2 * information
    factors = (score**2 * _TRIED_SIZES[:, None] ** 2 / shrunk - np.log(shrunk)).sum(axis=1) / 2
    return float(factors.max()), float(_TRIED_SIZES[factors.argmax()])
