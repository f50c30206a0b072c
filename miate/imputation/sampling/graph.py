"""The PyMC model: priors as random variables, and the observed-data likelihood as a potential."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from miate.errors import MiateError
from miate.imputation.cells.components import CONTINUOUS, Components
from miate.imputation.density import parameters as variables
from miate.imputation.density.cumulative import CumulativeFactor, interval_logp
from miate.imputation.density.factors import Block, Factor, Piece
from miate.imputation.density.joint import Density, Joint, Points, Segments
from miate.imputation.density.kernels import symbolic_logp
from miate.imputation.density.priors import named_prior_logp
from miate.imputation.families import Normal
from miate.imputation.families.base import Tensor
from miate.imputation.families.special import HALF_LOG_TAU
from miate.imputation.sampling.expansion import SPECTRUM, Expansion, certain_density
from miate.imputation.sampling.free_variables import LATENT, LATENT_DIMENSION, free_variable
from miate.imputation.sampling.integration import Integration

_PYTENSOR = SimpleNamespace(softplus=pt.softplus, exp=pt.exp, where=pt.switch)


@dataclass(frozen=True)
class _Block:
    """Points of the graph. `sampled` has the columns that depend on a variable for the cells."""

    points: Points
    sampled: Mapping[str, Tensor]
    log_weight: Tensor


def _latent_positions(components: Components) -> tuple[np.ndarray, int]:
    """Where each row's z begins in the latent variable, by component, and that variable's size."""
    rows = Segments(components.row)
    sizes = np.maximum.reduceat(components.dimension, rows.starts)
    return (np.cumsum(sizes) - sizes)[rows.of], int(sizes.sum())


def build_model(integration: Integration) -> pm.Model:
    return _Builder(integration).model


def _with_named_priors(factor: Factor, name: str, dim: str) -> Tensor:
    """One distribution with the whole prior, since `pm.compute_log_prior` ignores potentials."""

    def logp(raw: Tensor, spread: Tensor) -> Tensor:
        return named_prior_logp(factor, raw) - 0.5 * pt.sqr(raw / spread).sum()

    formula = factor.conditional.formula

    def refuse(*_: Any, **__: Any) -> None:
        raise MiateError(
            f"PyMC cannot draw from the priors= of {formula!r}. Use model.prior_predictive()."
        )

    return pm.CustomDist(
        name,
        factor.prior_sd,
        logp=logp,
        random=refuse,
        support_point=lambda raw, size, spread: pt.zeros_like(spread),
        signature="(k)->(k)",
        shape=factor.size,
        dims=dim,
    )


def _kind_of_density(piece: Piece) -> Hashable:
    """Equal for pieces whose densities are one function of vectors."""
    factor = piece.factor
    if isinstance(factor, CumulativeFactor):
        return CumulativeFactor
    return piece.first if factor.family.parameters else (factor.kernels, factor.predictors)


def _logp(factor: Factor, arguments: Sequence[Tensor]) -> Tensor:
    if isinstance(factor, CumulativeFactor):
        return interval_logp(*arguments)
    return symbolic_logp(factor.family, arguments[0], arguments[1:])


class _Builder:
    def __init__(self, integration: Integration) -> None:
        self.joint: Joint = integration.cover.components.joint
        self._count, self._mode = 0, integration.mode.raw
        with pm.Model(model=None) as self.model:
            raws = [self._parameters(factor) for factor in self.joint.factors]
            raw = pt.concatenate(raws)
            self._theta = self._data(self.joint.origin) + self._data(self.joint.unit) * raw
            away = raw - self._data(self._mode)
            total = pt.dot(self._data(integration.correction), away)
            exact, gibbs = integration.exact, integration.mode.gibbs
            exact = np.ones(len(self.joint.table), dtype=bool) if exact is None else exact
            complete = exact.copy()
            for missing in self.joint.missing.values():
                complete &= ~missing.needed
            rows = np.union1d(np.flatnonzero(complete), gibbs.row[exact[gibbs.row]])
            total += pt.add(0.0, *self._exact_terms(certain_density(self.joint, rows)))
            cover = integration.cover.take(~complete[integration.cover.components.row])
            if len(cover.components):
                points = cover.points()
                total += self._likelihood(_Block(points, {}, self._data(points.log_weight)))
            if integration.expansion is not None:
                total += self._expanded(integration.expansion, away)
            if len(integration.latent):
                total += self._likelihood(self._sampled_block(integration.latent))
            pm.Potential("likelihood", total)

    def _data(self, values: Any) -> Tensor:
        """Data stay out of the graph's structure, so that one program serves every data set."""
        self._count += 1
        return pytensor.shared(
            np.require(values, requirements="C"), f"data{self._count}", borrow=True
        )

    def _parameters(self, factor: Factor) -> Tensor:
        name, dim = free_variable(factor)
        self.model.add_coords(variables.all_coords(factor) | {dim: range(factor.size)})
        if factor.priors:
            raw = _with_named_priors(factor, name, dim)
        else:
            raw = pm.Normal(name, 0, factor.prior_sd, shape=factor.size, dims=dim)
        for label, dims, value in variables.named(factor, raw, pt):
            pm.Deterministic(label, value, dims=dims or None)
        return raw

    def _expanded(self, expansion: Expansion, away: Tensor) -> Tensor:
        spectrum = np.linalg.eigh(expansion.information)
        curvature, axes = (pytensor.shared(part, SPECTRUM, borrow=True) for part in spectrum)
        squares = (curvature * pt.sqr(pt.dot(away, axes))).sum()
        return pt.dot(self._data(expansion.gradient), away) - 0.5 * squares

    def _exact_terms(self, density: Density) -> Iterator[Tensor]:
        """The log-likelihood at points that have nothing to sum over, by factor and group."""
        block, alike = _Block(density.points, {}, 0.0), dict[Hashable, list[Piece]]()
        for piece in density.pieces:
            if type(piece.factor.family) is Normal:
                yield self._by_sufficient_statistics(piece)
            else:
                alike.setdefault(_kind_of_density(piece), []).append(piece)
        # Each kind is written once, since the time to compile grows with the graph.
        for pieces in alike.values():
            places = np.arange(len(block.points))
            each = (self._arguments(p.factor, p.group, block, places[p.where]) for p in pieces)
            joined = [pt.concatenate(x) if x[1:] else x[0] for x in zip(*each, strict=True)]
            rows = np.concatenate([piece.rows for piece in pieces])
            yield self._total(_logp(pieces[0].factor, joined), rows)

    def _by_sufficient_statistics(self, piece: Piece) -> Tensor:
        """Of a normal regression. The triangular factor keeps every sum of squared residuals."""
        scaling, weights = piece.factor.scaling, self.joint.weights(piece.rows)
        known = scaling.row_offset[piece.rows] + scaling.varying_pinned @ piece.varying
        columns = scaling.rows[piece.rows], piece.varying.T @ scaling.varying_loadings
        rooted = np.column_stack([*columns, piece.y - known]) * np.sqrt(weights)[:, None]
        triangle: Any = np.linalg.qr(rooted, mode="r")
        end = piece.first + piece.factor.width
        fitted = pt.dot(self._data(triangle[:, :-1]), self._theta[np.arange(piece.first, end)])
        squares, log_sigma = pt.sqr(self._data(triangle[:, -1]) - fitted).sum(), self._theta[end]
        count = self._data(weights.sum())
        return -0.5 * squares * pt.exp(-2 * log_sigma) - count * (log_sigma + HALF_LOG_TAU)

    def _sampled_block(self, components: Components) -> _Block:
        size, (first, latent_size) = len(components), _latent_positions(components)
        points = components.place(np.arange(size), np.zeros((size, components.width)))
        self.model.add_coord(LATENT_DIMENSION, range(latent_size))
        z = pm.Normal(LATENT, shape=latent_size, dims=LATENT_DIMENSION)

        sampled, log_weight = {}, self._data(np.zeros(size))
        for k, missing in enumerate(components.columns):
            if len(at := np.flatnonzero(components.choice[:, k] == CONTINUOUS)):
                cells, log_slope = self._continuous(components.take(at), k, z, first[at])
                known = self._data(points.values[missing.name])
                sampled[missing.name] = self._overlay(known, size, at, cells)
                log_weight += self._overlay(self._data(np.zeros(size)), size, at, log_slope)
        return _Block(points, sampled, log_weight)

    def _overlay(self, base: Tensor, size: int, at: np.ndarray, values: Tensor) -> Tensor:
        source = np.arange(size)
        source[at] = size + np.arange(len(at))
        return pt.concatenate([base, values])[self._data(source)]

    def _continuous(
        self, components: Components, k: int, z: Tensor, first: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """The symbolic twin of `Components.place`, for column `k`."""
        missing, rows, slot = components.columns[k], components.row, components.slot[:, k]
        each = np.arange(len(components))
        loadings = components.root[each, slot, : slot.max() + 1].T
        sources = first + np.minimum(np.arange(len(loadings))[:, None], slot)
        u = pt.add(
            *(self._data(a) * z[self._data(b)] for a, b in zip(loadings, sources, strict=True))
        )
        stretched, log_slope = missing.stretch(
            self._data(components.mean[each, slot]) + u, rows, _PYTENSOR
        )
        slope = missing.slope[rows]
        constant = np.log(np.abs(slope * components.root[each, slot, slot])) + HALF_LOG_TAU
        log_slope += self._data(constant) + 0.5 * pt.sqr(z[self._data(first + slot)])
        return self._data(missing.offset[rows]) + self._data(slope) * stretched, log_slope

    def _likelihood(self, block: _Block) -> Tensor:
        """The sum over rows of the log of the sum over their points."""
        points, segments = block.points, block.points.segments
        terms = pt.add(
            block.log_weight, *(t for f in self.joint.factors for t in self._terms(f, block))
        )
        if len(segments.starts) == len(points):
            return self._total(terms, points.rows)
        # Any likely point of a row keeps its sum in range, and costs less than the largest.
        anchor = disconnected_grad(terms[self._data(self._likeliest(points))])
        row_of, zeros = self._data(segments.of), self._data(np.zeros(len(segments.starts)))
        totals = pt.inc_subtensor(zeros[row_of], pt.exp(terms - anchor[row_of]))
        return self._total(pt.log(totals) + anchor, segments.labels)

    def _total(self, terms: Tensor, rows: np.ndarray) -> Tensor:
        weights = self.joint.table.weights
        return (terms if weights is None else terms * self._data(weights[rows])).sum()

    def _terms(self, factor: Factor, block: _Block) -> Iterator[Tensor]:
        """The factor's log-density over the points, unless it applies at none."""
        points, everywhere = block.points, np.arange(len(block.points))
        levels = None if factor.by is None else factor.group_at(points.rows, points.values)
        # Levels do not overlap, so one vector holds them all.
        parts, source, used = [], np.full(len(points), -1), 0
        for group, level in enumerate(factor.groups):
            applies = self.joint.active[factor][points.rows]
            applies = applies if levels is None else applies & (levels == level)
            if applies.any():
                at, copy_of = self._distinct(factor, block, np.flatnonzero(applies))
                parts.append(_logp(factor, self._arguments(factor, group, block, at)))
                source[applies] = used + copy_of
                used += len(at)
        if len(parts) == 1 and np.array_equal(source, everywhere):
            yield parts[0]
        elif parts:
            yield pt.concatenate([*parts, np.zeros(1)])[self._data(source % (used + 1))]

    def _likeliest(self, points: Points) -> np.ndarray:
        segments = points.segments
        density = self.joint.density(points)(self._mode)
        best = np.flatnonzero(density == np.maximum.reduceat(density, segments.starts)[segments.of])
        return best[Segments(segments.of[best]).starts]

    def _distinct(
        self, factor: Factor, block: _Block, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One of each set of points that look the same to `factor`, and which each point copies."""
        if any(name in block.sampled for name in factor.reads):
            return at, np.arange(len(at))
        key = pd.factorize(block.points.rows[at])[0]
        for name in factor.reads:
            codes, levels = pd.factorize(block.points.values[name][at])
            key = pd.factorize(key * len(levels) + codes)[0]
        return at[np.flatnonzero(np.diff(np.maximum.accumulate(key), prepend=-1))], key

    def _arguments(self, factor: Factor, group: int, block: _Block, at: np.ndarray) -> list[Tensor]:
        """Those of its density at these points: the response, its predictors and parameters."""
        scaling, rows = factor.scaling, block.points.rows[at]
        values = {name: block.points.values[name][at] for name in factor.reads}
        if isinstance(factor, CumulativeFactor):
            return self._cumulative_arguments(factor, Points(rows, values))
        for name in filter(block.sampled.__contains__, factor.reads):
            whole = len(at) == len(block.points)
            values[name] = block.sampled[name] if whole else block.sampled[name][self._data(at)]
        any_sampled = any(name in block.sampled for name in factor.design.inputs)
        columns = factor.design.varying(values, rows, pt if any_sampled else np)
        if any_sampled:
            varying = pt.stack([self._as_tensor(column) for column in columns])
        elif columns:
            varying = self._data(np.array(columns) - scaling.varying_centre[:, None])

        kept, row_of = np.unique(rows, return_inverse=True)
        fixed, first = (
            self._data(scaling.rows[kept]),
            self.joint.slices[factor].start + group * factor.run,
        )
        arguments = []
        for start in range(first, first + factor.predictors * factor.width, factor.width):
            split = start + factor.fixed_width
            eta = pt.dot(fixed, self._theta[np.arange(start, split)])
            if scaling.pinned.any():
                eta += self._data(scaling.row_offset[kept])
            if len(kept) < len(rows) or not np.array_equal(kept, rows):
                eta = eta[self._data(row_of)]
            if columns:
                slopes = self._data(scaling.varying_pinned)
                if factor.width > factor.fixed_width:
                    sampled = self._theta[np.arange(split, start + factor.width)]
                    slopes += pt.dot(self._data(scaling.varying_loadings), sampled)
                eta += pt.dot(slopes, varying)
                if any_sampled:
                    eta -= pt.dot(slopes, self._data(scaling.varying_centre))
            arguments.append(eta)
        arguments += [self._theta[k] for k in range(start + factor.width, first + factor.run)]

        return [self._as_tensor(factor.response_at(rows, values)), *arguments]

    def _cumulative_arguments(self, factor: CumulativeFactor, points: Points) -> list[Tensor]:
        (piece,) = self.joint.pieces(factor, points, self.joint.active[factor])
        first, (mean, spread, *_) = piece.first, factor.blocks(piece, np.zeros(factor.size))

        def linear(block: Block) -> Tensor:
            x = np.vstack([block.fixed[piece.rows].T, block.varying])
            if not len(x):
                return self._data(np.zeros(len(piece.rows)))
            return pt.dot(self._theta[first + block.place.start + np.arange(len(x))], self._data(x))

        needed, edge_of = np.unique([piece.y, piece.y + 1], return_inverse=True)
        slopes = pt.exp(self._theta[first + np.arange(factor.slopes.start, factor.slopes.stop)])
        edges = pt.dot(slopes, self._data(factor.ramps(needed))) + self._data(factor.beyond(needed))
        below, above = (edges[self._data(index)] for index in edge_of.reshape(2, -1))
        return [below, above, linear(mean), linear(spread)]

    def _as_tensor(self, values: Any) -> Tensor:
        return self._data(values) if isinstance(values, np.ndarray) else values
