"""The compiled loops of the flexible model's sampler. A row of `codes` is one chain's values."""

import math

import numpy as np

from miate.support.compiled import compiled, inner

_TINY = 1e-150
# Over an interval this narrow, two terms of a series give a normal probability to nine digits.
_NARROW = 0.02


@inner
def _feature(parts: np.ndarray, k: int, table: np.ndarray, codes: np.ndarray, chain: int) -> float:
    value = 1.0
    for part in range(parts.shape[1]):
        value *= table[parts[k, part, 1] + codes[chain, parts[k, part, 0]]]
    return value


@compiled
def features(parts: np.ndarray, table: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """(chain, feature). Each part of a feature is a column, and where it starts in `table`."""
    for chain in range(len(codes)):
        for k in range(len(parts)):
            out[chain, k] = _feature(parts, k, table, codes, chain)


@inner
def _log_likelihood(
    readers: np.ndarray,
    linear: np.ndarray,
    edges: np.ndarray,
    codes: np.ndarray,
    active: np.ndarray,
    chain: int,
) -> float:
    """Probabilities are multiplied while they can be, since a logarithm costs as much as one."""
    total, product = 0.0, 1.0
    for k in range(len(readers)):
        column, line, count, edge = readers[k, 0], readers[k, 1], readers[k, 2], readers[k, 3]
        if not active[chain, column]:
            continue
        y = codes[chain, column]
        if edge >= 0:
            scale = math.exp(-linear[line + 1]) * math.sqrt(0.5)
            near = (edges[edge + y] - linear[line]) * scale
            far = (edges[edge + y + 1] - linear[line]) * scale
            if near + far < 0:
                near, far = -far, -near
            width = far - near
            if width > 0 and width * max(1.0, far) < _NARROW:
                square = (near + far) ** 2 / 4
                probability = width * (1 + width**2 * (2 * square - 1) / 12) / math.sqrt(math.pi)
                total -= square
            else:
                probability = 0.5 * (math.erfc(near) - math.erfc(far))
            if probability > _TINY:
                product *= probability
            else:
                total -= max(near * near, -math.log(_TINY))
        else:
            peak = 0.0
            for level in range(line, line + count):
                peak = max(peak, linear[level])
            odds = math.exp(-peak)
            for level in range(line, line + count):
                odds += math.exp(linear[level] - peak)
            total += (linear[line + y - 1] if y else 0.0) - peak
            product /= odds
        if product < _TINY:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inner
def _metropolised(odds: np.ndarray, which: float, whether: float) -> int:
    """Liu's (1996) draw by these logarithms, which leaves the first more often than a plain one."""
    peak, others = odds[0], 0.0
    for c in range(1, len(odds)):
        peak = max(peak, odds[c])
    for c in range(len(odds)):
        odds[c] = math.exp(odds[c] - peak)
        others += odds[c] if c else 0.0
    c, left = 1, which * others - odds[1]
    while left > 0 and c + 1 < len(odds):
        c += 1
        left -= odds[c]
    return c if whether * (others + odds[0] - odds[c]) < others else 0


@compiled
def choose(
    column: int,
    chains: np.ndarray,
    candidates: np.ndarray,
    weights: np.ndarray,
    luck: np.ndarray,
    parts: np.ndarray,
    table: np.ndarray,
    slopes: np.ndarray,
    readers: np.ndarray,
    edges: np.ndarray,
    active: np.ndarray,
    codes: np.ndarray,
    linear: np.ndarray,
) -> np.ndarray:
    """Move each chain to one of its candidates, of which the first is its present code.

    `weights`, (candidate, chain), gain the log-likelihood of the `readers`, unless all candidates
    are alike. `slopes` are those of the column's features in the last lines of `linear`.
    """
    count, lines = len(candidates), slopes.shape[1]
    first, chosen = linear.shape[1] - lines, np.zeros(len(chains), np.int64)
    moved, logp, before = np.empty((count, lines)), np.zeros(count), np.empty(len(parts))
    odds, twin = np.empty(count), np.zeros(count, np.int64)
    for at in range(len(chains)):
        chain, varies = chains[at], False
        for c in range(1, count):
            varies |= candidates[c, at] != candidates[0, at]
        for c in range(count):
            same = 0
            while candidates[same, at] != candidates[c, at]:
                same += 1
            if same == c:
                codes[chain, column], own = candidates[c, at], moved[c]
                for line in range(lines):
                    own[line] = linear[chain, first + line]
                for k in range(len(parts) * varies):
                    value = _feature(parts, k, table, codes, chain)
                    if not c:
                        before[k] = value
                    change = value - before[k]
                    if change:
                        for line in range(lines):
                            own[line] += change * slopes[k, line]
                logp[c] = (
                    _log_likelihood(readers, own, edges, codes, active, chain) if varies else 0
                )
            weights[c, at] += logp[same]
            odds[c], twin[c] = weights[c, at], same
        chosen[at] = _metropolised(odds, luck[0, at], luck[1, at])
        best = twin[chosen[at]]
        codes[chain, column] = candidates[best, at]
        for line in range(lines):
            linear[chain, first + line] = moved[best, line]
    return chosen
