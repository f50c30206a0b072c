"""A hazard bound to the data: each row's time, on the clock of the cause's cumulative hazard."""

import numpy as np

from miate.imputation.declaring.hazard_chain import exits
from miate.imputation.density.factors import Factor
from miate.imputation.families.hazard import Hazard


class HazardFactor(Factor):
    has_replicates = False

    @property
    def _hazard(self) -> Hazard:
        assert isinstance(self.conditional.family, Hazard)
        return self.conditional.family

    def _make_name(self) -> str:
        hazard = self._hazard
        return f"{hazard.status}_{'censoring' if hazard.censoring else hazard.levels[0]}_hazard"

    def _make_recorded(self) -> np.ndarray:
        leaves, times = exits(self.table, self.column.name, self._hazard), self.column.values
        weights, recorded = self.table.weights, np.empty(len(times))
        weights = np.ones(len(times)) if weights is None else weights
        # A clock that changed with an imputed level would change the density's measure.
        groups = [np.ones(len(times), dtype=bool)]
        if self.by is not None and not self.by.missing.any():
            groups = [self.by.values == level for level in self.groups]
        for rows in groups:
            recorded[rows] = np.log1p(_clock(times[rows], leaves[rows], weights[rows]))
        return np.where(leaves, recorded, -recorded)


def _clock(times: np.ndarray, leaves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Nelson and Aalen's cumulative hazard at each time, as a multiple of its mean at the exits.

    Rows that leave at one time do so halfway through its step.
    """
    step = np.unique(times, return_inverse=True)[1]
    leaving = np.bincount(step, weights * leaves)
    jumps = leaving / (np.bincount(step, weights)[::-1].cumsum()[::-1] - leaving / 2)
    clock = jumps.cumsum()[step] - leaves * jumps[step] / 2
    return clock / clock[leaves].mean() if leaves.any() else clock
