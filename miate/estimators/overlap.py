"""Find poor overlap and collinearity, and word them with the variable to blame."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from miate.errors import MiateError
from miate.estimators.glm import GLMFit
from miate.estimators.orthonormal import Basis
from miate.estimators.population import Estimand, Population
from miate.formulas.design_matrix import Design

ARMS = ("control", "treated")
# A row with less chance than this of being in the other arm has no counterpart there.
_NO_CHANCE = np.log(1e-6)
# With more of the population than this lacking a counterpart, there is no estimate.
_TOLERATED_SHARE = 0.05
# With this few, a sandwich standard error is already about a tenth too small.
_ROWS_PER_COEFFICIENT = 5
# Rows with no stand-in, over the root of the summed squared weights: about the standard errors by
# which leaving them out moves a weighted mean. Past this, simulated coverage is under 93%.
_MOST_UNREPRESENTED = 0.5


def remedy(estimand: Estimand) -> str:
    if estimand.name == "ATO":
        return "Put that variable in the propensity model, merge its rare levels, or leave it out."
    trim = "a larger trim=" if estimand.trim else "trim=0.1"
    return f'Use {trim} or estimand="ATO" to keep to the rows where the arms overlap.'


def collinear_notes(basis: Basis, design: Design, columns: np.ndarray, where: str) -> list[str]:
    """Say which of the redundant `columns` repeat others. A subgroup's constants are expected."""
    names = ("Intercept", *design.names)
    found = []
    for column in columns:
        partners = ", ".join(repr(names[j]) for j in basis.partners(column))
        if partners:
            found.append(f"{names[column]!r} is a linear function of {partners}")
        elif not where:
            found.append(f"{names[column]!r} is constant")
    if not found:
        return []
    return [
        f"Collinear columns: {'; '.join(found)}{where}. The working models leave out what is "
        "redundant, which does not change the effect. Remove it to silence this."
    ]


def overfit_notes(fit: GLMFit, model: str, outcome: np.ndarray, rows: str) -> list[str]:
    """Report an outcome model whose residuals are too small to show the noise."""
    size, n = fit.design.shape
    if model == "logistic" and np.ptp(outcome) and np.array_equal(fit.eta > 0, outcome):
        cause = f"predict the outcome perfectly in all {n} {rows}"
    elif size > 1 and n < _ROWS_PER_COEFFICIENT * size:
        cause = f"rest on only {n} {rows}"
    else:
        return []
    return [
        f"Overfitted outcome model: its {size} coefficients {cause}, so the intervals that use it "
        'are too short. Give it fewer terms, fit one model to both arms, or use "ipw".'
    ]


def unseen_notes(
    names: list[str], arm: int, rows: np.ndarray, target: np.ndarray, estimand: Estimand, where: str
) -> list[str]:
    """Report `rows` whose outcome under `arm` the outcome model has no data to predict."""
    share = target @ rows / target.sum()
    if share < 1e-6:
        return []
    message = (
        f"No overlap: {', '.join(map(repr, names))} cannot be told from the other terms among the "
        f"{ARMS[arm]} rows{where}, so the outcome model has no data for {_rows(rows)} "
        f"({share:.1%} of the population). {remedy(estimand)}"
    )
    if share > _TOLERATED_SHARE:
        raise MiateError(message)
    return [message]


class Overlap:
    """What a fitted propensity model says of the arms: `notes`, and a `refusal` if it is fatal."""

    def __init__(
        self,
        population: Population,
        treated: np.ndarray,
        design: Design,
        contributions: Callable[[], np.ndarray],
        where: str,
    ) -> None:
        """`contributions` gives each design column's centred part of the linear predictor."""
        self._population, self._treated = population, treated
        self._design, self._contributions, self._where = design, contributions, where
        self.notes: list[str] = []
        self.refusal = self._no_common_ground() or self._separation()
        if self.refusal:
            self.notes.append(self.refusal)
        elif population.estimand.name != "ATO":
            self.notes += self._extreme_weights(0) or self._extreme_weights(1)

    def weighting_notes(self) -> list[str]:
        """Report rows so unlike an arm that weighting may well have no row of it to stand for them.

        The weights then look harmless, so the scores of all rows have to tell.
        """
        population = self._population
        if self.notes or population.estimand.name == "ATO":
            return []
        for arm in filter(population.estimand.reweights, (0, 1)):
            chance = population.propensity if arm else 1 - population.propensity
            ordered = np.sort(chance)
            # Among these rows, less than one is expected in the arm.
            rows = chance < ordered[ordered[:-1].cumsum().searchsorted(1.0)]
            weight = population.inverse_probability[0] * (self._treated == arm)
            alone = population.target[0] @ rows
            if alone > _MOST_UNREPRESENTED * np.sqrt(weight @ weight):
                return [
                    f"Poor overlap: {alone / population.target[0].sum():.1%} of the population"
                    f"{self._where} can expect less than one {ARMS[arm]} row to stand for it, "
                    f"chiefly because of {self._blame(rows)}. IPW may then be biased, and its "
                    f"interval too short. {remedy(population.estimand)}"
                ]
        return []

    def _blame(self, rows: np.ndarray) -> str:
        """The variable that does most to push these rows' scores away from the average."""
        parts = self._contributions()[:, rows]
        pushes = parts @ np.sign(parts.sum(axis=0))
        total: dict[str, float] = defaultdict(float)
        for sources, push in zip(self._design.sources, pushes, strict=True):
            for source in sources:
                total[source] += push
        largest = max(total.values(), default=0.0)
        blamed = sorted(total, key=total.__getitem__, reverse=True)[:3]
        return " and ".join(repr(n) for n in blamed if total[n] >= largest / 2) or "the arm's size"

    def _no_common_ground(self) -> str | None:
        population, treated = self._population, self._treated
        score, weights = population.propensity, population.weights
        share = weights @ treated / len(score)
        apart = score.compress(treated).min() > score.compress(~treated).max()
        if apart or weights @ (score * (1 - score)) / len(score) < 0.01 * share * (1 - share):
            return (
                f"Separation: the treatment is predicted perfectly{self._where}, chiefly by "
                f"{self._blame(np.ones_like(treated))}. The arms do not overlap at all, so not "
                'even trim= or estimand="ATO" leaves rows to compare. Leave that variable out if '
                "it is not a confounder, or use fewer terms."
            )
        if population.estimand.trim:
            for arm, name in enumerate(ARMS):
                if population.tilt[0] @ (treated == arm) < 2:
                    low, high = population.estimand.trim
                    return (
                        f"No overlap: fewer than two {name} rows{self._where} have a propensity "
                        f"score from {low:g} to {high:g}; the scores run from {score.min():.2g} "
                        f'to {score.max():.2g}. Widen trim=, or use estimand="ATO".'
                    )
        return None

    def _separation(self) -> str | None:
        population = self._population
        if min(chance.min() for chance in population.log_chance) > _NO_CHANCE:
            return None
        target = population.target[0]
        alone = (np.where(self._treated, *population.log_chance) < _NO_CHANCE) & (target > 1e-3)
        if not alone.any():
            return None
        share = target @ alone / target.sum()
        message = (
            f"Separation: {self._blame(alone)} predicts the treatment perfectly for "
            f"{_rows(alone)}{self._where} ({share:.1%} of the population), with no counterpart in "
            f"the other arm. {remedy(population.estimand)}"
        )
        if share > _TOLERATED_SHARE:
            return message
        self.notes.append(message)
        return None

    def _extreme_weights(self, arm: int) -> list[str]:
        population, in_arm = self._population, self._treated == arm
        weight = population.inverse_probability[0] * in_arm
        size, total, largest = population.size(in_arm.nonzero()[0]), weight.sum(), weight.max()
        effective = total**2 / (weight @ weight)
        if effective > 0.2 * size and largest < total * max(0.05, 10 / size):
            return []
        rows = population.tilt[0] @ in_arm
        return [
            f"Extreme weights: one row has {largest / total:.0%} of the {ARMS[arm]} arm's "
            f"inverse-probability weight{self._where}, and its {rows:.0f} rows count as "
            f"{effective:.0f}, chiefly because of {self._blame(weight > largest / 2)}. Intervals "
            f"may be too short. {remedy(population.estimand)}"
        ]


def _rows(rows: np.ndarray) -> str:
    return "1 row" if rows.sum() == 1 else f"{rows.sum()} rows"
