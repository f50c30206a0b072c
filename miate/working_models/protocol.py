"""What an analysis may ask of any fitted working model."""

from typing import Protocol

import numpy as np


class WorkingFit(Protocol):
    """A model at its `coefficients`, which are (column,), or (predictor, column) if it has several.

    Rows of data are on the last axis of every array.
    """

    @property
    def coefficients(self) -> np.ndarray: ...

    @property
    def eta(self) -> np.ndarray:
        """The linear predictor."""

    @property
    def score(self) -> np.ndarray:
        """The weighted log-likelihood's derivative in each entry of `eta`."""

    @property
    def inverse_hessian(self) -> np.ndarray:
        """Of the negated log-likelihood, in the flattened coefficients."""

    def influence(self, gradient: np.ndarray, /) -> np.ndarray:
        """(..., row): what each row adds, through the coefficients, to sums with these gradients.

        `gradient` is (..., *coefficients.shape). The result includes the row's weight, and does not
        depend on the weights' scale: leaving a row out lowers a sum by about that much.
        """
