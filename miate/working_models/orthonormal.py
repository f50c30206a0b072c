"""Orthonormal coordinates for a design, so that no fit depends on a column's units."""

import numpy as np
from scipy.linalg import lapack

# A column is redundant if the columns before it explain all but this share of its variance.
_REDUNDANT = 1e-11


class Basis:
    """Centres, scales and decorrelates a design that has a row per column, intercept first.

    Columns that the earlier ones determine are left out and listed in `redundant`.
    """

    def __init__(self, design: np.ndarray) -> None:
        size, n = design.shape
        self.centre = design.sum(axis=1) / n
        magnitude = np.abs(self.centre)
        self.centre[0] = 0.0
        centred = design - self.centre[:, None]
        gram = centred @ centred.T / n
        self.scale = np.sqrt(gram.diagonal())
        self.constant = self.scale <= 1e-13 * magnitude
        self.scale[self.constant] = magnitude[self.constant]
        self.scale[self.scale == 0] = 1.0
        gram /= self.scale * self.scale[:, None]

        kept, factor = _independent_columns(gram, (~self.constant).nonzero()[0])
        self._gram, self._whiten = gram, lapack.dtrtri(factor, lower=True)[0]
        self.redundant = kept[:0]
        if len(kept) < size:
            self.redundant = (np.bincount(kept, minlength=size) == 0).nonzero()[0]
            narrow, self._whiten = self._whiten, np.zeros((len(kept), size))
            self._whiten[:, kept] = narrow
        self.transform = self._whiten / self.scale
        #: The design itself in these coordinates.
        self.coordinates = self.transform @ centred

    @property
    def relations(self) -> np.ndarray:
        """For each redundant column, the combination of scaled columns that is zero in all rows."""
        explained = self._gram[self.redundant] @ self._whiten.T @ self._whiten
        return np.eye(len(self._gram))[self.redundant] - explained

    def total(self, design: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """`design @ weight` in these coordinates, without transforming every row."""
        return self.transform @ (design @ weight - self.centre * weight.sum())

    def original(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients in these coordinates (along the first axis) as those of the design."""
        result = self.transform.T @ coefficients
        result[0] -= self.centre @ result
        return result

    def outside(self, design: np.ndarray, *, exactly: bool = False) -> np.ndarray:
        """For each redundant column, the rows of `design` in which it is not redundant."""
        gaps = (self.relations / self.scale) @ (design - self.centre[:, None])
        tolerance = np.where(self.constant[self.redundant], 1e-11, 1e-3)
        return np.abs(gaps) > (1e-6 if exactly else tolerance[:, None])

    def partners(self, column: int) -> np.ndarray:
        """The columns that determine a redundant one."""
        relation = self.relations[np.searchsorted(self.redundant, column)]
        involved = np.flatnonzero(np.abs(relation) > 1e-6)
        return involved[(involved != column) & (involved != 0)]


def _independent_columns(gram: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns independent of those before them, and the Cholesky factor of their correlations."""
    while True:
        block = gram.take(kept, 0).take(kept, 1)
        factor, doubtful = _cholesky(block)
        if not doubtful:
            return kept, factor
        # A slight ridge lets the factoring go on past a redundant column, and find the others too.
        block.flat[:: len(kept) + 1] += _REDUNDANT / 100
        stays = np.ones(len(kept), dtype=bool)
        stays[doubtful[:1] + _cholesky(block)[1]] = False
        kept = kept[stays]


def _cholesky(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The factor as far as it exists, and the columns that have nothing of their own."""
    factor, failed_at = lapack.dpotrf(matrix, lower=True)
    pivots = factor.diagonal()[: failed_at - 1 if failed_at else None]
    return factor, (pivots**2 < _REDUNDANT).nonzero()[0].tolist() + [failed_at - 1][:failed_at]
