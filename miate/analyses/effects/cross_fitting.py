"""Learners in place of an effect's two regressions.

A row's prediction is then a fixed function of its values. The doubly robust estimators are
insensitive to that function's errors, so fitting it adds nothing to their influence values.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from miate.analyses.effects.population import Population
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.seams.needs import Terms
from miate.support.guest import ONE_AT_A_TIME
from miate.support.seeds import stream
from miate.working_models.learners import CrossFit, Examples
from miate.working_models.multinomial_fit import MULTINOMIAL

#: A learner may say that an arm is impossible. For an arm with under half the rows, this is less.
LEAST_CHANCE = 0.01


class Learnt(Design):
    """The columns that a learner is given. A rehearsal fits the usual regression to them."""

    def __init__(self, terms: Terms, table: Table, learner: Any, folds: int) -> None:
        super().__init__(terms, table)
        self.learner, self.folds, self._arguments = learner, folds, (terms, table, learner, folds)
        self.key = terms, learner if isinstance(learner, str) else id(learner), folds
        gaps = [table[name].missing for name in self.variables]
        if not gaps:
            raise MiateError("learner= has no confounder to learn from. Leave it out.")
        self.has_gap = np.any(gaps, axis=0)
        if (units := table.design.occupied if table.design else len(table)) < folds:
            kind = "clusters, each of which stays whole" if units < len(table) else "rows"
            raise MiateError(f"folds={folds} is more than the {units} {kind}. Use fewer folds.")


class LearntMean(NamedTuple):
    """Stands for a `Prediction`."""

    mean: np.ndarray

    def influence(self, weight: np.ndarray) -> float:
        return 0.0


def split(table: Table, treatment: str, count: int, seed: int) -> np.ndarray:
    """Each row's fold. Clusters stay whole, and every fold has its share of each arm."""
    units = table.design.cluster if table.design else np.arange(len(table))
    unit = np.unique(units, return_inverse=True)[1]
    arm = np.bincount(unit, table[treatment].filled) / np.bincount(unit)
    order = np.lexsort([stream(seed, "folds").random(len(arm)), arm])
    return (np.argsort(order) % count)[unit]


def _predicted(
    sample: Any, design: Learnt, arm: int | None, classes: int, response: Callable[[Any], Any]
) -> np.ndarray:
    """(output, row). With `arm`, from learners that were trained in that arm alone."""
    roles, n = sample.roles, len(sample.table)

    def examples(other: Any) -> Examples:
        y, weights, used = np.zeros(n), np.ones(n), np.zeros(n, bool)
        y[other.rows], weights[other.rows] = response(other), other.weights
        used[other.rows] = True if arm is None else other.arm == arm
        return Examples(design.matrix(other.values)[:, 1:], y, weights, used)

    def learn(others: Sequence[Any], seed: int) -> CrossFit:
        what = repr(roles.treatment)
        if arm is not None:
            what = f"{roles.outcome!r} in the {sample.arms.spoken[arm]} arm"
        folds = split(sample.table, roles.treatment, design.folds, seed)
        own_seed = int(stream(seed, "learners").integers(2**31))
        tables = list(map(examples, others))
        return CrossFit(design.learner, tables, folds, classes, own_seed, what + sample.where)

    with ONE_AT_A_TIME:  # The user's learner need not be safe on threads.
        fit = sample.learnt((design.key, arm), design.folds, learn)
        return fit(design.matrix(sample.values)[:, 1:], design.has_gap)[:, sample.rows]


def learnt_mean(sample: Any, design: Learnt, arm: int, is_binary: bool) -> LearntMean:
    return LearntMean(_predicted(sample, design, arm, 2 * is_binary, lambda s: s.outcome)[-1])


def learnt_population(sample: Any, design: Learnt) -> Population:
    chances = _predicted(sample, design, None, len(sample.arms), lambda s: s.arm)
    least = LEAST_CHANCE * np.minimum(1, 2 * sample.in_arm.mean(axis=1, keepdims=True))
    logarithms = np.log(np.maximum(chances, least))
    odds = logarithms[1:] - logarithms[0]
    link, eta = (MULTINOMIAL, odds) if sample.arms.are_many else ("logit", odds[0])
    return Population(sample.estimand, sample.arm, sample.weights, link, eta)


def correct_target(population: Population, in_arm: np.ndarray) -> None:
    """Where the score says who counts, make the population insensitive to its errors too."""
    (target, slope), surprise = population.target, in_arm / population.chances
    population.target = target + (slope * (surprise[1:] - surprise[0])).sum(axis=0), slope
