"""A weighted Cox model, with the influence of its coefficients and of its baseline hazard."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from miate.working_models.glm import newton_failure, positive_inverse
from miate.working_models.risk_sets import Exits, totals_before

# As in glm.py: a level with no event gets a hazard near 1e-8 of the others', and a unique fit.
_PENALTY, _MOST_STEPS, _LARGEST_MOVE = 1e-9, 100, 5.0
# The squared length, in standard errors, of a step that is not worth taking. A fit with a start is
# to one of many imputed tables, which differ by far more.
_CONVERGED, _CONVERGED_FROM_START = 1e-12, 1e-5
_LARGEST_PREDICTOR, _TINY = 100.0, 1e-300


def relative_hazard(eta: np.ndarray) -> np.ndarray:
    return np.exp(eta.clip(-_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))


@dataclass(frozen=True, eq=False)
class CoxFit:
    """The model at these `coefficients`. `design` is (column, row), with no intercept."""

    exits: Exits
    design: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray
    what: str

    @cached_property
    def eta(self) -> np.ndarray:
        return self.coefficients @ self.design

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
        residuals = -self._expected - _PENALTY * self.eta
        residuals[self.exits.rows] += 1
        return residuals

    @cached_property
    def log_likelihood(self) -> float:
        rows, eta = self.exits.rows, self.eta
        partial = self.weights[rows] @ eta[rows] - self._exit_weights @ np.log(self._at_risk)
        return float(partial - _PENALTY / 2 * (self.weights @ eta**2))

    @cached_property
    def inverse_hessian(self) -> np.ndarray:
        if not len(self.design):
            return np.zeros((0, 0))
        rooted = self.design * np.sqrt(self.weights * (self._expected + _PENALTY))
        means = self._means * np.sqrt(self._exit_weights)
        return positive_inverse(rooted @ rooted.T - means @ means.T, self.what)

    @cached_property
    def jumps(self) -> np.ndarray:
        """The baseline hazard at each of `exits.times`."""
        return self.exits.by_time(self._hazards) if len(self.exits) else np.zeros(0)

    def hazard_before(self, times: np.ndarray) -> np.ndarray:
        return totals_before(self.jumps)[self.exits.times.searchsorted(times)]

    def influence(self, by_coefficient: np.ndarray, by_jump: np.ndarray) -> np.ndarray:
        """(sum, row): what a unit of each row's weight adds to sums with these gradients."""
        exits = self.exits
        if not len(exits):
            return np.zeros((len(by_jump), len(self.weights)))
        by_exit = by_jump.take(exits.group, axis=1)
        gradient = by_coefficient - (by_exit * self._hazards) @ self._means.T
        direction = gradient @ self.inverse_hessian
        worth = by_exit / self._at_risk - direction @ self._means
        result = direction @ self.design * self.residuals
        result -= self._relative * exits.accrued(worth * self._hazards)
        result[:, exits.rows] += exits.shared(worth)
        return result


def fit_cox(
    exits: Exits,
    design: np.ndarray,
    weights: np.ndarray,
    what: str,
    start: np.ndarray | None = None,
) -> CoxFit:
    fit = CoxFit(exits, design, weights, np.zeros(len(design)) if start is None else start, what)
    if not (len(design) and len(exits)):
        return fit
    tolerance = weights.mean() * (_CONVERGED if start is None else _CONVERGED_FROM_START)
    for _ in range(_MOST_STEPS):
        gradient = design @ (weights * fit.residuals)
        step = fit.inverse_hessian @ gradient
        if step @ gradient < tolerance:
            return fit
        step *= min(1.0, _LARGEST_MOVE / np.abs(step @ design).max())
        floor = fit.log_likelihood - 1e-12 * (abs(fit.log_likelihood) + weights.sum())
        for _ in range(30):
            trial = CoxFit(exits, design, weights, fit.coefficients + step, what)
            if trial.log_likelihood >= floor:
                break
            step /= 2
        fit = trial
    raise newton_failure(what)
