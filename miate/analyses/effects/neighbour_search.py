"""The loops of the search for nearest neighbours, compiled by Numba and cached on disk.

Points have a row each. A search writes its pairs to `pairs`, (seeker, donor) by pair, and returns
their number, or -1 if they do not fit.
"""

import math

import numpy as np

from miate.support.compiled import compiled, inner

# Distances, in standard deviations, that differ by less than this are tied.
_TIE = 1e-9
_LEAF, _CHUNK = 16, 64


@compiled
def drop_repeats(points: np.ndarray, order: np.ndarray, kept: np.ndarray, place: np.ndarray) -> int:
    """Copy to `kept` each point that differs from the one before it in `order`."""
    last = -1
    for i in order:
        same = last >= 0
        for j in range(points.shape[1]):
            same = same and points[i, j] == kept[last, j]
        if not same:
            last += 1
            for j in range(points.shape[1]):
                kept[last, j] = points[i, j]
        place[i] = last
    return last + 1


@inner
def _squared_distance(a: np.ndarray, i: int, b: np.ndarray, k: int) -> float:
    total = 0.0
    for j in range(a.shape[1]):
        gap = a[i, j] - b[k, j]
        total += gap * gap
    return total


@inner
def _offer(
    squared: float,
    donor: int,
    held: int,
    near: np.ndarray,
    which: np.ndarray,
    copies: np.ndarray,
    count: int,
) -> tuple[int, float]:
    """Sort a donor into the `held` nearest. Returns how many stay, and their squared reach."""
    at = held
    while at and near[at - 1] > squared:
        near[at], which[at] = near[at - 1], which[at - 1]
        at -= 1
    near[at], which[at] = squared, donor
    reach, rows = math.inf, 0
    for k in range(held + 1):
        if near[k] > reach:
            return k, reach
        if rows < count <= rows + copies[which[k]]:
            radius = math.sqrt(near[k]) + _TIE
            reach = max(radius * radius, near[k])
        rows += copies[which[k]]
    return held + 1, reach


@inner
def _write_pairs(pairs: np.ndarray, found: int, seeker: int, which: np.ndarray, held: int) -> int:
    if found + held > pairs.shape[1]:
        return -1
    for k in range(held):
        pairs[0, found + k], pairs[1, found + k] = seeker, which[k]
    return found + held


@compiled
def grow_tree(points: np.ndarray, labels: np.ndarray, nodes: np.ndarray, cuts: np.ndarray) -> None:
    """Arrange `points` and their `labels` as a k-d tree, halving the widest side of each box.

    A node is (first point, end, axis, left child or 0). Its `cuts` are the edges of the gap between
    its children.
    """
    nodes[0, 1], node, made = len(points), 0, 1
    while node < made:
        first, end = nodes[node, 0], nodes[node, 1]
        axis, widest, middle = 0, 0.0, 0.0
        for j in range(points.shape[1] if end - first > _LEAF else 0):
            low = high = points[first, j]
            for i in range(first, end):
                low, high = min(low, points[i, j]), max(high, points[i, j])
            if high - low > widest:
                axis, widest, middle = j, high - low, (low + high) / 2
        split, below, above = first, -math.inf, math.inf
        for i in range(first, end if widest else first):
            if points[i, axis] >= middle:
                above = min(above, points[i, axis])
                continue
            below = max(below, points[i, axis])
            for j in range(points.shape[1]):
                points[i, j], points[split, j] = points[split, j], points[i, j]
            labels[i], labels[split] = labels[split], labels[i]
            split += 1
        if first < split < end:
            nodes[node, 2], nodes[node, 3] = axis, made
            cuts[node, 0], cuts[node, 1] = below, above
            nodes[made, 0], nodes[made, 1] = first, split
            nodes[made + 1, 0], nodes[made + 1, 1] = split, end
            made += 2
        node += 1


@compiled
def search_tree(
    seekers: np.ndarray,
    points: np.ndarray,
    labels: np.ndarray,
    nodes: np.ndarray,
    cuts: np.ndarray,
    copies: np.ndarray,
    count: int,
    near: np.ndarray,
    which: np.ndarray,
    waiting: np.ndarray,
    floors: np.ndarray,
    work: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """`floors[k]` has the squared gap on each axis to the box of `waiting[k]`, then their sum.

    The points that are measured are added to `work[0]`.
    """
    found, size = 0, seekers.shape[1]
    for s in range(len(seekers)):
        held, reach, top = 0, math.inf, 0
        waiting[0] = 0
        for j in range(size + 1):
            floors[0, j] = 0.0
        while top >= 0:
            node = waiting[top]
            if floors[top, size] > reach:
                top -= 1
            elif nodes[node, 3]:
                axis, left = nodes[node, 2], nodes[node, 3]
                past, short = seekers[s, axis] - cuts[node, 0], cuts[node, 1] - seekers[s, axis]
                for j in range(size + 1):
                    floors[top + 1, j] = floors[top, j]
                gap = max(past, short)
                floors[top, size] += gap * gap - floors[top, axis]
                floors[top, axis] = gap * gap
                waiting[top], waiting[top + 1] = left + (past < short), left + (past >= short)
                top += 1
            else:
                for i in range(nodes[node, 0], nodes[node, 1]):
                    squared = _squared_distance(seekers, s, points, i)
                    if squared <= reach:
                        held, reach = _offer(squared, labels[i], held, near, which, copies, count)
                work[0] += nodes[node, 1] - nodes[node, 0]
                top -= 1
        found = _write_pairs(pairs, found, s, which, held)
        if found < 0:
            return -1
    return found


@compiled
def search_screened(
    seekers: np.ndarray,
    points: np.ndarray,
    scores: np.ndarray,
    slack: np.ndarray,
    copies: np.ndarray,
    count: int,
    near: np.ndarray,
    which: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """`scores[s, i] - slack[s]` is no more than the squared distance from seeker s to point i."""
    found, chunks, start = 0, (len(points) + _CHUNK - 1) // _CHUNK, 0
    for s in range(len(seekers)):
        held, reach, row = 0, math.inf, scores[s]
        for turn in range(start, start + chunks):
            first = (turn if turn < chunks else turn - chunks) * _CHUNK
            chunk, limit, hits = row[first : first + _CHUNK], np.float32(reach + slack[s]), 0
            # A loop with no branch runs on vectors, and most chunks end here.
            for k in range(len(chunk)):
                hits += chunk[k] <= limit
            for k in range(len(chunk) if hits else 0):
                if chunk[k] <= limit:
                    squared = _squared_distance(seekers, s, points, first + k)
                    if squared <= reach:
                        held, reach = _offer(squared, first + k, held, near, which, copies, count)
                        limit = np.float32(reach + slack[s])
        # Both sets are sorted along one line, so the next seeker has near donors here too.
        start = which[0] // _CHUNK
        found = _write_pairs(pairs, found, s, which, held)
        if found < 0:
            return -1
    return found
