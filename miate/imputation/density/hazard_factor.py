"""A hazard bound to the data: each row's time, on the clock of the cause's cumulative hazard."""

import numpy as np

from miate.imputation.declaring.conditionals import Stratified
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
        weights, recorded = self.table.row_weights, np.empty(len(times))
        c, apart = self.conditional, [self.by] if self.by else []
        if isinstance(c, Stratified) and not c.is_matched:
            apart += [self.table[name] for name in c.strata]
        # A clock that changed with an imputed level would change the density's measure.
        known = [np.zeros(len(times)), *(x.values for x in apart if not x.missing.any())]
        groups = np.unique(known, axis=1, return_inverse=True)[1].ravel()
        for rows in (groups == group for group in range(groups.max() + 1)):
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
