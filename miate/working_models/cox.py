"""A weighted Cox model, with the influence of its coefficients and of its baseline hazard."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miate.working_models.newton import CONVERGED, PENALTY, newton, positive_inverse
from miate.working_models.risk_sets import Exits, totals_before

# A fit with a start is to one of many imputed tables, which differ by far more than this.
_CONVERGED_FROM_START = 1e-5
_SAFE_MOVE = 0.5
_LARGEST_PREDICTOR, _TINY = 100.0, 1e-300


def relative_hazard(eta: np.ndarray) -> np.ndarray:
    return np.exp(eta.clip(-_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))


@dataclass(frozen=True, eq=False)
class CoxFit:
    """A `WorkingFit`. `design` is (column, row), with no intercept."""

    exits: Exits
    design: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray
    eta: np.ndarray
    what: str

    @cached_property
    def _relative(self) -> np.ndarray:
        return relative_hazard(self.eta)

    @cached_property
    def _at_risk(self) -> np.ndarray:
        return self.exits.at_risk(self.weights * self._relative) + _TINY

    @cached_property
    def _exit_weights(self) -> np.ndarray:
        return self.exits.shared(self.weights[self.exits.rows])

    @cached_property
    def _hazards(self) -> np.ndarray:
        return self._exit_weights / self._at_risk

    @cached_property
    def _expected(self) -> np.ndarray:
        return self._relative * self.exits.accrued(self._hazards)

    @cached_property
    def _means(self) -> np.ndarray:
        """(column, exit): the design's mean in each risk set."""
        return self.exits.at_risk(self.design * (self.weights * self._relative)) / self._at_risk

    @cached_property
    def residuals(self) -> np.ndarray:
        residuals = -self._expected - PENALTY * self.eta
        residuals[self.exits.rows] += 1
        return residuals

    @property
    def score(self) -> np.ndarray:
        return self.weights * self.residuals

    @cached_property
    def log_likelihood(self) -> float:
        rows, eta = self.exits.rows, self.eta
        partial = self.weights[rows] @ eta[rows] - self._exit_weights @ np.log(self._at_risk)
        return float(partial - PENALTY / 2 * (self.weights @ eta**2))

    @cached_property
    def inverse_hessian(self) -> np.ndarray:
        if not len(self.design):
            return np.zeros((0, 0))
        rooted = self.design * np.sqrt(self.weights * (self._expected + PENALTY))
        means = self._means * np.sqrt(self._exit_weights)
        return positive_inverse(rooted @ rooted.T - means @ means.T, self.what)

    @cached_property
    def jumps(self) -> np.ndarray:
        """The baseline hazard at each of `exits.times`."""
        return self.exits.by_time(self._hazards) if len(self.exits) else np.zeros(0)

    def hazard_before(self, times: np.ndarray) -> np.ndarray:
        return totals_before(self.jumps)[self.exits.times.searchsorted(times)]

    def influence(self, gradient: np.ndarray, *, by_jump: np.ndarray | None = None) -> np.ndarray:
        """The sums may rest on the baseline hazard too: `by_jump` is their gradient in `jumps`."""
        return self.per_weight(gradient, by_jump) * self.weights

    def per_weight(self, gradient: np.ndarray, by_jump: np.ndarray | None = None) -> np.ndarray:
        """`influence` for a unit of each row's weight, for weights that were themselves fitted."""
        exits = self.exits
        if not len(exits):
            return np.zeros((*gradient.shape[:-1], len(self.weights)))
        if by_jump is None:
            by_jump = np.zeros((*gradient.shape[:-1], len(exits.times)))
        by_exit = by_jump.take(exits.group, axis=-1)
        gradient = gradient - (by_exit * self._hazards) @ self._means.T
        direction = gradient @ self.inverse_hessian
        worth = by_exit / self._at_risk - direction @ self._means
        result = direction @ self.design * self.residuals
        result -= self._relative * exits.accrued(worth * self._hazards)
        result[..., exits.rows] += exits.shared(worth)
        return result


def fit_cox(
    exits: Exits,
    design: np.ndarray,
    weights: np.ndarray,
    what: str,
    start: np.ndarray | None = None,
) -> CoxFit:
    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> CoxFit:
        return CoxFit(exits, design, weights, coefficients, eta, what)

    first = np.zeros(len(design)) if start is None else start
    if not (len(design) and len(exits)):
        return model_at(first, first @ design)

    def height(eta: np.ndarray) -> float:
        return model_at(first, eta).log_likelihood

    tolerance = weights.mean() * (CONVERGED if start is None else _CONVERGED_FROM_START)
    return newton(design, first, model_at, height, _SAFE_MOVE, what, tolerance)[0]
