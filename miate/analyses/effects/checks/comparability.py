"""How alike a question's weights make the arms: the numbers behind overlap and balance."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from miate.analyses.effects.checks.compared_arms import (
    ComparedArms,
    standardised_differences,
    weightings,
)
from miate.analyses.effects.effect import Effect
from miate.analyses.plan import Plan
from miate.formulas import algebra as formulas
from miate.seams.estimates import Values
from miate.seams.sampling_design import effective_count
from miate.support.threads import single_threaded_blas

LEAST_CHANCE, _MOST_UNSUPPORTED, _LEAST_EFFECTIVE = 0.025, 0.05, 0.2
#: The standardised difference that may remain, and the one that an outcome model can correct.
MOST_DIFFERENCE, MOST_CORRECTED = 0.1, 0.25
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
            _averaged(sizes, ["subgroup", "weights", "arm"], numbers),
            _averaged(differences, ["subgroup", "term", "weights"], ["before", "after", "limit"]),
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


def _averaged(rows: list[tuple], keys: list[str], numbers: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=keys + numbers).astype(dict.fromkeys(numbers, float))
    return table.groupby(keys, sort=False, as_index=False).mean()


def unlikely(arms: ComparedArms, arm: int) -> np.ndarray:
    """The rows for which `arm` has to stand in, and which are next to never in it."""
    # Overlap weights are bounded, so such rows do them no harm.
    matters = arms.estimand.reweights(arm) and arms.estimand.name != "ATO"
    return matters & (arms.population.log_chance[arm] < np.log(LEAST_CHANCE))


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
    limits = {name: _limit(arms.effect, name) for name in arms.weights}
    for subgroup, rows in arms.subgroups.items():
        before, after = standardised_differences(x, arms.split(rows), arms.sampling, arms.weights)
        for j in np.flatnonzero(np.isfinite(before)):
            for name, limit in limits.items():
                yield subgroup, terms[j], name, before[j], after[name][j], limit


def _limit(effect: Effect, weights: str) -> float:
    """The looser one, if each estimator with these weights has an outcome model of every term."""
    roles, methods = effect.roles, effect.methods_by_label
    for label in weightings(effect).get(weights, methods):
        own = methods[label]._adjustment(roles).outcome
        modelled = formulas.within_levels(own, roles.treatment)
        if formulas.parse(formulas.beyond(roles.confounders, modelled)):
            return MOST_DIFFERENCE
    return MOST_CORRECTED


def _histograms(arms: ComparedArms) -> list[np.ndarray]:
    """By the chance of treatment; with three or more arms, by the least chance of any arm."""
    chances = arms.population.chances
    score = chances[1] if len(chances) == 2 else chances.min(axis=0) * len(chances)
    by_arm = arms.split(np.arange(len(score)))
    return [np.histogram(score[rows], EDGES, weights=arms.sampling[rows])[0] for rows in by_arm]
