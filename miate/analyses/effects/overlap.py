"""Find poor overlap and collinearity, and word them with the variable to blame."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from miate.analyses.effects.arms import Arms
from miate.analyses.effects.population import Estimand, Population
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.support.doubts import Doubt, Gravity, headed
from miate.working_models.glm import GLMFit
from miate.working_models.orthonormal import Basis

# A row with less chance than this of being in the other arm has no counterpart there.
_NO_CHANCE = np.log(1e-6)
# With more of the population than this lacking a counterpart, there is no estimate.
_TOLERATED_SHARE = 0.05
#: With this few, a sandwich standard error is already about a tenth too small.
ROWS_PER_COEFFICIENT = 5
# Rows with no stand-in, over the root of the summed squared weights: about the standard errors by
# which leaving them out moves a weighted mean. Past this, simulated coverage is under 93%.
_MOST_UNREPRESENTED = 0.5
# With this share of the population 20 times less likely than average to be in some arm, a few rows
# that most samples lack decide a weighted mean. No sample can show how much they vary.
_MOST_UNLIKELY, _UNLIKELY = 0.1, 1 / 20


def remedy(estimand: Estimand) -> str:
    if estimand.name == "ATO":
        return "Put that variable in the propensity model, or merge its rare levels."
    trim = "a larger trim=" if estimand.trim else "trim=0.1"
    return f'Use {trim} or estimand="ATO" to keep to the rows where the arms overlap.'


def collinear_doubts(basis: Basis, design: Design, columns: np.ndarray, where: str) -> list[Doubt]:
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
    text = (
        f"{'; '.join(found)}{where}. The working models leave out what is redundant, which does "
        "not change the effect. Remove it to silence this."
    )
    return [headed("collinear_columns", text, Gravity.NOTICE)]


def overfit_doubts(fit: GLMFit, model: str, outcome: np.ndarray, rows: str) -> list[Doubt]:
    """Report an outcome model whose residuals are too small to show the noise."""
    size, n = fit.design.shape
    if model == "logistic" and np.ptp(outcome) and np.array_equal(fit.eta > 0, outcome):
        cause = f"predict the outcome perfectly in all {n} {rows}"
    elif size > 1 and n < ROWS_PER_COEFFICIENT * size:
        cause = f"rest on only {n} {rows}"
    else:
        return []
    text = (
        f"its {size} coefficients {cause}, so the intervals that use it are too short. Give it "
        'fewer terms, fit one model to all arms, or use "ipw".'
    )
    return [headed("overfitted_outcome_model", text)]


def unseen_doubts(
    design: Design,
    columns: np.ndarray,
    among: str,
    rows: np.ndarray,
    target: np.ndarray,
    estimand: Estimand,
) -> list[Doubt]:
    """Report `rows` whose outcome in an arm the outcome model has no data to predict."""
    share, names = target @ rows / target.sum(), [design.names[j] for j in columns]
    if share < 1e-6:
        return []
    shown = ", ".join(map(repr, names[:5])) + f" and {len(names) - 5} more" * (len(names) > 5)
    doubt = headed(
        "no_overlap",
        f"{shown} cannot be told from the other terms among the {among}, so the outcome model has "
        f"no data for {_rows(rows)} ({share:.1%} of the population). {remedy(estimand)}",
        columns=tuple(name for j in columns for name in design.sources[j]),
        rows=int(rows.sum()),
    )
    if share > _TOLERATED_SHARE:
        raise MiateError(doubt.text)
    return [doubt]


def weight_shares(weight: np.ndarray, size: float) -> tuple[float, float] | None:
    """If an arm's weights are extreme: the largest one's share, and how many rows they count as."""
    total = weight.sum()
    largest, effective = weight.max() / total, total**2 / (weight @ weight)
    if effective > 0.2 * size and largest < max(0.05, 10 / size):
        return None
    return largest, effective


class Overlap:
    """What a fitted propensity model says of the arms: `doubts`, and a `refusal` if it is fatal."""

    def __init__(
        self,
        population: Population,
        arm: np.ndarray,
        arms: Arms,
        design: Design,
        contributions: Callable[[int], np.ndarray],
        where: str,
        steadier: str,
    ) -> None:
        """`contributions` gives each design column's centred part of an arm's log odds."""
        self._population, self._arm, self._names = population, arm, arms.spoken
        self._design, self._contributions, self._where = design, contributions, where
        self._advice = remedy(population.estimand) + steadier
        self.doubts: list[Doubt] = []
        self.refusal = self._no_common_ground() or self._trimmed_away() or self._separation()
        if self.refusal:
            self.doubts.append(self.refusal)
        elif population.estimand.name != "ATO":
            extreme = next(filter(None, map(self._extreme_weights, range(len(arms)))), [])
            self.doubts += extreme and (self._failed_weights() or extreme)

    def weighting_doubts(self, estimator: str, is_augmented: bool) -> list[Doubt]:
        """Report rows so unlike an arm that weighting may well have no row of it to stand for them.

        The weights then look harmless, so the scores of all rows have to tell.
        """
        population = self._population
        if population.estimand.name == "ATO":
            return []
        if (failed := self._failed_weights()) or self.doubts or is_augmented:
            return [doubt for doubt in failed if doubt not in self.doubts]
        for arm in filter(population.estimand.reweights, range(len(self._names))):
            ordered = np.sort(chance := population.chances[arm])
            # Among these rows, less than one is expected in the arm.
            rows = chance < ordered[ordered[:-1].cumsum().searchsorted(1.0)]
            weight = population.inverse_probability[0] * (self._arm == arm)
            alone = population.target[0] @ rows
            if alone > _MOST_UNREPRESENTED * np.sqrt(weight @ weight):
                text = (
                    f"{alone / population.target[0].sum():.1%} of the population"
                    f"{self._where} can expect less than one {self._names[arm]} row to stand for "
                    f"it, chiefly because of {self._blame(rows, arm)}. {estimator} may then be "
                    f"biased, and its interval too short. {self._advice}"
                )
                return [headed("poor_overlap", text, sign_of="poor overlap")]
        return []

    def _failed_weights(self) -> list[Doubt]:
        population, arms = self._population, range(len(self._names))
        target, usual = population.target[0], np.bincount(self._arm, population.weights)
        rare = population.chances < _UNLIKELY * usual[:, None] / usual.sum()
        rare[[not population.estimand.reweights(arm) for arm in arms]] = False
        if (share := target @ rare.any(axis=0) / target.sum()) <= _MOST_UNLIKELY:
            return []
        arm = int(np.argmax(rare @ target))
        text = (
            f"{share:.0%} of the population{self._where} would almost never be in some arm, "
            f"chiefly because of {self._blame(rare[arm], arm)}. A few rows then decide an estimate "
            "that uses inverse-probability weights, augmented or not, and neither it nor its "
            "interval can be trusted. Other estimators extrapolate. Look for wrong values there, "
            'and use estimand="ATO": the effect where the arms overlap, whose interval holds.'
        )
        return [headed("failed_weights", text, sign_of="poor overlap")]

    def _blame(self, rows: np.ndarray, arm: int) -> str:
        return " and ".join(map(repr, self._blamed(rows, arm))) or "the arm's size"

    def _blamed(self, rows: np.ndarray, arm: int) -> tuple[str, ...]:
        """The variables that do most to push these rows' chance of `arm` away from the average."""
        parts = self._contributions(arm)[:, rows]
        pushes = parts @ np.sign(parts.sum(axis=0))
        total: dict[str, float] = defaultdict(float)
        for sources, push in zip(self._design.sources, pushes, strict=True):
            for source in sources:
                total[source] += push
        largest = max(total.values(), default=0.0)
        blamed = sorted(total, key=total.__getitem__, reverse=True)[:3]
        return tuple(name for name in blamed if total[name] >= largest / 2)

    def _no_common_ground(self) -> Doubt | None:
        population, weights = self._population, self._population.weights
        for arm in population.scored_arms:
            score, inside = population.chances[arm], self._arm == arm
            share = weights @ inside / len(score)
            apart = score.compress(inside).min() > score.compress(~inside).max()
            if apart or weights @ (score * (1 - score)) / len(score) < 0.01 * share * (1 - share):
                what = "the treatment" if len(self._names) == 2 else f"the {self._names[arm]} arm"
                return headed(
                    "separation",
                    f"{what} is predicted perfectly{self._where}, chiefly by "
                    f"{self._blame(np.ones_like(inside), arm)}. The arms do not overlap at all, so "
                    'not even trim= or estimand="ATO" leaves rows to compare. Leave that variable '
                    "out if it is not a confounder, or use fewer terms.",
                )
        return None

    def _trimmed_away(self) -> Doubt | None:
        population = self._population
        if not population.estimand.trim:
            return None
        (low, high), score = population.estimand.trim, population.propensity
        for arm, name in enumerate(self._names):
            if population.tilt[0] @ (self._arm == arm) < 2:
                return headed(
                    "no_overlap",
                    f"fewer than two {name} rows{self._where} have a propensity score "
                    f"from {low:g} to {high:g}{' for every arm' * (score.ndim > 1)}; the scores "
                    f"run from {score.min():.2g} to {score.max():.2g}. Widen trim=, or use "
                    'estimand="ATO".',
                )
        return None

    def _separation(self) -> Doubt | None:
        population = self._population
        if min(chance.min() for chance in population.log_chance) > _NO_CHANCE:
            return None
        target = population.target[0]
        lacking = [
            (chance < _NO_CHANCE) & (self._arm != arm) & (target > 1e-3)
            for arm, chance in enumerate(population.log_chance)
        ]
        if not (alone := np.any(lacking, axis=0)).any():
            return None
        share, arm = target @ alone / target.sum(), int(np.argmax(np.dot(lacking, target)))
        cause, other = "predicts the treatment perfectly", "other"
        if len(self._names) > 2:
            cause, other = "rules out an arm", self._names[arm]
        doubt = headed(
            "separation",
            f"{self._blame(alone, arm)} {cause} for {_rows(alone)}{self._where} "
            f"({share:.1%} of the population), with no counterpart in the {other} arm. "
            f"{remedy(population.estimand)}",
            columns=self._blamed(alone, arm),
            rows=int(alone.sum()),
        )
        if share > _TOLERATED_SHARE:
            return doubt
        self.doubts.append(doubt)
        return None

    def _extreme_weights(self, arm: int) -> list[Doubt]:
        population, in_arm = self._population, self._arm == arm
        weight = population.inverse_probability[0] * in_arm
        if not (found := weight_shares(weight, population.size(in_arm.nonzero()[0]))):
            return []
        rows = population.tilt[0] @ in_arm
        text = (
            f"one row has {found[0]:.0%} of the {self._names[arm]} arm's "
            f"inverse-probability weight{self._where}, and its {rows:.0f} rows count as "
            f"{found[1]:.0f}, chiefly because of {self._blame(weight > weight.max() / 2, arm)}. "
            f"Intervals may be too short. {self._advice}"
        )
        return [headed("extreme_weights", text, sign_of="poor overlap")]


def _rows(rows: np.ndarray) -> str:
    return "1 row" if rows.sum() == 1 else f"{rows.sum()} rows"
