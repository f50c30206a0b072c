"""Rows whose cells have too many combinations to sum over are represented by Gibbs draws."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import GibbsSampler, Shifts, grouped_by_row
from miate.imputation.cells.flexible_sampler import FlexibleSampler
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint, Points
from miate.imputation.density.scores import Information, information, weighted_scores
from miate.support.threads import map_in_order

Sampler = GibbsSampler | FlexibleSampler
# Below this many chains, a sweep's time is the interpreter's and not the arithmetic's.
_CHAINS, _MOST_COPIES = 2000, 8
# The noise in a curvature falls with its points, and grows with its parameters.
_POINTS, _POINTS_PER_PARAMETER, _DRAWS = 14_000, 10, (4, 64)


def curvature_draws(gibbs: Components) -> int:
    """How many draws of each row give a steady curvature: a power of two."""
    wanted = (_POINTS + _POINTS_PER_PARAMETER * gibbs.joint.size) / max(len(gibbs), 1)
    return int(np.clip(2 ** np.round(np.log2(wanted)), *_DRAWS))


def gibbs_sampler(gibbs: Components, copies: int = 1, shifts: Shifts | None = None) -> Sampler:
    kind = FlexibleSampler if gibbs.joint.is_flexible else GibbsSampler
    return kind(gibbs, copies, shifts)


class GibbsDraws:
    """Nearly independent draws of every Gibbs row, from a few chains for each."""

    def __init__(self, gibbs: Components, rng: np.random.Generator) -> None:
        self._copies = 2 ** int(np.log2(np.clip(_CHAINS / max(len(gibbs), 1), 1, _MOST_COPIES)))
        self.sampler, self._rng = gibbs_sampler(gibbs, self._copies), rng

    def take(self, raw: np.ndarray, count: int) -> list[Points]:
        """Sets of points that hold `count` draws of each row in all: a power of two."""
        if not len(self.sampler.components):
            return []
        return [self.sampler.draw(raw, self._rng) for _ in range(count // self._copies)]


def drawn_information(
    joint: Joint,
    draws: Sequence[Points],
    raw: np.ndarray,
    count: int,
    masks: Mapping[Factor, np.ndarray] | None = None,
    row_scores: np.ndarray | None = None,
) -> Information:
    """Louis's terms from `count` draws of each row at `raw`, for the factors' rows in `masks`."""
    masks = joint.active if masks is None else masks
    densities = (joint.density_in(points, masks) for points in grouped_by_row(joint, draws))
    found = information(joint, densities, raw, row_scores, share=1 / count)
    # A variance about the mean of the same draws falls short by their noise.
    found.missing *= count / (count - 1)
    return found


def drawn_gradient(
    joint: Joint, draws: Iterable[Points], raw: np.ndarray, masks: Mapping[Factor, np.ndarray]
) -> np.ndarray:
    """The weighted sum of the scores of all these points."""

    def of(points: Points) -> np.ndarray:
        weights = joint.weights(points.rows)[None]
        return weighted_scores(joint, joint.density_in(points, masks).pieces, raw, weights)[0]

    return sum(map_in_order(of, draws, joint.threads), np.zeros(joint.size))
