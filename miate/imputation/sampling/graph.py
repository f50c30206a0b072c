"""The PyMC model: priors as random variables, and the observed-data likelihood as a potential."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from miate.imputation.cells.components import CONTINUOUS, KNOWN, Components
from miate.imputation.density import parameters as variables
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint, Points, Segments
from miate.imputation.density.kernels import symbolic_logp
from miate.imputation.density.priors import named_prior_logp
from miate.imputation.families import Normal
from miate.imputation.families.base import Tensor
from miate.imputation.families.special import HALF_LOG_TAU
from miate.imputation.sampling.integration import Integration

LATENT, DISCRETE = "latent_cells", "discrete_cells"
_PYTENSOR = SimpleNamespace(softplus=pt.softplus, exp=pt.exp, where=pt.switch)


@dataclass(frozen=True)
class _Block:
    """Points of the graph. `sampled` has the columns that depend on a variable for the cells."""

    points: Points
    sampled: Mapping[str, Tensor]
    log_weight: Tensor


def sampled_components(integration: Integration) -> Components:
    """The components whose cells are variables of the graph, crowded rows last."""
    parts = integration.latent, integration.mode.crowded
    width = max(part.width for part in parts)

    def joined(name: str, padded_axes: int = 0) -> np.ndarray:
        arrays = []
        for part in parts:
            array, padding = getattr(part, name), [(0, width - part.width)] * padded_axes
            arrays.append(np.pad(array, [(0, 0), *padding]) if padding else array)
        return np.concatenate(arrays)

    cells = joined("row"), joined("choice"), joined("slot"), joined("mean", 1), joined("root", 2)
    return Components(parts[0].joint, *cells)


def latent_positions(components: Components) -> tuple[np.ndarray, int]:
    """Where each row's z begins in the latent variable, by component, and that variable's size."""
    rows = Segments(components.row)
    sizes = np.maximum.reduceat(components.dimension, rows.starts)
    return (np.cumsum(sizes) - sizes)[rows.of], int(sizes.sum())


def gibbs_cells(crowded: Components) -> np.ndarray:
    """(crowded row, column): which cells are entries of the discrete variable, in C order."""
    return (crowded.choice != KNOWN) & np.array(
        [h.support.options > 1 for h in crowded.columns], bool
    )


def build_model(integration: Integration) -> pm.Model:
    return _Builder(integration).model


class _Builder:
    def __init__(self, integration: Integration) -> None:
        self.joint: Joint = integration.cover.components.joint
        self._count, self._mode = 0, integration.mode.raw
        with pm.Model(model=None) as self.model:
            raws = [self._parameters(factor) for factor in self.joint.factors]
            raw = pt.concatenate(raws)
            self._theta = self._data(self.joint.origin) + self._data(self.joint.unit) * raw
            total = pt.dot(
                self._data(integration.correction), raw - self._data(integration.mode.raw)
            )
            complete = np.ones(len(self.joint.table), dtype=bool)
            for hidden in self.joint.hidden.values():
                complete &= ~hidden.needed
            total += pt.add(0.0, *self._complete_terms(np.flatnonzero(complete)))
            cover = integration.cover.take(~complete[integration.cover.components.row])
            if len(cover.components):
                points = cover.points()
                total += self._likelihood(_Block(points, {}, self._data(points.log_weight)))
            if len(integration.latent) or len(integration.mode.crowded):
                total += self._likelihood(self._sampled_block(integration))
            pm.Potential("likelihood", total)

    def _data(self, values: Any) -> Tensor:
        """Data stay out of the graph's structure, so that one program serves every data set."""
        self._count += 1
        return pytensor.shared(
            np.require(values, requirements="C"), f"data{self._count}", borrow=True
        )

    def _parameters(self, factor: Factor) -> Tensor:
        name = variables.stem(factor)
        self.model.add_coords(variables.coords(factor) | {f"{name}_index": range(factor.size)})
        raw = pm.Normal(f"{name}_raw", 0, factor.prior_sd, shape=factor.size, dims=f"{name}_index")
        for label, dims, value in variables.named(factor, raw, pt):
            pm.Deterministic(label, value, dims=dims or None)
        if factor.priors:
            pm.Potential(f"{name}_prior", named_prior_logp(factor, raw))
        return raw

    def _complete_terms(self, rows: np.ndarray) -> Iterator[Tensor]:
        """The log-likelihood of `rows`, which have nothing to sum over, by factor and group."""
        points = Points(rows, {name: h.values[rows] for name, h in self.joint.hidden.items()})
        for piece in self.joint.density(points).pieces if len(rows) else ():
            factor, scaling = piece.factor, piece.factor.scaling
            if type(factor.family) is not Normal:
                at = np.arange(len(rows))[piece.where]
                yield self._logp(factor, piece.group, _Block(points, {}, 0.0), at).sum()
                continue
            # Sufficient statistics: the triangular factor keeps every sum of squared residuals.
            known = scaling.row_offset[piece.rows] + scaling.varying_pinned @ piece.varying
            columns = scaling.rows[piece.rows], piece.varying.T @ scaling.varying_loadings
            triangle: Any = np.linalg.qr(np.column_stack([*columns, piece.y - known]), mode="r")
            end = piece.first + factor.width
            fitted = pt.dot(self._data(triangle[:, :-1]), self._theta[np.arange(piece.first, end)])
            squares, log_sigma = (
                pt.sqr(self._data(triangle[:, -1]) - fitted).sum(),
                self._theta[end],
            )
            count = self._data(np.float64(len(piece.rows)))
            yield -0.5 * squares * pt.exp(-2 * log_sigma) - count * (log_sigma + HALF_LOG_TAU)

    def _sampled_block(self, integration: Integration) -> _Block:
        components, crowded = sampled_components(integration), integration.mode.crowded
        size, everyone = len(components), np.arange(len(components))
        first, latent_size = latent_positions(components)
        points = components.place(everyone, np.zeros((size, components.width)))
        in_gibbs = np.zeros(components.choice.shape, dtype=bool)
        in_gibbs[size - len(crowded) :] = gibbs_cells(crowded)
        entry = (np.cumsum(in_gibbs) - 1).reshape(in_gibbs.shape)
        if latent_size:
            self.model.add_coord("latent_cell", range(latent_size))
            z = pm.Normal(LATENT, shape=latent_size, dims="latent_cell")
        if in_gibbs.any():
            last = np.array([h.support.options - 1 for h in components.columns])[
                np.nonzero(in_gibbs)[1]
            ]
            self.model.add_coord("discrete_cell", range(len(last)))
            choices = pm.DiscreteUniform(DISCRETE, 0, last, shape=len(last), dims="discrete_cell")

        sampled, log_weight = {}, self._data(np.zeros(size))
        for k, hidden in enumerate(components.columns):
            value, weight = self._data(points.values[hidden.name]), None
            if len(at := np.flatnonzero(components.choice[:, k] == CONTINUOUS)):
                cells, log_slope = self._continuous(components.take(at), k, z, first[at])
                value = sampled[hidden.name] = self._overlay(value, size, at, cells)
                weight = self._overlay(self._data(np.zeros(size)), size, at, log_slope)
            if len(at := np.flatnonzero(in_gibbs[:, k])):
                atoms = len(hidden.support.atoms)
                own = choices[self._data(entry[at, k])]
                chosen = self._overlay(self._data(np.full(size, atoms)), size, at, own)
                # A step method may propose a choice out of range, which the prior then refuses.
                atom = self._data(hidden.support.atoms)[pt.clip(chosen, 0, atoms - 1)]
                sampled[hidden.name] = pt.switch(chosen < atoms, atom, value)
                weight = None if weight is None else pt.switch(chosen < atoms, 0.0, weight)
            log_weight = log_weight if weight is None else log_weight + weight
        return _Block(points, sampled, log_weight)

    def _overlay(self, base: Tensor, size: int, at: np.ndarray, values: Tensor) -> Tensor:
        source = np.arange(size)
        source[at] = size + np.arange(len(at))
        return pt.concatenate([base, values])[self._data(source)]

    def _continuous(
        self, components: Components, k: int, z: Tensor, first: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """The symbolic twin of `Components.place`, for column `k`."""
        hidden, rows, slot = components.columns[k], components.row, components.slot[:, k]
        each = np.arange(len(components))
        loadings = components.root[each, slot, : slot.max() + 1].T
        sources = first + np.minimum(np.arange(len(loadings))[:, None], slot)
        u = pt.add(
            *(self._data(a) * z[self._data(b)] for a, b in zip(loadings, sources, strict=True))
        )
        stretched, log_slope = hidden.stretch(
            self._data(components.mean[each, slot]) + u, rows, _PYTENSOR
        )
        slope = hidden.slope[rows]
        constant = np.log(np.abs(slope * components.root[each, slot, slot])) + HALF_LOG_TAU
        log_slope += self._data(constant) + 0.5 * pt.sqr(z[self._data(first + slot)])
        return self._data(hidden.offset[rows]) + self._data(slope) * stretched, log_slope

    def _likelihood(self, block: _Block) -> Tensor:
        """The sum over rows of the log of the sum over their points."""
        points, segments = block.points, block.points.segments
        terms = pt.add(
            block.log_weight, *(t for f in self.joint.factors for t in self._terms(f, block))
        )
        if len(segments.starts) == len(points):
            return terms.sum()
        # Any likely point of a row keeps its sum in range, and costs less than the largest.
        anchor = disconnected_grad(terms[self._data(self._likeliest(points))])
        row_of, zeros = self._data(segments.of), self._data(np.zeros(len(segments.starts)))
        totals = pt.inc_subtensor(zeros[row_of], pt.exp(terms - anchor[row_of]))
        return (pt.log(totals) + anchor).sum()

    def _terms(self, factor: Factor, block: _Block) -> Iterator[Tensor]:
        """Vectors over the points that add up to the factor's log-density."""
        points, everywhere = block.points, np.arange(len(block.points))
        groups, arms = range(len(factor.groups)), None
        if factor.by is not None and factor.by.name not in block.sampled:
            arms = factor.group_at(points.rows, points.values)
        # Arms that are known do not overlap, so one vector holds them all.
        for together in [groups] if arms is not None else [[group] for group in groups]:
            parts, source, used = [], np.full(len(points), -1), 0
            for group in together:
                applies = self.joint.active[factor][points.rows]
                applies = applies if arms is None else applies & (arms == factor.groups[group])
                if applies.any():
                    at, copy_of = self._distinct(factor, block, np.flatnonzero(applies))
                    parts.append(self._logp(factor, group, block, at))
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

    def _logp(self, factor: Factor, group: int, block: _Block, at: np.ndarray) -> Tensor:
        scaling, rows = factor.scaling, block.points.rows[at]
        values = {name: block.points.values[name][at] for name in factor.reads}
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

        logp = symbolic_logp(
            factor.family, self._as_tensor(factor.response_at(rows, values)), arguments
        )
        if factor.by is not None and factor.by.name in block.sampled:
            return pt.switch(pt.eq(values[factor.by.name], factor.groups[group]), logp, 0.0)
        return logp

    def _as_tensor(self, values: Any) -> Tensor:
        return self._data(values) if isinstance(values, np.ndarray) else values
