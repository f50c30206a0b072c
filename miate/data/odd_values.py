"""Values that are probably not data: codes and labels for missing, wild numbers, stray levels."""

import re

import numpy as np

from miate.data.table import Column
from miate.errors import suggest
from miate.reading.entries import listing, means_missing
from miate.support.doubts import Gravity, warn

_CODES = np.array(
    [9, 99.9, 999.9, 9999.9, 99.99, 999.99]
    + [
        float(digit * (width - 1) + last)
        for width in range(2, 10)
        for digit, last in ("99", "98", "97", "88", "77", "66")
    ]
)
_SMALL_NEGATIVES = -np.arange(1.0, 10)
# In fewer rows than this, a wide gap or a thin level may well be chance.
_FEWEST_ROWS = 30
_PILE, _FEW, _THIN_LEVEL, _THIN_TAIL = 5, 3, 2, 25
_SHARES = np.array([0.01, 0.25, 0.5, 0.75])
_LAST_SIGN = re.compile(r"\W+$")


def warn_of_odd_numbers(column: Column, labelled: list[float]) -> None:
    """`labelled` are values of which the user has been warned already."""
    distinct, counts = np.unique(column.observed, return_counts=True)
    odd = _codes(distinct, counts) | np.isin(distinct, labelled)
    name, rest = column.name, distinct[~odd]
    wild = _wild(rest, counts[~odd])
    usual = rest[~wild]
    if len(codes := np.setdiff1d(distinct[odd], labelled)) and len(rest):
        warn(
            "missing_code",
            f"Column {name!r} holds {listing(codes)} in "
            f"{np.isin(column.values, codes).sum():,} of its rows, while its other values run "
            f"from {usual[0]:g} to {usual[-1]:g}. If that is a code for missing, pass "
            f"na_values={{{name!r}: [{listing(codes, len(codes))}]}} (--na-values); "
            "as it stands it counts as a number.",
            Gravity.VALUES,
        )
    if wild.any():
        rows = column.data_rows(np.isin(column.values, rest[wild]))
        warn(
            "wild_value",
            f"Column {name!r} holds {listing(float(f'{x:.7g}') for x in rest[wild])} in data row "
            f"{listing(rows)}, while its other values run from {usual[0]:.4g} to "
            f"{usual[-1]:.4g}. So wild a value can sway the estimate. If it is a slip, such as a "
            "lost decimal point or another unit, correct it, or blank it to have it imputed.",
            Gravity.VALUES,
        )


def _codes(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which of the sorted `distinct` values look like codes for missing."""
    found = np.zeros(len(distinct), bool)
    # Negative values are judged without the high codes, and the other way round.
    plain = ~np.isin(distinct, _CODES)
    found[plain] = np.arange(plain.sum()) < _low_codes(distinct[plain], counts[plain])
    rest = np.flatnonzero(~found)
    # A few wild values above a pile of codes must not hide it.
    piles = rest[~plain[rest] & (distinct[rest] > 9) & (counts[rest] >= _PILE)]
    if len(piles) and counts[plain & (distinct > distinct[piles[-1]])].sum() <= _FEW:
        rest = rest[~plain[rest] | (rest < piles[-1])]
    found[rest[len(rest) - _high_codes(distinct[rest], counts[rest]) :]] = True
    return found | ((distinct == 0) & _is_zero_a_code(distinct[~found], counts[~found]))


def _is_zero_a_code(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether zeros pile up far below a measurement such as a height, which tapers off above."""
    zeros, positive = counts[distinct == 0].sum(), distinct > 0
    if not _PILE <= zeros <= counts.sum() / 2 or positive.sum() < 15:
        return False
    values, total = distinct[positive], counts[positive].cumsum()
    lowest, low, median, high = values[total.searchsorted(total[-1] * _SHARES)]
    near_zero = counts[(distinct != 0) & (distinct < median / 4)].sum()
    is_far = median >= 2.5 * (high - low) and lowest >= 0.4 * median
    return bool(is_far and near_zero <= _FEW)


def _leading(mask: np.ndarray) -> int:
    return int(np.argmin(np.append(mask, False)))


def _step(values: np.ndarray) -> float:
    return float(np.diff(values).max())


def _low_codes(distinct: np.ndarray, counts: np.ndarray) -> int:
    """How many of the lowest values are codes."""
    large = _leading(np.isin(distinct, -_CODES[_CODES > 9]))
    every = large + _leading(np.isin(distinct[large:], _SMALL_NEGATIVES))
    rest, small = distinct[every:], distinct[large:every]
    if len(rest) >= 2 and rest[0] >= 0 and len(small):
        shares = counts[large:every] / counts.sum()
        # A scale from -2 to 2 may have no middle, and a change may dip just below zero.
        is_scale = small[0] == -rest[-1] and shares.sum() > 0.2
        is_apart = rest[0] - small[-1] >= 2 * _step(rest[:5]) and not is_scale
        near = small > -7
        is_piled = (shares[near] >= 0.01).all() and (rest[-1] >= -5 * small[near]).all()
        is_tail = small[-1] == rest[0] - 1 and (np.diff(counts[large : every + 3]) > 0).all()
        if (is_apart or (is_piled and not is_tail)) and near.sum() <= 4:
            return every
    for count in range(large + (small[:1] == -9).sum(), 0, -1):
        rest = distinct[count:]
        if len(rest) >= 2 and (rest[0] >= 0 or rest[0] - distinct[count - 1] >= np.ptp(rest)):
            return count
    return 0


def _high_codes(distinct: np.ndarray, counts: np.ndarray) -> int:
    """How many of the highest values are codes."""
    candidates = _leading(np.isin(distinct[::-1], [7, 8, *_CODES]))
    for count in range(min(candidates, len(distinct) - 2), 0, -1):
        rest, code = distinct[:-count], distinct[-count]
        gap = code - rest[-1]
        is_far = gap >= np.ptp(rest) and code >= 1.5 * rest[-1]
        if code <= 9 and rest[0] in (0, 1) and (np.diff(rest) == 1).all():
            # The answers to a question end abruptly, where a count would taper off.
            is_code = is_far or (gap > 1 and counts[-count - 1] >= max(10, 0.02 * counts.sum()))
            is_code = is_code and not _is_tail_of_count(distinct, counts, len(rest))
        elif code >= 9:
            is_piled = counts[-count:].sum() >= _PILE
            # A lone 9 among measurements is as likely a slip.
            is_code = is_far and (is_piled or code > 9 or not np.mod(rest, 1).any())
            is_code |= is_piled and len(rest) >= 10 and gap >= 5 * _step(rest[-5:])
        else:
            is_code = False
        if is_code:
            return count
    return 0


def _is_tail_of_count(distinct: np.ndarray, counts: np.ndarray, start: int) -> bool:
    """Where a count has thinned out, chance may leave a gap before a few 7s and 8s."""
    is_thin = counts[start - 1] < _THIN_TAIL and counts[start:].sum() < _PILE
    return bool(is_thin and distinct[0] == 0 and start > 3 and distinct[-1] < 9)


def _wild(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which values lie beyond a gap that no skewed or heavy-tailed column would leave."""
    wild, n = np.zeros(len(distinct), bool), counts.sum()
    if n < _FEWEST_ROWS:
        return wild
    most = max(_FEW, 0.02 * n)
    few_low, few_high = (int((c.cumsum() <= most).sum()) for c in (counts, counts[::-1]))
    # Each end widens the range by which the other is judged. So the lowest values are first set
    # aside, up to their widest gap, and that stands if they then prove to be wild.
    gaps = np.diff(distinct[: few_low + 1])
    for aside in (int(gaps.argmax()) + 1 if len(gaps) else 0, 0):
        end = len(distinct) - _count_beyond(distinct[aside:][::-1], few_high)
        if (start := _count_beyond(distinct[:end], few_low)) >= aside:
            break
    wild[:start] = wild[end:] = True
    return wild


def _count_beyond(values: np.ndarray, most: int) -> int:
    counts = range(min(most, len(values) - 2), 0, -1)
    return next((k for k in counts if _is_beyond(values[k - 1], values[k:])), 0)


def _is_beyond(value: float, rest: np.ndarray) -> bool:
    """`rest` is sorted, with the nearest first."""
    least, most = sorted(rest[[0, -1]])
    spans = abs(value - rest[0]) / (most - least)
    if value < least and 0 < most <= 5 * least:
        # The second is a height in inches among centimetres.
        return bool(value <= least / 3 or (value <= least / 2 and spans >= 1.5))
    if spans < 2 or spans >= 20 or len(rest) < 5:
        return bool(spans >= 5)
    if least < 0 or value < 0:
        return bool(spans >= 3)
    # A skewed column has wide gaps at its top, but not among its logarithms.
    return bool(value / most >= np.sqrt(most / (least or rest[-2])))


def warn_of_odd_levels(column: Column) -> None:
    name, levels = column.name, column.levels
    counts = dict(zip(levels, np.bincount(column.observed.astype(np.intp)), strict=True))
    # A dash beside a plus is a test result.
    doubtful = [x for x in levels if means_missing(x) or (x == "-" and "+" not in levels)]
    if doubtful:
        warn(
            "no_answer_level",
            f"Column {name!r} has {listing(doubtful)} among its levels, in "
            f"{sum(map(counts.__getitem__, doubtful)):,} of its rows. If that means missing, pass "
            f"na_values={{{name!r}: {doubtful!r}}} (--na-values); as it stands it counts as a "
            "level.",
            Gravity.VALUES,
        )
    thin = [x for x in levels if counts[x] <= _THIN_LEVEL and x not in doubtful]
    if thin and column.missing.any() and len(column.observed) >= _FEWEST_ROWS:
        common = {_LAST_SIGN.sub("", str(x)): x for x in levels if x not in thin}
        twin = common.get(_LAST_SIGN.sub("", str(thin[0])))
        warn(
            "thin_level",
            f"Column {name!r} has only one or two rows of the level {listing(thin)}, too few to "
            f"impute from or to compare.{'' if twin is None else suggest(thin[0], [twin])} Correct "
            "the spelling, merge it with another level, or list it in na_values= (--na-values).",
            columns=[name],
        )
