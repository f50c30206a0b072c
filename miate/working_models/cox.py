"""A weighted Cox model, with the influence of its coefficients and of its baseline hazard."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miate.working_models.newton import CONVERGED, PENALTY, Likelihood, newton, positive_inverse
from miate.working_models.risk_sets import Exits, totals_before

# A fit with a start is to one of many imputed tables, which differ by far more than this.
_CONVERGED_FROM_START = 1e-5
_SAFE_MOVE = 0.5
LARGEST_PREDICTOR, _TINY = 100.0, 1e-300


def relative_hazard(eta: np.ndarray) -> np.ndarray:
    return np.exp(eta.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR))


@dataclass(frozen=True, eq=False)
class CoxFit:
    """A `WorkingFit`. `design` is (column, row), with no intercept."""

    exits: Exits
    design: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray
    eta: np.ndarray
    what: str
    exact: bool = False

    @property
    def _penalty(self) -> float:
        return 0.0 if self.exact else PENALTY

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
        residuals = -self._expected - self._penalty * self.eta
        residuals[self.exits.rows] += 1
        return residuals

    @property
    def score(self) -> np.ndarray:
        return self.weights * self.residuals

    @cached_property
    def log_likelihood(self) -> float:
        rows, eta = self.exits.rows, self.eta
        partial = self.weights[rows] @ eta[rows] - self._exit_weights @ np.log(self._at_risk)
        return float(partial - self._penalty / 2 * (self.weights @ eta**2))

    @cached_property
    def inverse_hessian(self) -> np.ndarray:
        if not len(self.design):
            return np.zeros((0, 0))
        rooted = self.design * np.sqrt(self.weights * (self._expected + self._penalty))
        means = self._means * np.sqrt(self._exit_weights)
        return positive_inverse(rooted @ rooted.T - means @ means.T, self.what, self.exact)

    def information(self, factor: np.ndarray) -> np.ndarray:
        """The sum of the design's covariances in the risk sets, each times its exit's `factor`."""
        by_row = self.weights * self._relative * self.exits.accrued(factor * self._hazards)
        by_exit = factor * self._exit_weights
        return (self.design * by_row) @ self.design.T - (self._means * by_exit) @ self._means.T

    def score_residuals(self, factor: np.ndarray) -> np.ndarray:
        """(column, row): each row's weighted score, with each exit counted `factor` times."""
        exits, hazards = self.exits, factor * self._hazards
        result = exits.accrued(hazards * self._means) - self.design * exits.accrued(hazards)
        result *= self._relative
        result[:, exits.rows] += factor * self.schoenfeld()
        return result * self.weights

    def schoenfeld(self) -> np.ndarray:
        """(column, exit): how the row that leaves differs from its risk set."""
        return self.design.take(self.exits.rows, axis=1) - self.exits.shared(self._means)

    def leverage(self) -> np.ndarray:
        """Each row's part in the risk sets' information. They add up to the number of columns."""
        exits, means, inverse = self.exits, self._means, self.inverse_hessian
        away = self.design * exits.accrued(self._hazards) - 2 * exits.accrued(self._hazards * means)
        squares = np.einsum("ji,ji->i", inverse @ self.design, away)
        squares += exits.accrued(self._hazards * np.einsum("ji,ji->i", inverse @ means, means))
        return self.weights * self._relative * squares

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


def cox_likelihood(
    exits: Exits, design: np.ndarray, weights: np.ndarray, what: str, exact: bool = False
) -> Likelihood[CoxFit]:
    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> CoxFit:
        return CoxFit(exits, design, weights, coefficients, eta, what, exact)

    def height(eta: np.ndarray) -> float:
        return model_at(np.empty(0), eta).log_likelihood

    return Likelihood(design, model_at, height, _SAFE_MOVE)


def fit_cox(
    exits: Exits,
    design: np.ndarray,
    weights: np.ndarray,
    what: str,
    start: np.ndarray | None = None,
) -> CoxFit:
    likelihood = cox_likelihood(exits, design, weights, what)
    first = np.zeros(len(design)) if start is None else start
    if not (len(design) and len(exits)):
        return likelihood.model_at(first, first @ design)
    tolerance = weights.mean() * (CONVERGED if start is None else _CONVERGED_FROM_START)
    return newton(likelihood, first, what, tolerance)[0]
