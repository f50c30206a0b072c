"""The population over which an effect is averaged, as weights on the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from miate.estimators.glm import log_probability

# The population's density is the sample's times (1 - e) ** first * e ** second.
POWERS = {"ATE": (0, 0), "ATT": (0, 1), "ATC": (1, 0), "ATO": (1, 1)}
# The width, in log odds, of the edge of a trimmed population. A sharp edge has no derivative, and
# so no influence value could carry the variance from estimating where it lies.
TRIM_EDGE = 0.25


@dataclass(frozen=True)
class Estimand:
    name: str
    trim: tuple[float, float] | None = None

    @property
    def tilted(self) -> bool:
        """Whether the propensity score decides how much each row counts."""
        return self.name == "ATO" or self.trim is not None

    def members(self, treated: np.ndarray) -> np.ndarray:
        """1 for the rows that the population is drawn from, before any tilt, else 0."""
        if self.name in ("ATT", "ATC"):
            return (treated == (self.name == "ATT")).astype(float)
        return np.ones(len(treated))

    def reweights(self, arm: int) -> bool:
        """Whether this arm has to stand in for rows of the other."""
        return (self.name, arm) not in (("ATT", 1), ("ATC", 0))


class Population:
    """Row weights given the propensity model's linear predictor; a slope is a derivative in it.

    `target` and `inverse_probability` include the sampling `weights`, so every sum over them does.
    """

    def __init__(
        self,
        estimand: Estimand,
        treated: np.ndarray,
        weights: np.ndarray,
        link: str,
        eta: np.ndarray,
    ) -> None:
        self.estimand, self._treated, self.weights = estimand, treated, weights
        log_treated, slope_treated = log_probability(link, eta)
        log_control, slope_control = log_probability(link, -eta)
        self.log_chance = (log_control, log_treated)
        self.chance_slope = (-slope_control, slope_treated)

    @cached_property
    def propensity(self) -> np.ndarray:
        return np.exp(self.log_chance[1])

    @cached_property
    def tilt(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of a row's weight that comes from trimming or overlap, and its slope."""
        (log_control, log_treated), (slope_control, slope_treated) = (
            self.log_chance,
            self.chance_slope,
        )
        if self.estimand.name == "ATO":
            tilt = np.exp(log_control + log_treated)
            return tilt, tilt * (slope_control + slope_treated)
        if self.estimand.trim is None:
            return np.ones(len(log_treated)), np.zeros(len(log_treated))
        low, high = special.logit(self.estimand.trim)
        log_odds = log_treated - log_control
        above, below = (log_odds - low) / TRIM_EDGE, (high - log_odds) / TRIM_EDGE
        rising, falling = special.ndtr(above), special.ndtr(below)
        slope = np.exp(-0.5 * above**2) * falling - rising * np.exp(-0.5 * below**2)
        slope *= (slope_treated - slope_control) / (TRIM_EDGE * np.sqrt(2 * np.pi))
        return rising * falling, slope

    @cached_property
    def target(self) -> tuple[np.ndarray, np.ndarray]:
        """How much each row counts in the population, and its slope."""
        members = self.estimand.members(self._treated) * self.weights
        return members * self.tilt[0], members * self.tilt[1]

    def size(self, rows: np.ndarray) -> float:
        """What `rows` count as before the arms are reweighted, in equally weighted rows."""
        weights = self.weights[rows]
        return float(self.tilt[0][rows] @ weights * weights.sum() / (weights @ weights))

    @cached_property
    def inverse_probability(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights that make each arm stand for the population, and their slope."""
        control, treated = POWERS[self.estimand.name]
        control_power, treated_power = control - ~self._treated, treated - self._treated
        logarithm = control_power * self.log_chance[0] + treated_power * self.log_chance[1]
        weight = self.weights * np.exp(np.minimum(logarithm, 100.0))
        slope = weight * (
            control_power * self.chance_slope[0] + treated_power * self.chance_slope[1]
        )
        if self.estimand.trim is None:
            return weight, slope
        tilt, tilt_slope = self.tilt
        return weight * tilt, slope * tilt + weight * tilt_slope
