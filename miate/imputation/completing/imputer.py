"""Completed tables from posterior draws, and what the variance needs to know about them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, cycle

import numpy as np

from miate.formulas.derived import Derivation
from miate.imputation.cells import quadrature
from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import ExactSampler, MetropolisSampler
from miate.imputation.cells.gauss_rules import tailored
from miate.imputation.cells.gibbs_rows import (
    GibbsDraws,
    Sampler,
    curvature_draws,
    drawn_information,
    gibbs_sampler,
)
from miate.imputation.completing import possible_values
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint, Points
from miate.imputation.density.priors import Prior
from miate.imputation.density.scores import information, weighted_scores
from miate.imputation.families.flexible import Flexible
from miate.imputation.sampling.expansion import Expansion, positive_part
from miate.imputation.sampling.mode import Mode
from miate.seams.imputations import Cells, Linearisation
from miate.support.seeds import stream
from miate.support.threads import keeping_to

_SCORE_DRAWS, _MOST_SCORED = 200, 250_000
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
    #: The columns whose imputations are kept to possible values.
    guarded: tuple[str, ...] = ()
    #: The user's limit on threads.
    cores: int | None = None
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
            if factor.response in self.deltas and self.joint.missing[factor.name].shifts_predictor
        }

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
        """The incomplete columns as estimators and users see them, the derived ones too."""
        names = self.joint.table.incomplete
        return self._derive({name: self._recorded(name, cells[name]) for name in names})

    @cached_property
    def _derive(self) -> Derivation:
        return Derivation(self.joint.table)

    def _recorded(self, name: str, values: np.ndarray) -> np.ndarray:
        missing, column = self.joint.missing[name], self.joint.table[name]
        reach, bounds = self._limits[name]
        values = np.where(column.missing, values.clip(*reach), values)
        if name in self.deltas and not missing.shifts_predictor:
            delta = self.deltas[name] * column.missing
            if isinstance(missing.family, Flexible):
                in_logs = missing.family.delta_scale == "logarithm"
                values = values * np.exp(delta) if in_logs else values + delta
                values = possible_values.rounded_evenly(values) if column.whole else values
            else:
                values = values + delta
        return missing.record(values.clip(*bounds))

    @cached_property
    def _limits(self) -> dict[str, tuple[tuple[float, float], ...]]:
        """By column: how far a drawn value may reach, and the bounds that no delta may pass."""
        joint, anywhere = self.joint, (-np.inf, np.inf)
        # Values that are missing not at random may well lie beyond the observed ones.
        at_random = not any(factor.is_missingness for factor in joint.factors)
        found: dict[str, tuple[tuple[float, float], ...]] = {}
        for name, missing in joint.missing.items():
            found[name] = anywhere, anywhere
            if name in self.guarded or isinstance(missing.family, Flexible):
                reach = possible_values.near_range(missing.column) if at_random else anywhere
                if isinstance(missing.family, Flexible) and not missing.family.gives_extremes:
                    reach = possible_values.without_extremes(missing.column)
                found[name] = reach, possible_values.piles(missing.column)
        return found

    def weighted_scores(self, tables: Sequence[Cells], weights: np.ndarray) -> np.ndarray:
        """`weights @ S` for the complete-data scores S of reference tables, end to end, left out
        where they are the same in every table."""
        joint, total = self.joint, np.zeros((len(weights), self.joint.size))
        cells = {name: np.concatenate([table[name] for table in tables]) for name in joint.missing}
        rows = np.tile(np.arange(len(joint.table)), len(tables))
        for first in range(0, len(rows), _MOST_SCORED):
            part = slice(first, first + _MOST_SCORED)
            points = Points(rows[part], {name: values[part] for name, values in cells.items()})
            pieces = (
                piece
                for factor, mask in self._uncertain.items()
                for piece in joint.pieces(factor, points, mask, self.shifts.get(factor))
            )
            total += weighted_scores(joint, pieces, self.centre, weights[:, part])
        return total

    @cached_property
    def _uncertain(self) -> dict[Factor, np.ndarray]:
        missing = self.joint.missing
        return {
            factor: np.any([missing[name].unknown for name in factor.reads], axis=0)
            for factor in self.joint.factors
            if factor.reads
        }

    @cached_property
    def linearisation(self) -> Linearisation:
        with keeping_to(self.cores):
            return self._linearised()

    def _linearised(self) -> Linearisation:
        joint, raw = self.joint, self.centre
        scores = np.zeros((len(joint.table), joint.size))
        cover = quadrature.fine_cover(self.placed.take(~self.unresolved), self.mode.curved)
        cover = tailored(cover, raw, _SCORE_NODES, self.mode.curved)
        observed = Expansion.of(information(joint, cover.densities(), raw, scores)).information
        noise = np.zeros((joint.size, joint.size))
        for draws, count in self._score_draws():
            drawn = drawn_information(joint, draws, raw, count, row_scores=scores)
            # Noise counts by a weight's square, for which the typical one will do here.
            weights = joint.weights(draws[0].rows)
            noise += drawn.missing / count * (weights @ weights / max(weights.sum(), 1e-300))
            observed += drawn.complete - drawn.missing
            del drawn  # With thousands of parameters, each matrix counts.
        if joint.is_flexible:
            # It is meant to have directions that the prior alone decides. There the likelihood's
            # curvature is noise, which must not cancel the prior's.
            observed = positive_part(observed, self.mode.root, joint)
        return Linearisation(scores, observed + self.prior.precision(raw), noise)

    def _score_draws(self) -> Iterator[tuple[list[Points], int]]:
        """Draws of the rows that have no nodes, and how many each row has."""
        raw, rng = self.centre, stream(self.seed, "scores")
        if self.unresolved.any():
            rows = self.placed.take(self.unresolved)
            sampler = MetropolisSampler(rows, raw, [raw], self.mode.curved, rng)
            yield [sampler.draw(raw, rng) for _ in range(_SCORE_DRAWS)], _SCORE_DRAWS
        if len(self.mode.gibbs):
            count = curvature_draws(self.mode.gibbs)
            yield GibbsDraws(self.mode.gibbs, rng).take(raw, count), count

    def _tables(
        self, raws: Iterator[np.ndarray], pilots: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Iterator[Cells]:
        joint, placed = self.joint, self.placed
        continuous = placed.any_in_row(placed.dimension > 0)
        discrete = ~continuous & (placed.choice >= 0).any(axis=1)
        samplers: list[ExactSampler | MetropolisSampler | Sampler] = []
        if discrete.any():
            samplers.append(ExactSampler(placed.take(discrete), self.shifts))
        if continuous.any():
            rows, curved = placed.take(continuous), self.mode.curved
            samplers.append(MetropolisSampler(rows, self.centre, pilots, curved, rng, self.shifts))
        if len(self.mode.gibbs):
            samplers.append(gibbs_sampler(self.mode.gibbs, shifts=self.shifts))
        unread = {
            factor: ~joint.active[factor]
            for factor in joint.factors
            if not joint.active[factor].all()
        }
        for raw in raws:
            cells = {name: missing.values.copy() for name, missing in joint.missing.items()}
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
