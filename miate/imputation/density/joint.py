"""The joint density of a row, as a product of factors evaluated at sets of points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from miate.data.table import Table
from miate.imputation.declaring.flexible_chain import is_flexible
from miate.imputation.density.factors import Factor, Piece
from miate.imputation.density.missing_cells import MissingCells
from miate.support.threads import useful_threads


@dataclass(frozen=True)
class Points:
    """Rows with their missing cells filled in. The points of one row lie side by side."""

    rows: np.ndarray
    values: Mapping[str, np.ndarray]
    log_weight: np.ndarray | float = field(default=0.0)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def segments(self) -> "Segments":
        return Segments(self.rows)


class Segments:
    """The runs of equal labels in a sorted array."""

    def __init__(self, labels: np.ndarray) -> None:
        opens = np.diff(labels, prepend=-1) != 0
        self.starts = np.flatnonzero(opens)
        self.of = np.cumsum(opens) - 1
        self.labels = labels[self.starts]

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts)

    def normalise(self, log_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of each run's total, and each value's share of it."""
        peak = np.maximum.reduceat(log_values, self.starts)
        shares = np.exp(log_values - peak[self.of])
        total = self.sum(shares)
        return peak + np.log(total), shares / total[self.of]

    def choose(self, shares: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """One position in each run, drawn by `shares`. `uniform` ends in an axis over the runs."""
        chosen = np.searchsorted(np.cumsum(shares), np.arange(len(self.starts)) + uniform)
        return np.clip(chosen, self.starts, np.append(self.starts[1:], len(shares)) - 1)


IMPOSSIBLE = -1e30
_BATCH_SCORES, _BATCH_POINTS = 4_000_000, (1200, 60_000)
_FEWEST_THREADED = 150


class Joint:
    """All factors, in chain order, over one vector `raw` of standardised parameters."""

    def __init__(
        self, table: Table, factors: Sequence[Factor], missing: Mapping[str, MissingCells]
    ) -> None:
        self.table, self.factors, self.missing = table, tuple(factors), missing
        ends = np.cumsum([factor.size for factor in factors])
        self.slices = {f: slice(end - f.size, end) for f, end in zip(factors, ends, strict=True)}
        self.size = int(ends[-1])
        self.origin = np.concatenate([factor.origin for factor in factors])
        self.unit = np.concatenate([factor.unit for factor in factors])

        #: How many points to take at once, so that their scores fit in memory.
        self.batch = int(np.clip(_BATCH_SCORES // self.size, *_BATCH_POINTS))
        self.is_flexible = is_flexible(factor.conditional for factor in factors)
        #: The rows in whose likelihood each factor stays: an unread missing cell integrates to one.
        self.active: dict[Factor, np.ndarray] = {}
        for factor in reversed(factors):
            active = np.ones(len(table), dtype=bool)
            if factor.response is not None:
                active = ~missing[factor.response].unknown | missing[factor.response].needed
            self.active[factor] = active
            for name in factor.parents:
                missing[name].needed |= missing[name].unknown & active

    @property
    def threads(self) -> int:
        """For work on batches. With few parameters, threads only contend for the interpreter."""
        return useful_threads() if self.size >= _FEWEST_THREADED else 1

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """How many times the log-likelihood of each of `rows` counts."""
        weights = self.table.weights
        return np.ones(len(rows)) if weights is None else weights[rows]

    def observed_at(self, rows: np.ndarray) -> Points:
        """These rows with nothing filled in yet."""
        return Points(rows, {name: cells.values[rows] for name, cells in self.missing.items()})

    def scaled(self, raw: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * raw

    def pieces(
        self, factor: Factor, points: Points, mask: np.ndarray, shift: np.ndarray | None = None
    ) -> Iterator[Piece]:
        """`factor` at the points whose rows are in `mask`; `shift` is added to its predictor."""
        applies = mask[points.rows]
        group = None if factor.by is None else factor.group_at(points.rows, points.values)
        offset = factor.scaling.row_offset if factor.scaling.pinned.any() else None
        if shift is not None:
            offset = shift if offset is None else offset + shift
        for k, level in enumerate(factor.groups):
            chosen = applies if group is None else applies & (group == level)
            where = slice(None) if chosen.all() else np.flatnonzero(chosen)
            rows = points.rows[where]
            if not len(rows):
                continue
            values = {name: points.values[name][where] for name in factor.reads}
            with np.errstate(all="ignore"):
                varying = np.array(factor.design.varying(values, rows)).reshape(-1, len(rows))
            yield Piece(
                factor,
                k,
                self.slices[factor].start + k * factor.run,
                where,
                rows,
                factor.response_at(rows, values),
                varying - factor.scaling.varying_centre[:, None],
                None if offset is None else offset[rows],
            )

    def density(
        self,
        points: Points,
        factors: Sequence[Factor] | None = None,
        shifts: Mapping[Factor, np.ndarray] | None = None,
    ) -> "Density":
        pieces = [
            piece
            for factor in (self.factors if factors is None else factors)
            for piece in self.pieces(
                factor, points, self.active[factor], (shifts or {}).get(factor)
            )
        ]
        return Density(self, points, pieces)

    def density_in(self, points: Points, masks: Mapping[Factor, np.ndarray]) -> "Density":
        """That of these factors alone, each in the rows of its mask."""
        return Density(self, points, [p for f in masks for p in self.pieces(f, points, masks[f])])


@dataclass(frozen=True)
class Density:
    """The weighted log-density at fixed points, as a function of the parameters."""

    joint: Joint
    points: Points
    pieces: Sequence[Piece]

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        theta = self.joint.scaled(raw)
        total = np.zeros(len(self.points)) + self.points.log_weight
        with np.errstate(all="ignore"):
            for piece in self.pieces:
                total[piece.where] += piece.logp(theta)
        # A far point may overflow, or leave the range of a term. Either way it cannot occur.
        total[~np.isfinite(total)] = IMPOSSIBLE
        return total

    def log_likelihood(self, raw: np.ndarray) -> float:
        """The weighted total over the rows."""
        segments = self.points.segments
        by_row = self(raw) if len(segments.starts) == len(self.points) else self.by_row(raw)[0]
        return float(by_row @ self.joint.weights(segments.labels))

    def by_row(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood, and each point's probability within its row."""
        return self.points.segments.normalise(self(raw))
