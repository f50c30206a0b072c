"""Completed tables from posterior draws, and what the variance needs to know about them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, cycle

import numpy as np

from miate.imputation.cells import quadrature
from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import (
    ExactSampler,
    GibbsSampler,
    MetropolisSampler,
    equally_weighted,
)
from miate.imputation.cells.gauss_rules import tailored
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint, Points
from miate.imputation.density.priors import Prior
from miate.imputation.density.scores import information, weighted_scores
from miate.imputation.sampling.mode import Mode
from miate.seams.imputations import Cells, Linearisation
from miate.seeds import stream

_SCORE_DRAWS, _GIBBS_COPIES = 200, 20
_PILOTS, _SCORE_NODES = 3, 10


@dataclass(frozen=True, eq=False)
class Imputer:
    mode: Mode
    prior: Prior
    #: The components of rows whose cells no quadrature can be trusted on.
    unresolved: np.ndarray
    #: (draw, parameter)
    draws: np.ndarray
    seed: int
    #: By column, for each row: added to continuous imputations, or to a discrete one's predictor.
    deltas: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def joint(self) -> Joint:
        return self.mode.summed.joint

    @property
    def row_count(self) -> int:
        return len(self.joint.table)

    @property
    def has_gaps(self) -> bool:
        return bool(self.joint.table.incomplete)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    @cached_property
    def placed(self) -> Components:
        return self.mode.recentred(self.centre).summed

    @cached_property
    def shifts(self) -> dict[Factor, np.ndarray]:
        return {
            factor: self.deltas[factor.name] * factor.column.missing
            for factor in self.joint.factors
            if factor.response in self.deltas and self._is_discrete(factor.name)
        }

    def _is_discrete(self, name: str) -> bool:
        return self.joint.hidden[name].support.interval is None

    def parameter_order(self) -> np.ndarray:
        """Which posterior draw each table uses. Past the last, they are used again."""
        return stream(self.seed, "order").permutation(len(self.draws))

    def posterior_tables(self) -> Iterator[Cells]:
        """Tables that each have their own posterior draw of the parameters."""
        draws = list(self.draws[self.parameter_order()])
        return self._tables(cycle(draws), draws[-_PILOTS:], stream(self.seed, "posterior tables"))

    def reference_tables(self) -> Iterator[Cells]:
        """Tables that share the posterior mean of the parameters."""
        return self._tables(
            cycle([self.centre]), [self.centre], stream(self.seed, "reference tables")
        )

    def recorded(self, cells: Cells) -> Cells:
        """The incomplete columns as estimators and users see them."""
        recorded = {}
        for name in self.joint.table.incomplete:
            moved = name in self.deltas and not self._is_discrete(name)
            values = cells[name] + self.deltas[name] if moved else cells[name]
            recorded[name] = self.joint.hidden[name].record(values)
        return recorded

    def weighted_scores(self, tables: Sequence[Cells], weights: np.ndarray) -> np.ndarray:
        """`weights @ S` for the complete-data scores S of reference tables, end to end, left out
        where they are the same in every table."""
        joint = self.joint
        cells = {name: np.concatenate([table[name] for table in tables]) for name in joint.hidden}
        points = Points(np.tile(np.arange(len(joint.table)), len(tables)), cells)
        pieces = [
            piece
            for factor, rows in self._uncertain.items()
            for piece in joint.pieces(factor, points, rows, self.shifts.get(factor))
        ]
        return weighted_scores(joint, pieces, self.centre, weights)

    @cached_property
    def _uncertain(self) -> dict[Factor, np.ndarray]:
        hidden = self.joint.hidden
        return {
            factor: np.any([hidden[name].unknown for name in factor.reads], axis=0)
            for factor in self.joint.factors
            if factor.reads
        }

    @cached_property
    def linearisation(self) -> Linearisation:
        joint, raw = self.joint, self.centre
        scores = np.zeros((len(joint.table), joint.size))
        cover = quadrature.fine_cover(self.placed.take(~self.unresolved), self.mode.curved)
        cover = tailored(cover, raw, _SCORE_NODES, self.mode.curved)
        exact = information(joint, cover.densities(), raw, scores)
        chunks = equally_weighted(joint, draws, raw) if (draws := self._score_draws()) else []
        drawn = information(joint, map(joint.density, chunks), raw, scores)
        # A variance about the mean of the same draws falls short by their noise.
        noise = drawn.missing / (_SCORE_DRAWS - 1)
        observed = exact.complete - exact.missing + drawn.complete - drawn.missing - noise
        return Linearisation(scores, observed + self.prior.precision(raw), noise)

    def _score_draws(self) -> list[Points]:
        raw, rng = self.centre, stream(self.seed, "scores")
        draws: list[Points] = []
        if self.unresolved.any():
            rows = self.placed.take(self.unresolved)
            sampler = MetropolisSampler(rows, raw, [raw], self.mode.curved, rng)
            draws += [sampler.draw(raw, rng) for _ in range(_SCORE_DRAWS)]
        if len(self.mode.crowded):
            gibbs = GibbsSampler(self.mode.crowded, _GIBBS_COPIES)
            draws += [gibbs.draw(raw, rng) for _ in range(_SCORE_DRAWS // _GIBBS_COPIES)]
        return draws

    def _tables(
        self, raws: Iterator[np.ndarray], pilots: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Iterator[Cells]:
        joint, placed = self.joint, self.placed
        continuous = placed.any_in_row(placed.dimension > 0)
        discrete = ~continuous & (placed.choice >= 0).any(axis=1)
        samplers: list[ExactSampler | MetropolisSampler | GibbsSampler] = []
        if discrete.any():
            samplers.append(ExactSampler(placed.take(discrete), self.shifts))
        if continuous.any():
            rows, curved = placed.take(continuous), self.mode.curved
            samplers.append(MetropolisSampler(rows, self.centre, pilots, curved, rng, self.shifts))
        if len(self.mode.crowded):
            samplers.append(GibbsSampler(self.mode.crowded, shifts=self.shifts))
        unread = {
            factor: ~joint.active[factor]
            for factor in joint.factors
            if not joint.active[factor].all()
        }
        for raw in raws:
            cells = {name: hidden.values.copy() for name, hidden in joint.hidden.items()}
            for points in (sampler.draw(raw, rng) for sampler in samplers):
                for name, values in points.values.items():
                    cells[name][points.rows] = values
            table, theta = Points(np.arange(len(joint.table)), cells), joint.scaled(raw)
            for piece in chain.from_iterable(
                joint.pieces(factor, table, rows, self.shifts.get(factor))
                for factor, rows in unread.items()
            ):
                cells[piece.factor.name][piece.rows] = piece.draw(theta, rng)
            yield cells
