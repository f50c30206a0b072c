"""The missing cells of each row, laid out as a mixture.

A component is a row with a value chosen for each discrete cell. Its continuous cells are
`mean + root @ z` on the real line, placed so that `z` is nearly standard normal given the row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from miate.imputation.density.joint import Joint, Points, Segments
from miate.imputation.density.missing_cells import MissingCells
from miate.imputation.families.special import HALF_LOG_TAU

#: Entries of `choice` other than the position of an atom.
CONTINUOUS, KNOWN = -1, -2

_COMPONENTS_PER_ROW, _LEAST_BUDGET = 20, 40_000
_MOST_IN_ONE_ROW, _MOST_BESIDE_GIBBS = 4096, 12


@dataclass(frozen=True)
class Components:
    joint: Joint
    row: np.ndarray
    #: (component, column): the atom that the cell takes, CONTINUOUS or KNOWN.
    choice: np.ndarray
    #: (component, column): the cell's coordinate of z, or -1.
    slot: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    @property
    def columns(self) -> list[MissingCells]:
        return list(self.joint.missing.values())

    @property
    def dimension(self) -> np.ndarray:
        return (self.slot >= 0).sum(axis=1)

    @property
    def width(self) -> int:
        return self.mean.shape[1]

    def take(self, index: np.ndarray | slice) -> "Components":
        arrays = self.row, self.choice, self.slot, self.mean, self.root
        return Components(self.joint, *(array[index] for array in arrays))

    def any_in_row(self, flags: np.ndarray) -> np.ndarray:
        """For each component, whether any component of its row is flagged."""
        return np.isin(self.row, self.row[flags])

    def chunks(self, points: np.ndarray) -> Iterator[slice]:
        """Runs of whole rows that are small enough to evaluate at once, given `points` for each."""
        starts = Segments(self.row).starts
        before = (np.cumsum(points) - points)[starts]
        edges = [*starts[Segments(before // self.joint.batch).starts], len(self)]
        return map(slice, edges[:-1], edges[1:])

    def place(
        self,
        index: np.ndarray,
        z: np.ndarray,
        log_weight: np.ndarray | float = 0.0,
        choice: np.ndarray | None = None,
    ) -> Points:
        """The points `z` of components `index`, weighted for an expectation over normal `z`.

        `choice` overrides the components' own, point by point.
        """
        rows, values = self.row[index], {}
        total = np.zeros(len(index)) + log_weight
        for k, missing in enumerate(self.columns):
            cells = values[missing.name] = missing.values[rows]
            chosen = self.choice[:, k][index] if choice is None else choice[:, k]
            if len(at := np.flatnonzero(chosen >= 0)):
                cells[at] = np.array(missing.support.atoms)[chosen[at]]
            at = np.flatnonzero(chosen == CONTINUOUS)
            if len(at):
                cells[at], log_slope = self._continuous(k, index[at], z[at])
                total[at] += log_slope
        return Points(rows, values, total)

    def _continuous(
        self, k: int, index: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        missing, rows = self.columns[k], self.row[index]
        slot = self.slot[:, k][index]
        own, scale = z[np.arange(len(z)), slot], self.root[index, slot, slot]
        u = self.mean[index, slot] + np.einsum("ij,ij->i", self.root[index, slot], z)
        stretched, log_slope = missing.stretch(u, rows)
        slope = missing.slope[rows]
        log_slope += np.log(np.abs(slope * scale)) + own**2 / 2 + HALF_LOG_TAU
        return missing.offset[rows] + slope * stretched, log_slope

    def moved(self, index: np.ndarray, shift: np.ndarray, covariance: np.ndarray) -> "Components":
        """A copy in which z of this mean and covariance becomes standard normal."""
        d, mean, root = shift.shape[1], self.mean.copy(), self.root.copy()
        old = root[index, :d, :d]
        mean[index, :d] += np.einsum("ijk,ik->ij", old, shift)
        root[index, :d, :d] = old @ np.linalg.cholesky(covariance)
        return replace(self, mean=mean, root=root)

    def at_marginals(self, index: np.ndarray) -> "Components":
        """A copy in which components `index` span the whole spread of each column."""
        mean, root = self.mean.copy(), self.root.copy()
        root[index] = np.eye(self.width)
        for k, missing in enumerate(self.columns):
            at = index[self.slot[index, k] >= 0]
            if len(at):
                slot = self.slot[at, k]
                mean[at, slot] = missing.start_mean[self.row[at]]
                root[at, slot, slot] = missing.start_sd[self.row[at]]
        return replace(self, mean=mean, root=root)


def lay_out(joint: Joint) -> tuple[Components, Components]:
    """The components of the rows that are summed out, and one for each Gibbs row.

    A Gibbs row has too many combinations of discrete cells to sum, and is drawn instead. In a
    flexible model every cell is discrete and has many values, so each row with a needed one is.
    """
    columns, n = list(joint.missing.values()), len(joint.table)
    needed = np.array([missing.needed for missing in columns], dtype=bool).reshape(-1, n).T
    options = np.where(needed, [missing.support.options for missing in columns], 1).astype(int)
    atoms = np.array([len(missing.support.atoms) for missing in columns], dtype=int)
    combinations = options.prod(axis=1, dtype=float)
    budget = max(_LEAST_BUDGET, _COMPONENTS_PER_ROW * n)
    affordable = combinations.sum() <= budget and combinations.max() <= _MOST_IN_ONE_ROW
    gibbs = combinations > (np.inf if affordable else _MOST_BESIDE_GIBBS)
    if joint.is_flexible:
        gibbs = needed.any(axis=1)

    counts = combinations[~gibbs].astype(int)
    row = np.repeat(np.flatnonzero(~gibbs), counts)
    remainder = positions_within(counts)
    choice = np.empty((len(row), len(columns)), dtype=np.int32)
    for k in range(len(columns)):
        remainder, choice[:, k] = np.divmod(remainder, options[row, k])
    choice[choice >= atoms] = CONTINUOUS
    choice[~needed[row]] = KNOWN

    first = np.array([_likeliest(missing) for missing in columns], dtype=np.int32)
    gibbs_choice = np.where(needed[gibbs], first, KNOWN)
    return _placed(joint, row, choice), _placed(joint, np.flatnonzero(gibbs), gibbs_choice)


def positions_within(counts: np.ndarray) -> np.ndarray:
    """0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _likeliest(missing: MissingCells) -> int:
    if missing.support.interval is not None:
        return CONTINUOUS
    return int(
        np.bincount(np.searchsorted(missing.support.atoms, missing.column.observed)).argmax()
    )


def _placed(joint: Joint, row: np.ndarray, choice: np.ndarray) -> Components:
    continuous = choice == CONTINUOUS
    slot = np.where(continuous, np.cumsum(continuous, axis=1) - 1, -1)
    width = int(slot.max(initial=0)) + 1
    mean, root = np.zeros((len(row), width)), np.zeros((len(row), width, width))
    return Components(joint, row, choice, slot, mean, root).at_marginals(np.arange(len(row)))
