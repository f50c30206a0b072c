"""The multinomial logit's derivatives in closed form. PyTensor's would grow as levels squared."""

from itertools import combinations_with_replacement

import numpy as np


def _log_chances(predictors: tuple[np.ndarray, ...]) -> np.ndarray:
    """(level, point)"""
    shifted = np.array([np.zeros(len(predictors[0])), *predictors])
    shifted -= shifted.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


class MultinomialKernels:
    @np.errstate(all="ignore")
    def logp(self, y: np.ndarray, *predictors: np.ndarray) -> tuple[np.ndarray]:
        return (_log_chances(predictors)[y.astype(np.intp), np.arange(len(y))],)

    @np.errstate(all="ignore")
    def gradient(self, y: np.ndarray, *predictors: np.ndarray) -> tuple[np.ndarray, ...]:
        levels = np.arange(1, 1 + len(predictors))[:, None]
        return tuple((y == levels) - chances(predictors))

    def gradient_and_hessian(
        self, y: np.ndarray, *predictors: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        p, pairs = chances(predictors), combinations_with_replacement(range(len(predictors)), 2)
        return *self.gradient(y, *predictors), *(p[a] * (p[b] - (a == b)) for a, b in pairs)


@np.errstate(all="ignore")
def chances(predictors: tuple[np.ndarray, ...]) -> np.ndarray:
    """(level, point), without the first level."""
    return np.exp(_log_chances(predictors)[1:])


def curvature(predictors: tuple[np.ndarray, ...], x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted information for the design `x`, (column, point), in one large product."""
    p, width = np.nan_to_num(chances(predictors)), len(x)
    rooted = (p[:, None] * (x * np.sqrt(weights))).reshape(-1, len(weights))
    total = -rooted @ rooted.T
    for k, own in enumerate(p):
        place = slice(k * width, (k + 1) * width)
        total[place, place] += x * (own * weights) @ x.T
    return total
