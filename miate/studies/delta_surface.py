"""Every point of a grid of deltas from a few, where the estimates are linear in the deltas."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from miate.analyses.plan import Plan
from miate.imputation.contract import Fitted
from miate.questions.measurement import Measurement, measure

Point = tuple[float, ...]


class DeltaSurface:
    """Influence values are then linear too, and their covariances quadratic. So a quadratic
    through as many measurements as it has coefficients is exact."""

    def __init__(
        self, shifted: Callable[[Point], Fitted], plan: Plan, m: int, grid: Sequence[Point]
    ) -> None:
        self._shifted = shifted
        self._reach = np.abs(grid).max(axis=0).clip(1e-300)
        units = np.eye(len(self._reach) + 1)[:, 1:]
        anchors = [(a + b) * self._reach for a, b in combinations_with_replacement(units, 2)]
        self._origin = measure(shifted(tuple(anchors[0])), plan, m, progressbar=False)
        first = self._origin.values.dataset
        datasets = [first] + [
            measure(shifted(tuple(at)), plan, m, False, first.sizes["draw"]).values.dataset
            for at in anchors[1:]
        ]
        self._values = {name: np.array([own[name].values for own in datasets]) for name in first}
        self._inverse = np.linalg.inv(np.array(list(map(self._powers, anchors))))

    def _powers(self, point: Point | np.ndarray) -> list[float]:
        scaled = 1, *(np.array(point) / self._reach)
        return [a * b for a, b in combinations_with_replacement(scaled, 2)]

    def __call__(self, point: Point) -> Measurement:
        weights = self._powers(point) @ self._inverse
        data = {name: np.tensordot(weights, own, 1) for name, own in self._values.items()}
        found = self._origin.with_dataset(self._origin.values.dataset.copy(data=data))
        return Measurement(self._shifted(point), found.plan, found.values)
