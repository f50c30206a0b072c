"""The arms of one imputed data set, with the weights that make them alike."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from miate.analyses.effects.causal import AIPW, IPW
from miate.analyses.effects.contrasted import formulas
from miate.analyses.effects.population import Population
from miate.data.roles import Terms
from miate.diagnostics.check import NotApplicable
from miate.errors import require_count
from miate.imputation.fitted import FittedModel
from miate.questions.answer import Answer
from miate.questions.question import Question
from miate.seams.completed import Values
from miate.seams.sampling_design import effective_count
from miate.working_models.multinomial_fit import MULTINOMIAL

#: Regression has no weights of its own; these show how far it has to extrapolate.
PROPENSITY_WEIGHTS = "propensity weights"


def causal_question(answer: Answer) -> Question:
    if answer.question is None:
        raise NotApplicable("This result does not hold its estimators. Run analyze on its fit.")
    if answer.question.analysis.effects is None:
        raise NotApplicable("No causal estimator was used, so there are no arms to compare.")
    return answer.question


def imputed_sets(fit: FittedModel, m: int) -> Iterator[Values]:
    require_count("m", m)
    return fit.tables(m if fit.model.table.incomplete else 1)


def arm_labels(question: Question) -> list[str]:
    """Each arm in the user's words, the reference first."""
    analysis = question.analysis
    column = analysis.table[analysis.require_effects().setting.treatment]
    return [f"{column.name} = {column.show(code)}" for code in column.distinct]


def where(subgroup: object) -> str:
    return f" where {subgroup}" if subgroup else ""


def without_empty_subgroup(table: pd.DataFrame) -> pd.DataFrame:
    return table if (table["subgroup"] != "").any() else table.drop(columns="subgroup")


class ComparedArms:
    def __init__(self, question: Question, imputed: Values) -> None:
        self.analysis = analysis = question.analysis
        completed = analysis.completed(question.encoded(imputed))
        self.values, self.sampling = completed.values, completed.weights
        setting = analysis.require_effects().setting
        self.arm, self.names = np.asarray(completed.arm), setting.arms.names
        self.estimand = setting.estimand
        self.subgroups = {"": np.arange(len(self.arm))}
        if (by := analysis.subgroups) is not None:
            self.subgroups = dict(
                zip(by.labels, by.split(self.values[by.column.name]), strict=True)
            )

    @cached_property
    def population(self) -> Population:
        chances = self.analysis.propensity(self.values).clip(1e-15, 1 - 1e-15)
        if chances.ndim == 1:
            link, log_odds = "logit", special.logit(chances)
        else:
            link, log_odds = MULTINOMIAL, np.log(chances[1:] / chances[0])
        return Population(self.estimand, self.arm, self.sampling, link, log_odds)

    @cached_property
    def weights(self) -> dict[str, np.ndarray]:
        """By estimator, with one entry for those that share theirs, as IPW and AIPW do."""
        weights, roles = self.analysis.weights(self.values), self.analysis.require_effects().roles
        same: dict[tuple[str, Terms], list[str]] = {}
        for name in weights:
            spec = self.analysis.specs[name]
            key = ("", formulas(spec, roles)[1]) if isinstance(spec, IPW | AIPW) else (name, ())
            same.setdefault(key, []).append(name)
        merged = {", ".join(names): weights[names[0]] for names in same.values()}
        return merged or {PROPENSITY_WEIGHTS: self.population.inverse_probability[0]}

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[self.arm[rows] == arm] for arm in range(len(self.names))]


def moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and its variance with the usual n - 1."""
    mean = weights @ x / weights.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        unbiased = 1 / np.float64(1 - 1 / effective_count(weights))
        return mean, weights @ (x - mean) ** 2 / weights.sum() * unbiased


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
