"""How well a column's observed values fit each shape, as the largest mean log-likelihood."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special


def normal(y: np.ndarray) -> float:
    return -0.5 * (1 + np.log(2 * np.pi)) - np.log(y.std())


def log_normal(y: np.ndarray) -> float:
    return normal(logs := np.log(y)) - logs.mean()


def gamma(y: np.ndarray) -> float:
    mean_log = np.log(y).mean()
    gap = np.log(y.mean()) - mean_log
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Minka's approximation
    return shape * (np.log(shape) - gap - 1) - special.gammaln(shape) - mean_log


def two_part(y: np.ndarray) -> float:
    """Zeros beside a gamma or a log-normal amount."""
    amounts, share = y[y > 0], np.mean(y > 0)
    amount = max(gamma(amounts), log_normal(amounts))
    return share * amount - special.entr([share, 1 - share]).sum()


def negative_binomial(y: np.ndarray) -> float:
    mean = y.mean()

    def logp(k: np.ndarray, log_size: float) -> np.ndarray:
        size = np.exp(min(log_size, 12))  # by then it is a Poisson
        ways = special.gammaln(k + size) - special.gammaln(size) - special.gammaln(k + 1)
        return ways - size * np.log1p(mean / size) - k * np.log1p(size / mean)

    return _largest(logp, y, [1.0])


def clipped_normal(y: np.ndarray, rounded: bool) -> float:
    """A normal whose negative values are recorded as zero."""
    unit = y.std()
    half_step = 0.5 * rounded / unit

    def logp(x: np.ndarray, mean: float, log_spread: float) -> np.ndarray:
        spread = np.exp(log_spread)
        z, half = (x / unit - mean) / spread, half_step / spread
        if rounded:
            upper, lower = special.log_ndtr(half - abs(z)), special.log_ndtr(-half - abs(z))
            inside = upper + np.log1p(-np.exp(lower - upper))
        else:
            inside = -0.5 * (z**2 + np.log(2 * np.pi)) - np.log(spread * unit)
        return np.where(x == 0, special.log_ndtr(z + half), inside)

    return _largest(logp, y, [y.mean() / unit, 0.2])


def _largest(logp: Callable[..., np.ndarray], y: np.ndarray, start: Sequence[float]) -> float:
    from scipy import optimize  # slow to import

    values, counts = np.unique(y, return_counts=True)
    with np.errstate(all="ignore"):
        best = optimize.minimize(lambda p: -counts @ logp(values, *p), start, method="Nelder-Mead")
    return -best.fun / len(y)
