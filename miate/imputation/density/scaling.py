"""The centred, scaled and decorrelated form of a design, on which priors are set."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import linalg

from miate.formulas.design_matrix import Design


class Scaling:
    """Slopes in the user's units are `loadings @ sampled + pinned`.

    Measured columns are decorrelated, so that a prior means the same in any unit. Yes/no columns
    are only centred: scaled, a rare level would get an absurdly wide prior. A column in `apart`
    keeps a coefficient to itself, and one in `pinned` has none to sample.
    """

    def __init__(self, design: Design, apart: Collection[str], pinned: Mapping[str, float]) -> None:
        names, fixed = design.names, design.fixed.shape[1]
        self.centre = design.reference.mean(axis=0)
        centred = design.reference - self.centre
        spread = centred.std(axis=0)
        low, high = design.reference.min(axis=0), design.reference.max(axis=0)
        two_valued = ((design.reference == low) | (design.reference == high)).all(axis=0)
        loadings = np.diag(1 / np.where(two_valued, high - low, spread))

        self.free = np.array([name not in pinned for name in names], dtype=bool)
        mixed = ~two_valued & self.free & np.array([name not in apart for name in names], bool)
        is_fixed = np.arange(len(names)) < fixed
        for part in (np.flatnonzero(mixed & is_fixed), np.flatnonzero(mixed & ~is_fixed)):
            if len(part) > 1:
                # The symmetric root, so that the order of the columns does not matter.
                unit = centred[:, part] / (spread[part] * np.sqrt(len(centred)))
                _, singular, right = linalg.svd(unit, full_matrices=False)
                loadings[np.ix_(part, part)] = (right.T / singular) @ right / spread[part, None]

        self.loadings = loadings[:, self.free]
        self.pinned = np.array([pinned.get(name, 0.0) for name in names], dtype=float)
        free_fixed = int(self.free[:fixed].sum())
        #: The intercept and the sampled columns that need no imputed value, for every row.
        self.rows = np.column_stack(
            [np.ones(len(centred)), centred[:, :fixed] @ self.loadings[:fixed, :free_fixed]]
        )
        self.row_offset = centred[:, :fixed] @ self.pinned[:fixed]
        self.varying_centre = self.centre[fixed:]
        self.varying_loadings = self.loadings[fixed:, free_fixed:]
        self.varying_pinned = self.pinned[fixed:]

    def sampled(self, varying: np.ndarray) -> np.ndarray:
        """The columns that the sampled coefficients multiply, from the centred varying ones."""
        finite = np.isfinite(varying)  # Only a point of no weight can overflow.
        return self.varying_loadings.T @ (varying if finite.all() else np.where(finite, varying, 0))

    @property
    def to_user(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a shift that turn sampled coefficients, intercept first, into the user's."""
        matrix = linalg.block_diag(1.0, self.loadings)
        matrix = matrix.reshape(1 + len(self.centre), 1 + self.loadings.shape[1])
        matrix[0, 1:] = -self.centre @ self.loadings
        return matrix, np.concatenate([[-self.centre @ self.pinned], self.pinned])

    def from_user(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `to_user`, along the last axis."""
        slopes = coefficients[..., 1:]
        intercept = coefficients[..., :1] + (slopes @ self.centre)[..., None]
        return np.concatenate(
            [intercept, slopes[..., self.free] @ np.linalg.inv(self.loadings[self.free]).T], axis=-1
        )
