"""Jointly normal responses as regressions, each on the predictors and all earlier responses.

That is an unstructured covariance, with no constraint on its parameters. A *whitener* W holds the
regressions: for a person's vector u, the entries of W u are independent and standard normal.
"""

import numpy as np


class Equations:
    """A raw vector has the coefficients, then the logarithms of the residual deviations."""

    def __init__(self, groups: int, responses: int, entries: int) -> None:
        self.shape = groups, responses, entries
        self.own = np.eye(responses, entries, entries - responses)
        earlier = np.tri(responses, entries, entries - responses - 1, dtype=bool)
        self.free = np.broadcast_to(earlier, self.shape)
        self.coefficients = int(self.free.sum())
        self.size = self.coefficients + groups * responses

    def whitener(self, raw: np.ndarray) -> np.ndarray:
        """(draw, parameter) to (draw, group, response, entry)."""
        whitener = np.tile(self.own, (len(raw), self.shape[0], 1, 1))
        whitener[:, self.free] = -raw[:, : self.coefficients]
        return whitener * np.exp(-raw[:, self.coefficients :]).reshape(-1, *self.shape[:2], 1)

    def pulled(self, whitener: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Gradients in the entries of one whitener, as gradients in the raw vector."""
        precision = (whitener * self.own).sum(axis=-1, keepdims=True)
        in_logs = (gradient * whitener).sum(axis=-1).reshape(len(gradient), -1)
        return -np.hstack([(gradient * precision)[:, self.free], in_logs])


class Patterns:
    """For each person, the equations that are `counted` and the responses that are `unknown`.

    Matrices are found once for all who share these, and their `group`.
    """

    def __init__(self, group: np.ndarray, counted: np.ndarray, unknown: np.ndarray) -> None:
        self.group, self.counted, self.unknown = group, counted, unknown & counted
        keys = np.column_stack([group, counted, self.unknown])
        _, self.first, pattern = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.pattern, self._size = pattern.ravel(), counted.shape[1]

    def residuals(self, whitener: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """(draw, person, response), from vectors that are (draw, person, entry)."""
        by_group = vectors[:, None] @ whitener.mT
        return by_group[:, self.group, np.arange(len(self.group))] * self.counted

    def slopes(self, whitener: np.ndarray) -> np.ndarray:
        """(draw, pattern, response, response): of the counted residuals in the unknowns."""
        used = self.counted[self.first, :, None] & self.unknown[self.first, None]
        return whitener[:, self.group[self.first], :, -self._size :] * used

    def gain(self, whitener: np.ndarray) -> np.ndarray:
        """Least squares for the unknowns. Times its transpose, it is their covariance."""
        slopes = self.slopes(whitener)
        known = np.eye(self._size) * ~self.unknown[self.first, None]
        return np.linalg.solve(slopes.mT @ slopes + known, slopes.mT)

    def filled(
        self, whitener: np.ndarray, vectors: np.ndarray, noise: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """With the unknowns at their conditional mean; given standard normal `noise`, at a draw."""
        wanted = noise - self.residuals(whitener, vectors)
        shift = np.einsum("...ij,...j->...i", self.gain(whitener)[:, self.pattern], wanted)
        filled = np.array(np.broadcast_to(vectors, (len(shift), *vectors.shape[1:])))
        filled[..., -self._size :] += shift
        return filled
