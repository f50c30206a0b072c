"""The population over which an effect is averaged, as weights on the rows."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from miate.analyses.analysis import Analysis
from miate.analyses.effects.arms import Arms
from miate.data.table import Table
from miate.data.treatment import arm_position
from miate.errors import MiateError, require_choice
from miate.working_models.glm import log_probabilities
from miate.working_models.multinomial_fit import MULTINOMIAL, log_chances

ESTIMANDS = {
    "ATE": "",
    "ATT": " among the treated",
    "ATC": " among the controls",
    "ATO": " where the arms overlap (overlap weights)",
}
# The width, in log odds, of the edge of a trimmed population. A sharp edge has no derivative, and
# so no influence value could carry the variance from estimating where it lies.
TRIM_EDGE = 0.25

# A value for each row, and its slope.
Sloped = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Estimand:
    name: str
    trim: tuple[float, float] | None = None
    #: The arm whose rows are the population of an ATT.
    treated: int = 1

    @property
    def tilted(self) -> bool:
        """Whether the propensity score decides how much each row counts."""
        return self.name == "ATO" or self.trim is not None

    @property
    def arm(self) -> int | None:
        """The arm that is the population, if one is."""
        return {"ATT": self.treated, "ATC": 0}.get(self.name)

    def members(self, arm: np.ndarray) -> np.ndarray:
        """1 for the rows that the population is drawn from, before any tilt, else 0."""
        return np.ones(len(arm)) if self.arm is None else (arm == self.arm).astype(float)

    def reweights(self, arm: int) -> bool:
        """Whether this arm has to stand in for rows of another."""
        return arm != self.arm

    def words(self, arms: Arms) -> str:
        """What follows "the effect"."""
        words = ESTIMANDS[self.name]
        if arms.are_many and self.arm is not None:
            words = f" among those in the {arms.levels[self.arm]} arm"
        if self.trim:
            words += ", smoothly trimmed to propensity scores from {:g} to {:g}".format(*self.trim)
        return words


def read_estimand(analysis: Analysis, table: Table) -> Estimand:
    assert analysis.roles is not None
    require_choice("estimand", name := analysis.estimand, ESTIMANDS)
    trim = None if analysis.trim is None else _read_trim(analysis.trim, name)
    treatment, link = table[analysis.roles.treatment], analysis.roles.link
    levels, treated = treatment.spelled, analysis.treated
    if len(levels) > 2 and link != "logit":
        raise MiateError(
            f"link={link!r} needs two arms. The {len(levels)} arms of {treatment.name!r} have a "
            "multinomial logistic propensity model. Leave link= out."
        )
    if len(levels) == 2 or name != "ATT":
        return Estimand(name, trim)
    if treated is None and table.encoding.treatment == treatment.name:
        treated = table.encoding.treated
    if treated is None:
        raise MiateError(
            f'With {len(levels)} arms, estimand="ATT" needs to be told whose effects are wanted, '
            f"as in treated={levels[1]!r} (--treated)."
        )
    return Estimand(name, trim, arm_position("treated", treated, treatment))


def _read_trim(trim: Any, estimand: str) -> tuple[float, float]:
    if estimand == "ATO":
        raise MiateError(
            'trim= has no use with estimand="ATO", whose weights already fade out the rows with '
            "extreme propensity scores. Use one or the other."
        )
    bounds: Any = (trim, 1 - float(trim)) if isinstance(trim, Real) else trim
    pair = isinstance(bounds, tuple | list) and [isinstance(b, Real) for b in bounds] == [True] * 2
    if not (pair and 0 <= bounds[0] < bounds[1] <= 1) or tuple(bounds) == (0, 1):
        raise MiateError(
            f"trim={trim!r} must be a number between 0 and 0.5, or the (low, high) range of "
            "propensity scores to keep, as in trim=0.1 or trim=(0.05, 0.9)."
        )
    return float(bounds[0]), float(bounds[1])


class Population:
    """Row weights given the propensity model's linear predictor; a slope is a derivative in it.

    With three or more arms, `link` is multinomial, and the predictor and each slope have a leading
    axis for the arms after the first. `target` and `inverse_probability` include the sampling
    `weights`, so every sum over them does.
    """

    def __init__(
        self, estimand: Estimand, arm: np.ndarray, weights: np.ndarray, link: str, eta: np.ndarray
    ) -> None:
        self.estimand, self._arm, self.weights = estimand, arm, weights
        if link == MULTINOMIAL:
            self.log_chance = tuple(logarithms := log_chances(eta))
            own = np.eye(len(logarithms))[:, 1:, None]
            self.chance_slope = tuple(own - np.exp(logarithms[1:]))
        else:
            self.log_chance, self.chance_slope = zip(*log_probabilities(link, eta), strict=True)

    @cached_property
    def chances(self) -> np.ndarray:
        """Each row's chance of each arm, with the arms along the first axis."""
        return np.exp(self.log_chance)

    @property
    def propensity(self) -> np.ndarray:
        """The chance of treatment; with three or more arms, `chances`."""
        return self.chances[1] if len(self.log_chance) == 2 else self.chances

    @property
    def scored_arms(self) -> range:
        """The arms whose chances need a look: of two, one says it all."""
        return range(len(self.log_chance) == 2, len(self.log_chance))

    @cached_property
    def own_chance(self) -> Sloped:
        """The logarithm of each row's chance of the arm that it is in."""
        value, slope = self.log_chance[0], self.chance_slope[0]
        for arm in range(1, len(self.log_chance)):
            rows = self._arm == arm
            value = np.where(rows, self.log_chance[arm], value)
            slope = np.where(rows, self.chance_slope[arm], slope)
        return value, slope

    @cached_property
    def _log_overlap(self) -> Sloped:
        """One over the summed inverse chances, which for two arms is their product."""
        value = -np.logaddexp.reduce(np.negative(self.log_chance))
        parts = zip(self.log_chance, self.chance_slope, strict=True)
        return value, np.sum([np.exp(value - own) * slope for own, slope in parts], axis=0)

    @cached_property
    def tilt(self) -> Sloped:
        """The part of a row's weight that comes from trimming or overlap, and its slope."""
        if self.estimand.name == "ATO":
            tilt = np.exp(self._log_overlap[0])
            return tilt, tilt * self._log_overlap[1]
        tilt, slope = np.ones(len(self.weights)), np.zeros(self.chance_slope[0].shape)
        for arm in self.scored_arms if self.estimand.trim else ():
            kept, kept_slope = self._within_trim(arm)
            tilt, slope = tilt * kept, slope * kept + tilt * kept_slope
        return tilt, slope

    def _within_trim(self, arm: int) -> Sloped:
        others = [k for k in range(len(self.log_chance)) if k != arm]
        log_rest = np.logaddexp.reduce([self.log_chance[k] for k in others])
        rest_slope = sum(
            np.exp(self.log_chance[k] - log_rest) * self.chance_slope[k] for k in others
        )
        low, high = special.logit(self.estimand.trim)
        log_odds = self.log_chance[arm] - log_rest
        above, below = (log_odds - low) / TRIM_EDGE, (high - log_odds) / TRIM_EDGE
        rising, falling = special.ndtr(above), special.ndtr(below)
        slope = np.exp(-0.5 * above**2) * falling - rising * np.exp(-0.5 * below**2)
        slope = slope * (self.chance_slope[arm] - rest_slope) / (TRIM_EDGE * np.sqrt(2 * np.pi))
        return rising * falling, slope

    @cached_property
    def target(self) -> Sloped:
        """How much each row counts in the population, and its slope."""
        members = self.estimand.members(self._arm) * self.weights
        return members * self.tilt[0], members * self.tilt[1]

    def size(self, rows: np.ndarray) -> float:
        """What `rows` count as before the arms are reweighted, in equally weighted rows."""
        weights = self.weights[rows]
        return float(self.tilt[0][rows] @ weights * weights.sum() / (weights @ weights))

    @cached_property
    def inverse_probability(self) -> Sloped:
        """The weights that make each arm stand for the population, and their slope."""
        wanted: tuple[np.ndarray | float, np.ndarray | float] = 0.0, 0.0
        if self.estimand.name == "ATO":
            wanted = self._log_overlap
        elif (arm := self.estimand.arm) is not None:
            wanted = self.log_chance[arm], self.chance_slope[arm]
        weight = self.weights * np.exp(np.minimum(wanted[0] - self.own_chance[0], 100.0))
        slope = weight * (wanted[1] - self.own_chance[1])
        if self.estimand.trim is None:
            return weight, slope
        tilt, tilt_slope = self.tilt
        return weight * tilt, slope * tilt + weight * tilt_slope
