"""How alike a question's weights make the arms: the numbers behind overlap and balance."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
from scipy import special

from miate.analyses.effects.checks.compared_arms import (
    ComparedArms,
    standardised_differences,
    weightings,
)
from miate.analyses.effects.effect import Effect
from miate.analyses.plan import Plan
from miate.formulas import algebra as formulas
from miate.seams.estimates import Values
from miate.seams.sampling_design import SamplingDesign, effective_count
from miate.support.threads import single_threaded_blas

LEAST_CHANCE, _MOST_UNSUPPORTED, _LEAST_EFFECTIVE = 0.025, 0.05, 0.2
#: The standardised difference that may remain, and the one that an outcome model can correct.
MOST_DIFFERENCE, MOST_CORRECTED = 0.1, 0.25
#: How often a randomised trial may pass the limit in any of its differences.
_BY_CHANCE = 0.05
EDGES = np.linspace(0, 1, 41)


@dataclass(frozen=True, eq=False)
class Comparability:
    """Averages over imputed data sets."""

    sizes: pd.DataFrame
    differences: pd.DataFrame
    #: (arm, bin): the rows by their propensity score.
    histograms: np.ndarray

    @classmethod
    def of(cls, plan: Plan, sets: Iterable[Values]) -> "Comparability":
        sizes, differences, histograms = list[tuple](), list[tuple](), []
        effect = plan.part(Effect)
        assert effect is not None
        with single_threaded_blas():
            for imputed in sets:
                arms = ComparedArms(plan, effect, imputed)
                sizes += _sizes(arms)
                differences += _differences(arms)
                histograms.append(_histograms(arms))
        numbers = ["rows", "effective_rows", "largest_share", "unmatched_share", "needed"]
        return cls(
            averaged(sizes, ["subgroup", "weights", "arm"], numbers),
            averaged(differences, ["subgroup", "term", "weights"], ["before", "after", "limit"]),
            np.mean(histograms, axis=0),
        )

    def too_few(self, slack: float = 1) -> pd.Series:
        return slack * self.sizes["effective_rows"] < _LEAST_EFFECTIVE * self.sizes["needed"]

    def unsupported(self, slack: float = 1) -> pd.Series:
        return self.sizes["unmatched_share"] > slack * _MOST_UNSUPPORTED

    def unbalanced(self, slack: float = 1) -> pd.Series:
        return self.differences["after"].abs() > slack * self.differences["limit"]

    def passes(self, slack: float = 1) -> bool:
        """Whether both checks do, with every limit loosened by the factor `slack`."""
        return not any(
            test(slack).any() for test in (self.too_few, self.unsupported, self.unbalanced)
        )


def averaged(rows: list[tuple], keys: list[str], numbers: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=keys + numbers).astype(dict.fromkeys(numbers, float))
    return table.groupby(keys, sort=False, as_index=False).mean()


def unlikely(arms: ComparedArms, arm: int) -> np.ndarray:
    """The rows for which `arm` has to stand in, and which are next to never in it."""
    # Overlap weights are bounded, so such rows do them no harm.
    matters = arms.estimand.reweights(arm) and arms.estimand.name != "ATO"
    return matters & (arms.shrunken_chances[arm] < LEAST_CHANCE)


def _sizes(arms: ComparedArms) -> Iterator[tuple]:
    population, estimand = arms.population, arms.estimand
    for subgroup, rows in arms.subgroups.items():
        target, members = population.target[0][rows], arms.split(rows)
        sizes = [
            population.size(own) if estimand.trim else effective_count(arms.sampling[own])
            for own in members
        ]
        # A large pool of controls loses nothing by counting as no more than those it stands for.
        most = min(sizes) if estimand.name == "ATO" else np.inf
        most = most if estimand.arm is None else sizes[estimand.arm]
        for name, weights in arms.weights.items():
            for arm, size in enumerate(sizes):
                own = weights[members[arm]]
                lacking = target @ unlikely(arms, arm)[rows] / target.sum()
                figures = size, effective_count(own), own.max() / own.sum(), lacking
                yield subgroup, name, arms.names[arm], *figures, min(size, most)


def _differences(arms: ComparedArms) -> Iterator[tuple]:
    terms, x = arms.covariates
    count = len(terms) * len(arms.subgroups) * comb(len(arms.names), 2)
    allowed = {name: _allowed(arms.effect, name, count) for name in arms.weights}
    design = arms.effect.table.design
    clustered = np.zeros(len(terms)) if design is None else design.between_share(x.T)
    for subgroup, rows in arms.subgroups.items():
        members = arms.split(rows)
        before, after = standardised_differences(x, members, arms.sampling, arms.weights)
        limits = {
            name: np.maximum(
                least, errors * _trial_error(arms.weights[name], members, design, clustered)
            )
            for name, (least, errors) in allowed.items()
        }
        for j in np.flatnonzero(np.isfinite(before)):
            for name, limit in limits.items():
                yield subgroup, terms[j], name, before[j], after[name][j], limit[j]


def _allowed(effect: Effect, weights: str, count: int) -> tuple[float, float]:
    """In one of `count` differences: standard deviations, and standard errors of a trial."""
    roles, methods = effect.roles, effect.methods_by_label
    errors = -special.ndtri(_BY_CHANCE / (2 * max(count, 1)))
    for label in weightings(effect).get(weights, methods):
        own = methods[label]._adjustment(roles).outcome
        modelled = formulas.within_levels(own, roles.treatment)
        if formulas.parse(formulas.beyond(roles.confounders, modelled)):
            # What pairing by the confounders leaves is a bias, and no interval allows for it.
            return MOST_DIFFERENCE, 1.0 if "covariates" in methods[label]._rests_on else errors
    return MOST_CORRECTED, errors


def _trial_error(
    weights: np.ndarray,
    arms: list[np.ndarray],
    design: SamplingDesign | None,
    clustered: np.ndarray,
) -> np.ndarray:
    """Each standardised difference's standard error in a randomised trial with these weights.

    `clustered` is the share of each column's variance that lies between clusters.
    """
    shares = np.zeros((len(arms), len(weights)))
    for own, rows in zip(shares, arms, strict=True):
        own[rows] = weights[rows] / weights[rows].sum()
    variances = []
    for first, second in combinations(shares, 2):
        by_row = first - second
        by_cluster = by_row if design is None else design.cluster_sums(by_row)
        variances.append(
            (1 - clustered) * (by_row @ by_row) + clustered * (by_cluster @ by_cluster)
        )
    return np.sqrt(np.max(variances, axis=0))


def _histograms(arms: ComparedArms) -> list[np.ndarray]:
    """By the chance of treatment; with three or more arms, by the least chance of any arm."""
    chances = arms.population.chances
    score = chances[1] if len(chances) == 2 else chances.min(axis=0) * len(chances)
    by_arm = arms.split(np.arange(len(score)))
    return [np.histogram(score[rows], EDGES, weights=arms.sampling[rows])[0] for rows in by_arm]
