"""The arms of one imputed data set, with the weights that make them alike."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from miate.analyses.describing import moments
from miate.analyses.effects.arm_sample import ArmSample
from miate.analyses.effects.effect import Effect
from miate.analyses.effects.population import Population
from miate.analyses.plan import Plan
from miate.seams.estimates import Values
from miate.seams.sampling_design import effective_count
from miate.working_models.multinomial_fit import MULTINOMIAL

#: Regression has no weights of its own; these show how far it has to extrapolate.
PROPENSITY_WEIGHTS = "propensity weights"


def weightings(effect: Effect) -> dict[str, list[str]]:
    """The labels of the estimators that have each set of weights, by the name of that set."""
    same: dict[object, list[str]] = {}
    for label, method in effect.methods_by_label.items():
        if method._weighting is not None:
            is_shared = method._weighting == "propensity"
            same.setdefault(effect.designs[label].propensity if is_shared else label, []).append(
                label
            )
    return {", ".join(labels): labels for labels in same.values()}


def where(subgroup: object) -> str:
    return f" where {subgroup}" if subgroup else ""


def without_empty_subgroup(table: pd.DataFrame) -> pd.DataFrame:
    return table if (table["subgroup"] != "").any() else table.drop(columns="subgroup")


class ComparedArms:
    def __init__(self, plan: Plan, effect: Effect, imputed: Values) -> None:
        self.effect, self.names, self.estimand = effect, effect.arms.names, effect.estimand
        self._samples: Sequence[ArmSample] = plan.samples(imputed)[effect]
        self.values, self.sampling = self._samples[0].values, plan.table.row_weights
        self.arm = self.values[effect.roles.treatment].astype(np.intp)
        self.subgroups = {s.subgroup: np.arange(len(self.arm))[s.rows] for s in self._samples}

    @cached_property
    def population(self) -> Population:
        """Under the question's own propensity formula."""
        design = self.effect.usual_designs.propensity
        chances = np.empty((len(self.names), len(self.arm)))
        for sample in self._samples:
            chances[:, sample.rows] = sample.propensity(design, strict=False).population.chances
        chances = chances.clip(1e-15, 1 - 1e-15)
        if len(chances) == 2:
            link, log_odds = "logit", special.logit(chances[1])
        else:
            link, log_odds = MULTINOMIAL, np.log(chances[1:] / chances[0])
        return Population(self.estimand, self.arm, self.sampling, link, log_odds)

    @cached_property
    def shrunken_chances(self) -> np.ndarray:
        """(arm, row): the propensity scores, less the spread that fitting to noise gives them.

        The log odds shrink by van Houwelingen and le Cessie's factor, 1 - df / likelihood ratio.
        """
        logarithms, design = (
            np.array(self.population.log_chance),
            self.effect.usual_designs.propensity,
        )
        fitted = (len(self.names) - 1) * len(design.names)
        for rows in self.subgroups.values():
            arm, weights = self.arm[rows], self.sampling[rows]
            even = np.log(np.bincount(arm, weights) / weights.sum())[:, None]
            gain = np.average(logarithms[arm, rows] - even[arm, 0], weights=weights)
            kept = 1 - fitted / max(2 * effective_count(weights) * gain, fitted, 1e-9)
            logarithms[:, rows] = even + kept * (logarithms[:, rows] - even)
        return special.softmax(logarithms, axis=0)

    @cached_property
    def weights(self) -> dict[str, np.ndarray]:
        """Each row's weight within its own arm, for each of `weightings`."""
        found = {name: np.empty(len(self.arm)) for name in weightings(self.effect)}
        for name, (label, *_) in weightings(self.effect).items():
            method, designs = self.effect.methods_by_label[label], self.effect.designs[label]
            for sample in self._samples:
                found[name][sample.rows] = method._weights(sample, designs)
        return found or {PROPENSITY_WEIGHTS: self.population.inverse_probability[0]}

    @cached_property
    def covariates(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The names and values of the confounders' design columns, then of reference levels."""
        design = self.effect.usual_designs.covariates
        references = design.reference_levels(self.values)
        columns = np.column_stack([design.matrix(self.values)[:, 1:], *references.values()])
        return (*design.names, *references), columns

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[self.arm[rows] == arm] for arm in range(len(self.names))]


def standardised_differences(
    x: np.ndarray,
    arms: Sequence[np.ndarray],
    sampling: np.ndarray,
    adjusted: Mapping[str, np.ndarray],
    of_shares: bool = False,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """For each column of `x`: before adjustment, and under each of the `adjusted` weights.

    With two arms it is treated less control; with more, the largest between any two. The unit is
    the root of the arms' mean variance before adjustment, which `of_shares` takes as p(1 - p).
    """
    means, variances = map(
        np.array, zip(*(moments(x[rows], sampling[rows]) for rows in arms), strict=True)
    )
    unit = np.sqrt(np.mean(means * (1 - means) if of_shares else variances, axis=0).clip(0))
    unit[~(unit > 0) | (np.ptp(x[np.concatenate(arms)], axis=0) == 0)] = np.nan

    def difference(weights: np.ndarray) -> np.ndarray:
        means = np.array([weights[rows] @ x[rows] / weights[rows].sum() for rows in arms])
        return (means[1] - means[0] if len(arms) == 2 else np.ptp(means, axis=0)) / unit

    return difference(sampling), {name: difference(w) for name, w in adjusted.items()}
