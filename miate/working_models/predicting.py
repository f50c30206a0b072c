"""A GLM that is fitted to predict at other values, as one step in a longer calculation."""

from functools import cached_property

import numpy as np

from miate.working_models.glm import fit_glm, hat_values, mean_and_slope
from miate.working_models.orthonormal import Basis


class Predictor:
    """A linear, logistic or Poisson model. Matrices are (column, row), with the intercept first.

    A gradient is that of any sums in the coefficients. An influence is on the scale of those sums.
    """

    def __init__(
        self, family: str, basis: Basis, response: np.ndarray, weights: np.ndarray, what: str
    ) -> None:
        self.basis, self._family, self._response = basis, family, response
        self._counts = weights / weights.mean()
        self.fit = fit_glm(family, basis.coordinates, response, weights, what)
        self._coefficients = basis.original(self.fit.coefficients)
        self.mean, self.slope = mean_and_slope(family, self.fit.eta)

    def __call__(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The predictions, and their derivatives in the linear predictor."""
        return mean_and_slope(self._family, self._coefficients @ matrix)

    def gradient(self, slopes: np.ndarray, matrix: np.ndarray | None = None) -> np.ndarray:
        """Of a sum with these slopes in the linear predictor at `matrix`, or at the fitted rows."""
        return slopes @ self.fit.design.T if matrix is None else self.basis.total(matrix, slopes)

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """Which is also the derivative in the logarithm of each row's weight."""
        return self.fit.influence(gradient)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """The derivative in each row's response, for when that is another model's prediction."""
        unit = (self._response.mean() or 1.0) if self._family == "poisson" else 1.0
        return gradient @ self.fit.inverse_hessian @ self.fit.design * self._counts / unit

    def leverage(self) -> np.ndarray:
        return hat_values(self.fit.design, self._counts * self.slope)

    # As a normal model of its response.

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._counts * (self._response - self.mean) ** 2

    @cached_property
    def sigma(self) -> float:
        size, n = self.fit.design.shape
        return float(np.sqrt(self._squares.sum() / (n - size)))

    @property
    def residuals(self) -> np.ndarray:
        """In units of `sigma`."""
        return (self._response - self.mean) / self.sigma

    @cached_property
    def sigma_influence(self) -> np.ndarray:
        """On its logarithm."""
        return (self._squares / self._squares.mean() - self._counts) / (2 * len(self._counts))
