"""Scores and Louis's observed information, by the chain rule from each family's derivatives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from miate.imputation.density import multinomial
from miate.imputation.density.factors import Block, Piece
from miate.imputation.density.joint import Density, Joint, Points, Segments
from miate.imputation.families import Nominal

_NEGLIGIBLE, _FEW_LEVELS = 1e-12, 8
_CACHED_NUMBERS = 50_000


@dataclass
class Information:
    """Weighted sums over rows, in the standardised parameters and without the prior."""

    log_likelihood: float
    gradient: np.ndarray
    #: Minus the expected complete-data Hessian.
    complete: np.ndarray
    #: The variance of the complete-data score within rows.
    missing: np.ndarray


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
    units = np.outer(joint.unit, joint.unit)
    for density in densities:
        counts = joint.weights(density.points.segments.labels)
        if share is None:
            log_likelihood, weights = density.by_row(raw)
        else:
            log_likelihood, weights = np.zeros(len(counts)), np.full(len(density.points), share)
        scores, complete, missing = _louis(density, weights, joint.scaled(raw))
        scores *= joint.unit
        total.log_likelihood += counts @ log_likelihood
        total.gradient += counts @ scores
        total.complete += complete * units
        total.missing += missing * units
        if row_scores is not None:
            row_scores[density.points.segments.labels] = scores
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
    density: Density, weights: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean scores by row, the complete information and the missing information.

    A point's score is `channels[channel_of] * by_row`: a few numbers that vary between the points
    of a row, times columns that do not. So the work is points x channels, not x parameters.
    """
    points, size = density.points, len(theta)
    segments = points.segments
    weights = np.where(weights > _NEGLIGIBLE, weights, 0.0)
    counted = weights * density.joint.weights(points.rows)
    channel_of, by_row = np.zeros(size, dtype=int), np.ones((len(segments.labels), size))
    half, entries, wide, count = np.zeros((size, size)), [], [], 1
    for piece in density.pieces:
        factor, run, weight = piece.factor, piece.run(theta), counted[piece.where]
        blocks, live = factor.blocks(piece, run), weights[piece.where] > 0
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
                wide.append((count, shared))
                count += 1
            if len(block.varying):
                if not channel_of[other.start]:  # Two arguments may share their parameters.
                    channel_of[other] = count + np.arange(len(block.varying))
                    count += len(block.varying)
                scores = derivative * block.varying
                entries.append((channel_of[other.start], piece.where, scores))
                if block.exponential:
                    half[other, other] -= np.diag(scores @ weight) / 2
        if has_many_levels:
            x = np.vstack([blocks[0].fixed[piece.rows].T, blocks[0].varying])
            own = slice(piece.first, piece.first + factor.run)
            half[own, own] += (
                multinomial.curvature(tuple(factor.predictors_at(piece, run)), x, weight) / 2
            )
        else:
            curvatures = [-weight * second for second in derivatives[len(blocks) :]]
            _add_curvature(half, piece, blocks, curvatures)

    channels = np.zeros((count, len(points)))
    for first, where, values in entries:
        for channel, value in zip(channels[first:], values, strict=False):
            channel[where] += value
    if len(points) == len(segments.starts):
        return channels.T[:, channel_of] * by_row, half + half.T, np.zeros((size, size))
    means, centred, rooted = np.empty((count, len(by_row))), channels, np.sqrt(counted)
    sizes, step = np.bincount(segments.of), 1 + _CACHED_NUMBERS // len(points)
    by_point = np.empty((len(points), count))
    # In place and a few channels at a time, since all of them overflow the processor's cache.
    for some in (slice(first, first + step) for first in range(0, count, step)):
        means[some] = np.add.reduceat(channels[some] * weights, segments.starts, axis=1)
        centred[some] -= means[some].repeat(sizes, axis=1)
        centred[some] *= rooted
        by_point[:, some] = centred[some].T
    missing = (centred @ centred.T).take(channel_of, axis=0).take(channel_of, axis=1)
    for channel, place in wide:
        if centred[channel].any():
            within = (_row_sums(points, centred[channel]) @ by_point).take(channel_of, axis=1)
            within *= by_row
            missing[place] = by_row[:, place].T @ within
            missing[:, place] = missing[place].T
    return means.T[:, channel_of] * by_row, half + half.T, missing


def _row_sums(points: Points, weights: np.ndarray) -> sparse.csr_array:
    starts = np.append(points.segments.starts, len(points))
    return sparse.csr_array((weights, np.arange(len(points)), starts))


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
        (shared_a, other_a), (shared_b, other_b) = (_places(blocks[k], piece.first) for k in (a, b))
        curvature = curvature / 2 if a == b else curvature
        weighted = blocks[a].varying * curvature
        half[other_a, other_b] += weighted @ blocks[b].varying.T
        if fixed[b].size and len(weighted):
            half[other_a, shared_b] += by_row(weighted) @ fixed[b]
        if fixed[a].size and len(blocks[b].varying):
            half[other_b, shared_a] += by_row(blocks[b].varying * curvature) @ fixed[a]
        if fixed[a].size and fixed[b].size:
            half[shared_a, shared_b] += fixed[a].T * by_row(curvature) @ fixed[b]
