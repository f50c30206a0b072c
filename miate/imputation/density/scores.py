"""Scores and Louis's observed information, by the chain rule from each family's derivatives."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from miate.imputation.density.factors import Piece
from miate.imputation.density.joint import Density, Joint, Points

_NEGLIGIBLE = 1e-12


@dataclass
class Information:
    """Sums over rows, with respect to the standardised parameters and without the prior."""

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
) -> Information:
    """Louis's terms over the rows of `densities`. Mean scores are written to `row_scores`."""
    total = Information(0.0, np.zeros(joint.size), *np.zeros((2, joint.size, joint.size)))
    for density in densities:
        log_likelihood, weights = density.by_row(raw)
        scores, complete, missing = _louis(density, weights, joint.scaled(raw))
        scores *= joint.unit
        total.log_likelihood += log_likelihood.sum()
        total.gradient += scores.sum(axis=0)
        total.complete += complete * np.outer(joint.unit, joint.unit)
        total.missing += missing * np.outer(joint.unit, joint.unit)
        if row_scores is not None:
            row_scores[density.points.segments.labels] = scores
    return total


def gradient(joint: Joint, densities: Iterable[Density], raw: np.ndarray) -> np.ndarray:
    """The gradient of the log-likelihood of the rows of `densities`."""
    total = np.zeros(joint.size)
    for density in densities:
        weights = density.by_row(raw)[1]
        total += weighted_scores(joint, density.pieces, raw, weights[None])[0]
    return total


def weighted_scores(
    joint: Joint, pieces: Iterable[Piece], raw: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`weights @ S` for the complete-data scores S, (point, parameter), without forming them."""
    theta, total = joint.scaled(raw), np.zeros((len(weights), joint.size))
    for piece in pieces:
        factor, part = piece.factor, weights[:, piece.where]
        fixed, varying = factor.scaling.rows, _varying(piece)
        derivatives = factor.kernels.gradient(piece.y, *piece.arguments(theta))
        for k, (place, derivative) in enumerate(zip(_places(piece), derivatives, strict=True)):
            slopes = part * _finite(derivative)
            if k >= factor.predictors:
                total[:, place.start] += slopes.sum(axis=1)
                continue
            # The points of a row share its fixed columns, so they are added up first.
            by_row = np.array([np.bincount(piece.rows, slope, len(fixed)) for slope in slopes])
            total[:, place] += np.hstack([by_row @ fixed, slopes @ varying])
    return total * joint.unit


def _finite(values: Any) -> Any:
    """Zero in place of an overflow, which only a point of no weight can give."""
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0.0)


def _varying(piece: Piece) -> np.ndarray:
    return np.dot(_finite(piece.varying).T, piece.factor.scaling.varying_loadings)


def _places(piece: Piece) -> Iterator[slice]:
    """The parameters behind each argument of the family."""
    factor, first = piece.factor, piece.first
    for width in [factor.width] * factor.predictors + [1] * len(factor.family.parameters):
        yield slice(first, first + width)
        first += width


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
    factors = [piece.factor for piece in density.pieces]
    count = sum(f.run - f.predictors * (f.fixed_width - 1) for f in factors)
    channels = np.zeros((count + 1, len(points)))
    channel_of, by_row = np.full(size, count), np.ones((len(segments.labels), size))
    complete = np.zeros((size, size))
    wide, used = [], 0

    for piece in density.pieces:
        factor, varying, places = piece.factor, _varying(piece), list(_places(piece))
        live = weights[piece.where] > 0
        derivatives = [
            np.where(live, _finite(derivative), 0.0)
            for derivative in factor.kernels.gradient_and_hessian(piece.y, *piece.arguments(theta))
        ]
        fixed = factor.scaling.rows[segments.labels]
        for k, place in enumerate(places):
            shared = factor.fixed_width if k < factor.predictors else 1
            split, own = place.start + shared, place.stop - place.start - shared
            by_row[:, place.start : split] = fixed[:, :shared]
            channel_of[place.start : split] = used
            channel_of[split : place.stop] = used + 1 + np.arange(own)
            channels[used, piece.where] = derivatives[k]
            channels[used + 1 : used + 1 + own, piece.where] = derivatives[k] * varying.T[:own]
            if shared > 1:
                wide.append((used, slice(place.start, split)))
            used += 1 + own
        curvatures = [-weights[piece.where] * second for second in derivatives[len(places) :]]
        _add_curvature(
            complete, piece, places, curvatures, segments.of[piece.where], fixed, varying
        )

    means = np.add.reduceat(channels * weights, segments.starts, axis=1)
    centred = channels - means[:, segments.of]
    weighted = centred * weights
    missing = (weighted @ centred.T)[np.ix_(channel_of, channel_of)]
    for channel, place in wide:
        within = (_row_sums(points, weighted[channel]) @ centred.T)[:, channel_of]
        missing[place] = by_row[:, place].T @ (within * by_row)
        missing[:, place] = missing[place].T
    return means.T[:, channel_of] * by_row, complete, missing


def _row_sums(points: Points, weights: np.ndarray) -> sparse.csr_array:
    starts = np.append(points.segments.starts, len(points))
    return sparse.csr_array((weights, np.arange(len(points)), starts))


def _add_curvature(
    complete: np.ndarray,
    piece: Piece,
    places: Sequence[slice],
    curvatures: Sequence[np.ndarray],
    row_of: np.ndarray,
    fixed: np.ndarray,
    varying: np.ndarray,
) -> None:
    for (a, b), curvature in zip(piece.factor.kernels.pairs, curvatures, strict=True):
        if a >= piece.factor.predictors:
            block = np.array([[curvature.sum()]])
        elif b >= piece.factor.predictors:
            by_row = np.bincount(row_of, curvature, len(fixed))
            block = np.concatenate([by_row @ fixed, curvature @ varying])[:, None]
        else:
            weighted = varying.T * curvature
            sums = np.array([np.bincount(row_of, w, len(fixed)) for w in (curvature, *weighted)])
            cross = sums[1:] @ fixed
            block = np.block([[fixed.T * sums[0] @ fixed, cross.T], [cross, weighted @ varying]])
        complete[places[a], places[b]] = block
        complete[places[b], places[a]] = block.T
