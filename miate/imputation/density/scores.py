"""Scores and Louis's observed information, by the chain rule from each family's derivatives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from miate.imputation.density import multinomial
from miate.imputation.density.factors import Block, Piece
from miate.imputation.density.joint import Density, Joint, Segments
from miate.imputation.families import Nominal
from miate.support.threads import map_in_order

_NEGLIGIBLE, _FEW_LEVELS = 1e-12, 8


@dataclass
class Information:
    """Weighted sums over rows, in the standardised parameters and without the prior."""

    log_likelihood: float
    gradient: np.ndarray
    #: Minus the expected complete-data Hessian.
    complete: np.ndarray
    #: The variance of the complete-data score within rows.
    missing: np.ndarray


class _Part(NamedTuple):
    """What some rows add, in the scaled parameters."""

    rows: np.ndarray
    log_likelihood: np.ndarray | float
    scores: np.ndarray
    #: Its blocks on the diagonal, since no two pieces share a parameter.
    complete: list[tuple[slice, np.ndarray]]
    missing: np.ndarray | None


def information(
    joint: Joint,
    densities: Iterable[Density],
    raw: np.ndarray,
    row_scores: np.ndarray | None = None,
    share: float | None = None,
) -> Information:
    """Louis's terms over the rows of `densities`. Mean scores are written to `row_scores`.

    Points that were drawn at `raw` each have the same `share` of their row, and no likelihood.
    """
    total = Information(0.0, np.zeros(joint.size), *np.zeros((2, joint.size, joint.size)))
    theta = joint.scaled(raw)

    def of(density: Density) -> _Part:
        if share is None:
            return _louis(density, *density.by_row(raw), theta, np.float64)
        # Single precision is twice as quick, and its error is far below that of the draws.
        return _louis(density, 0.0, np.full(len(density.points), share), theta, np.float32)

    for part in map_in_order(of, densities, joint.threads):
        counts, scores = joint.weights(part.rows), part.scores * joint.unit
        total.log_likelihood += np.sum(counts * part.log_likelihood)
        total.gradient += counts @ scores
        for own, complete in part.complete:
            total.complete[own, own] += complete
        if part.missing is not None:
            total.missing += part.missing
        if row_scores is not None:
            row_scores[part.rows] = scores
    for matrix in (total.complete, total.missing):
        matrix *= joint.unit
        matrix *= joint.unit[:, None]
    return total


def gradient(joint: Joint, densities: Iterable[Density], raw: np.ndarray) -> np.ndarray:
    """The gradient of the log-likelihood of the rows of `densities`."""
    total = np.zeros(joint.size)
    for density in densities:
        weights = density.by_row(raw)[1] * joint.weights(density.points.rows)
        total += weighted_scores(joint, density.pieces, raw, weights[None])[0]
    return total


def weighted_scores(
    joint: Joint, pieces: Iterable[Piece], raw: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`weights @ S` for the complete-data scores S, (point, parameter), without forming them."""
    theta, total = joint.scaled(raw), np.zeros((len(weights), joint.size))
    for piece in pieces:
        factor, run, part = piece.factor, piece.run(theta), weights[:, piece.where]
        own = total[:, piece.first : piece.first + factor.run]
        derivatives = factor.derivatives(piece, run, second=False)
        for block, derivative in zip(factor.blocks(piece, run), derivatives, strict=True):
            slopes, (shared, other) = part * _finite(derivative), _places(block, 0)
            own[:, other] += slopes @ block.varying.T
            if block.fixed.shape[1]:
                # The points of a row share its fixed columns, so they are added up first.
                by_row = [np.bincount(piece.rows, slope, len(block.fixed)) for slope in slopes]
                own[:, shared] += np.array(by_row) @ block.fixed
    return total * joint.unit


def _finite(values: Any) -> Any:
    """Zero in place of an overflow, which only a point of no weight can give."""
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0.0)


def _places(block: Block, first: int) -> tuple[slice, slice]:
    """Those of a block's fixed and of its varying columns, in a run that begins at `first`."""
    start, stop = first + block.place.start, first + block.place.stop
    split = start + block.fixed.shape[1]
    return slice(start, split), slice(split, stop)


def _louis(
    density: Density, log_likelihood: Any, weights: np.ndarray, theta: np.ndarray, dtype: type
) -> _Part:
    """A point's score is `channels[channel_of] * by_row`: a few numbers that vary between the
    points of a row, times columns that do not.
    """
    points, size = density.points, len(theta)
    segments = points.segments
    weights = np.where(weights > _NEGLIGIBLE, weights, 0.0)
    counted = weights * density.joint.weights(points.rows)
    channel_of, by_row = np.zeros(size, dtype=int), np.ones((len(segments.labels), size))
    complete, entries, shared_places, count = [], [], [], 1
    for piece in density.pieces:
        factor, run, weight = piece.factor, piece.run(theta), counted[piece.where]
        blocks, live = factor.blocks(piece, run), weights[piece.where] > 0
        half = np.zeros((factor.run, factor.run))
        has_many_levels = type(factor.family) is Nominal and factor.predictors > _FEW_LEVELS
        derivatives = [
            np.where(live, _finite(derivative), 0.0)
            for derivative in factor.derivatives(piece, run, second=not has_many_levels)
        ]
        for block, derivative in zip(blocks, derivatives, strict=False):
            shared, other = _places(block, piece.first)
            if block.fixed.shape[1]:
                by_row[:, shared], channel_of[shared] = block.fixed[segments.labels], count
                entries.append((count, piece.where, derivative[None]))
                shared_places.append(shared)
                count += 1
            if len(block.varying):
                if not channel_of[other.start]:  # Two arguments may share their parameters.
                    channel_of[other] = count + np.arange(len(block.varying))
                    count += len(block.varying)
                scores = derivative * block.varying
                entries.append((channel_of[other.start], piece.where, scores))
                if block.exponential:
                    half[block.place, block.place] -= np.diag(scores @ weight) / 2
        if has_many_levels:
            x = np.vstack([blocks[0].fixed[piece.rows].T, blocks[0].varying])
            half += multinomial.curvature(tuple(factor.predictors_at(piece, run)), x, weight) / 2
        else:
            curvatures = [-weight * second for second in derivatives[len(blocks) :]]
            _add_curvature(half, piece, blocks, curvatures)
        complete.append((slice(piece.first, piece.first + factor.run), half + half.T))

    channels = np.zeros((count, len(points)))
    for first, where, values in entries:
        for channel, value in zip(channels[first:], values, strict=False):
            channel[where] += value
    sizes, means, missing = np.bincount(segments.of), channels, None
    if len(points) > len(sizes):
        means = np.add.reduceat(channels * weights, segments.starts, axis=1)
        if (sizes == 1).any():
            several = (sizes > 1)[segments.of]
            channels, counted, sizes = channels[:, several], counted[several], sizes * (sizes > 1)
        channels -= means.repeat(sizes, axis=1)
        rooted = np.multiply(channels, np.sqrt(counted), dtype=dtype).take(channel_of, axis=0)
        for place in shared_places:
            rooted[place] *= by_row[:, place].T.astype(dtype).repeat(sizes, axis=1)
        missing = rooted @ rooted.T
    by_row *= means.T[:, channel_of]
    return _Part(segments.labels, log_likelihood, by_row, complete, missing)


def _add_curvature(
    half: np.ndarray, piece: Piece, blocks: Sequence[Block], curvatures: Sequence[np.ndarray]
) -> None:
    """Add to a matrix whose sum with its own transpose is the complete information."""
    rows = Segments(piece.rows)
    fixed = [block.fixed[rows.labels] for block in blocks]

    def by_row(values: np.ndarray) -> np.ndarray:
        if len(rows.starts) == len(piece.rows):
            return values
        return np.add.reduceat(values, rows.starts, axis=-1)

    pairs = combinations_with_replacement(range(len(blocks)), 2)
    for (a, b), curvature in zip(pairs, curvatures, strict=True):
        (shared_a, other_a), (shared_b, other_b) = (_places(blocks[k], 0) for k in (a, b))
        curvature = curvature / 2 if a == b else curvature
        weighted = blocks[a].varying * curvature
        half[other_a, other_b] += weighted @ blocks[b].varying.T
        if fixed[b].size and len(weighted):
            half[other_a, shared_b] += by_row(weighted) @ fixed[b]
        if fixed[a].size and len(blocks[b].varying):
            half[other_b, shared_a] += by_row(blocks[b].varying * curvature) @ fixed[a]
        if fixed[a].size and fixed[b].size:
            half[shared_a, shared_b] += fixed[a].T * by_row(curvature) @ fixed[b]
