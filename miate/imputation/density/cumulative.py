"""An ordered column as intervals of a latent normal, whose mean and spread follow the predictors.

Value k of the observed ones is seen when the normal falls between cut points k and k + 1. These
are the normal scores of the column under a monotone, piecewise linear transformation with a
parameter for each slope, so that the variance includes learning the column's shape. A pile is
simply a wide interval.
"""

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from miate.data.table import Table
from miate.imputation.backend.function import Function
from miate.imputation.declaring.flexible_chain import FlexibleConditional
from miate.imputation.density.factors import Block, Piece
from miate.imputation.density.flexible_factors import FlexibleFactor
from miate.imputation.families import Family
from miate.imputation.families.base import Tensor
from miate.imputation.families.discrete import PROBIT_PER_LOGIT
from miate.imputation.families.special import FAR, HALF_LOG_TAU, log_ndtr_between
from miate.support.sorted_search import search_sorted

_STRETCH_SD = 1.0


def interval_logp(below: Tensor, above: Tensor, mean: Tensor, log_spread: Tensor) -> Tensor:
    precision = pt.exp(-log_spread)
    return log_ndtr_between((below - mean) * precision, (above - mean) * precision)


@cache
def interval_kernel() -> Function:
    inputs = [pt.dvector() for _ in range(4)]
    return Function(inputs, [interval_logp(*inputs)], fuse=True)


class CumulativeFactor(FlexibleFactor):
    """Its run holds the mean's coefficients, the spread's, and the logarithm of each slope."""

    def __init__(
        self,
        conditional: FlexibleConditional,
        family: Family,
        table: Table,
        missing: Collection[str],
    ) -> None:
        super().__init__(conditional, family, table, missing)
        columns, prior_sd = list[int](), list(self.prior_sd)
        for term in filter(conditional.spread.__contains__, self.design.places):
            self.spread_at[term] = len(prior_sd) + np.arange(len(self.mean_at[term]))
            columns += list(self.mean_at[term])
            prior_sd += [conditional.spread[term]] * len(self.mean_at[term])
        #: The design columns that the spread uses.
        self.spread_columns = np.array(columns, dtype=int)
        is_fixed = self.spread_columns < self.fixed_width
        self.spread_rows = self.scaling.rows[:, self.spread_columns[is_fixed]]
        self.spread_varying = self.spread_columns[~is_fixed] - self.fixed_width

        self.knots = self.scores.cuts[self.scores.knots]
        self.spread = slice(self.width, len(prior_sd))
        self.slopes = slice(len(prior_sd), len(prior_sd) + len(self.knots) - 1)
        self.run = self.size = self.slopes.stop
        self.origin, self.unit = np.zeros(self.size), np.ones(self.size)
        self.origin[self.slopes] = conditional.stretch
        self.prior_sd = np.array(prior_sd + [_STRETCH_SD] * (len(self.knots) - 1))
        self._last_edges = b"", np.empty(0)

    def encode(self, values: Any) -> Any:
        return self.scores.codes(values)

    def decode(self, drawn: np.ndarray) -> np.ndarray:
        return self.scores.values[drawn]

    def ramps(self, edges: np.ndarray) -> np.ndarray:
        """(slope, point): what each slope adds to these edges. The outermost two add `beyond`."""
        low, high = self.knots[:-1, None], self.knots[1:, None]
        return self.scores.cuts.take(edges - 1, mode="clip").clip(low, high) - np.clip(0, low, high)

    def beyond(self, edges: np.ndarray) -> np.ndarray:
        return FAR * ((edges == len(self.scores.values)) * 1.0 - (edges == 0))

    def edges(self, run: np.ndarray) -> np.ndarray:
        """Value k lies between edges k and k + 1."""
        key, edges = self._last_edges
        if key != run[self.slopes].tobytes():
            heights = np.exp(run[self.slopes]) @ self.ramps(self.scores.knots + 1)
            inner = np.interp(self.scores.cuts, self.knots, heights)
            edges = np.concatenate([[heights[0] - FAR], inner, [heights[-1] + FAR]])
            self._last_edges = run[self.slopes].tobytes(), edges
        return edges

    def coefficients(self, run: np.ndarray) -> np.ndarray:
        both = np.zeros((2, self.width))
        both[0], both[1, self.spread_columns] = run[: self.width], run[self.spread]
        return both

    @property
    def per_delta(self) -> np.ndarray:
        return np.array([PROBIT_PER_LOGIT, 0])

    def predictors_at(self, piece: Piece, run: np.ndarray) -> list[np.ndarray]:
        mean, log_spread = (piece.linear(row) for row in self.coefficients(run))
        if piece.offset is not None:
            mean = mean + self.per_delta[0] * piece.offset
        return [mean, log_spread]

    def logp(self, y: np.ndarray, predictors: Sequence[np.ndarray], run: np.ndarray) -> np.ndarray:
        edges = self.edges(run)
        return interval_kernel()(edges[y], edges[y + 1], *predictors)[0]

    def draw(
        self, predictors: Sequence[np.ndarray], run: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self.draw_codes(predictors, run, rng)[0]

    def draw_codes(
        self, predictors: Sequence[np.ndarray], run: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, log_spread = predictors
        latent = mean + np.exp(log_spread) * rng.standard_normal(mean.shape)
        codes = search_sorted(self.edges(run)[1:-1], latent)
        return self.decode(codes), codes

    def blocks(self, piece: Piece, run: np.ndarray) -> list[Block]:
        """Those of the mean, the spread, and the value's lower and upper edge."""
        slopes, nothing = np.exp(run[self.slopes, None]), self.spread_rows[:, :0]
        return [
            Block(slice(0, self.width), self.scaling.rows, piece.varying),
            Block(self.spread, self.spread_rows, piece.varying[self.spread_varying]),
            Block(self.slopes, nothing, slopes * self.ramps(piece.y), exponential=True),
            Block(self.slopes, nothing, slopes * self.ramps(piece.y + 1), exponential=True),
        ]

    @np.errstate(all="ignore")
    def derivatives(self, piece: Piece, run: np.ndarray, second: bool) -> Sequence[np.ndarray]:
        # By hand: PyTensor takes longer to differentiate this twice than a whole fit takes.
        mean, log_spread = predictors = self.predictors_at(piece, run)
        logp, w, edges = self.logp(piece.y, predictors, run), np.exp(-log_spread), self.edges(run)
        low, high = (edges[piece.y] - mean) * w, (edges[piece.y + 1] - mean) * w
        at_low, at_high = (np.exp(-0.5 * z * z - HALF_LOG_TAU - logp) for z in (low, high))
        by_below, by_above = -w * at_low, w * at_high
        first = [-by_below - by_above, low * at_low - high * at_high, by_below, by_above]
        if not second:
            return first
        # The second derivatives of the probability over itself, less products of the first.
        below, above = -w * low * by_below, -w * high * by_above
        spread_below, spread_above = by_below * (low * low - 1), by_above * (high * high - 1)
        bends = {
            **{(0, 0): below + above, (0, 1): -spread_below - spread_above},
            **{(0, 2): -below, (0, 3): -above},
            (1, 1): -(low * spread_below + high * spread_above) / w,
            **{(1, 2): spread_below, (1, 3): spread_above, (2, 2): below, (2, 3): 0, (3, 3): above},
        }
        return first + [bend - first[a] * first[b] for (a, b), bend in bends.items()]

    @property
    def vectors(self) -> dict[str, list[str]]:
        firsts = self.scores.values[self.scores.knots[:-1] + 1]
        short = [f"{value:.4g}" for value in firsts]
        is_clear = not self.column.whole and len(set(short)) == len(short)
        return {
            "spread": [self.terms[k] for k in self.spread_columns],
            "stretch": [
                f"from {x}" for x in (short if is_clear else map(self.column.show, firsts))
            ],
        }

    def summaries(self, raw: np.ndarray) -> dict[str, np.ndarray]:
        """`sigma`, in the column's units: half the width of a typical row's central 68%."""
        runs, values = (self.origin + raw).reshape(-1, self.size), self.scores.values
        heights = np.exp(runs[:, self.slopes]) @ self.ramps(self.scores.knots + 1)
        ends = [
            np.interp(r[0] + np.array([-1, 1]), h, self.knots)
            for r, h in zip(runs, heights, strict=True)
        ]
        sigma = (
            np.ptp(np.interp(ends, self.scores.cuts, (values[1:] + values[:-1]) / 2), axis=1) / 2
        )
        is_measured = not self.column.levels and np.ptp(sigma) > 0
        return {"sigma": sigma.reshape(raw.shape[:-1])} if is_measured else {}

    def to_user(self, raw: Any, xp: Any = np) -> tuple[Any, list[Any]]:
        run = (self.origin + raw)[..., None, :]
        return run[..., None, : self.width], [run[..., self.spread], xp.exp(run[..., self.slopes])]

    def from_user(self, coefficients: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
        spread, slopes = parameters
        run = np.concatenate([coefficients[..., 0, :], spread, np.log(slopes)], axis=-1)
        return run[..., 0, :] - self.origin
