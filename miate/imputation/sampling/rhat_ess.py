"""Rank-normalised R-hat and bulk effective sample size (Vehtari and others, 2021).

They equal ArviZ's, whose import alone takes as long as a fit. Draws are (chain, draw, parameter).
"""

import numpy as np
from scipy import special


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = map(_normal_scores, (split, np.abs(split - np.median(split, axis=(0, 1)))))
    with np.errstate(all="ignore"):
        return np.maximum(_rhat(bulk), _rhat(tails)), _ess(bulk)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Blom's scores of the ranks over all chains, with ties averaged."""
    size = draws.shape[0] * draws.shape[1]
    values = np.ascontiguousarray(draws.reshape(size, -1).T)
    order, place = values.argsort(axis=1), np.arange(size)
    opens = np.diff(np.take_along_axis(values, order, 1), prepend=np.nan) != 0
    first = np.maximum.accumulate(place * opens, axis=1)
    ends = np.where(np.roll(opens, -1, axis=1), place + 1, size)[:, ::-1]
    doubled = np.empty_like(order)
    np.put_along_axis(doubled, order, first + np.minimum.accumulate(ends, axis=1)[:, ::-1], 1)
    scores = special.ndtri((np.arange(2 * size) / 2 + 1 / 8) / (size + 1 / 4))
    return scores[doubled.T].reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within a chain, and an estimate of the posterior's from all of them."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _rhat(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    chains, length, size = draws.shape
    within, overall = _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), axis=0)[:length] / length
    correlation = 1 - (within - covariance) / overall
    correlation[0] = 1.0
    # Geyer's rule: add up pairs of lags while they are positive, and let no pair exceed the last.
    pairs = correlation[: max(1, (length - 1) // 2) * 2].reshape(-1, 2, size).sum(axis=1)
    counted = np.logical_and.accumulate(pairs[:-1] > 0)
    end, each = counted.sum(axis=0), np.arange(size)
    last = correlation[2 * end, each]
    time = 2 * (np.minimum.accumulate(pairs[:-1]) * counted).sum(axis=0) - 1
    time += np.where(pairs[end, each] >= 0, last, last.clip(0))
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
