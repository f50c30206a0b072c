"""Nearest neighbours with ties shared, in memory that grows with n and not with n²."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from miate.analyses.effects import neighbour_search

# With many measured columns a tree visits so many points that matrix products are faster. Between
# these dimensions, a few seekers try the tree, and may visit up to this share.
_ALWAYS_TREE, _NEVER_TREE, _MOST_VISITED, _TRIALS = 4, 30, 1 / 8, 20
_BLOCK_CELLS = 500_000


class Cloud:
    """The distinct `points` among some rows, each row's `place` in them, and their `copies`.

    Rows at the same point share their matches, however many they are. A repeat that happens to
    stay is a mere tie.
    """

    def __init__(self, rows: np.ndarray) -> None:
        rows = np.ascontiguousarray(rows)
        order = (rows @ np.pi ** (np.arange(rows.shape[1]) * (-3 / rows.shape[1]))).argsort()
        kept, self.place = np.empty_like(rows), np.empty_like(order)
        self.points = kept[: neighbour_search.drop_repeats(rows, order, kept, self.place)]
        self.copies = np.bincount(self.place)


@dataclass(frozen=True, eq=False)
class Matches:
    """Pairs of distinct points, and the share of its seeker that each row at the donor gets."""

    seeker_point: np.ndarray
    donor_point: np.ndarray
    pair_seeker: np.ndarray
    pair_donor: np.ndarray
    pair_share: np.ndarray

    def usage(self, weight: np.ndarray) -> np.ndarray:
        """The weight that each donor gets when every seeker divides its own among its matches."""
        shares = np.bincount(self.seeker_point, weight)[self.pair_seeker] * self.pair_share
        return np.bincount(self.pair_donor, shares, len(self.donor_point))[self.donor_point]

    def average(self, values: np.ndarray) -> np.ndarray:
        """For each seeker, the mean of its matches' `values`."""
        shares = np.bincount(self.donor_point, values)[self.pair_donor] * self.pair_share
        return np.bincount(self.pair_seeker, shares)[self.seeker_point]


def match(seekers: Cloud, donors: Cloud, count: int) -> Matches:
    """Match each seeker to its `count` nearest donors and all that are tied with the last."""
    question = seekers.points, donors, int(count)
    pairs = _by_tree(*question) if donors.points.shape[1] < _NEVER_TREE else None
    seeker, donor = _by_products(*question) if pairs is None else pairs
    share = 1 / np.bincount(seeker, donors.copies[donor])[seeker]
    return Matches(seekers.place, donors.place, seeker, donor, share)


def _by_tree(seekers: np.ndarray, donors: Cloud, count: int) -> np.ndarray | None:
    """The pairs, or None if a tree does not pay."""
    points, (n, size) = donors.points.copy(), donors.points.shape
    tree = points, np.arange(n), np.zeros((2 * n, 4), dtype=np.intp), np.empty((2 * n, 2))
    neighbour_search.grow_tree(*tree)
    stack = np.empty(n + 1, dtype=np.intp), np.empty((n + 1, size + 1))
    work = np.zeros(1, dtype=np.intp)

    def pairs_of(some: np.ndarray) -> np.ndarray:
        arguments = (some, *tree, donors.copies, count, *_shortlist(n), *stack, work)
        return _pairs(partial(neighbour_search.search_tree, *arguments), len(some) * (count + 1))

    if size > _ALWAYS_TREE:
        pairs_of(trials := seekers[:: 1 + len(seekers) // _TRIALS].copy())
        if work[0] > _MOST_VISITED * n * len(trials):
            return None
    return pairs_of(seekers)


def _by_products(seekers: np.ndarray, donors: Cloud, count: int) -> np.ndarray:
    """Screen in single precision, a block of seekers at a time, then measure exactly."""
    points, found = donors.points, []
    # Each squared length is shortened by more than rounding can add to a squared distance.
    rounding = 4 * (points.shape[1] + 3) * float(np.finfo(np.float32).eps)
    right = np.vstack([-2 * points.T, (1 - rounding) * (points**2).sum(axis=1)]).astype(np.float32)
    left = np.column_stack([seekers, np.ones(len(seekers))]).astype(np.float32)
    slack = -(1 - rounding) * (seekers**2).sum(axis=1)
    block, rest = max(32, _BLOCK_CELLS // len(points)), (donors.copies, count)
    for start in range(0, len(seekers), block):
        rows = slice(start, start + block)
        screen = seekers[rows], points, left[rows] @ right, slack[rows]
        find = partial(neighbour_search.search_screened, *screen, *rest, *_shortlist(len(points)))
        found.append(_pairs(find, block * (count + 1)) + np.array([[start], [0]]))
    return np.hstack(found)


def _shortlist(donors: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for one seeker's squared distances and donors, even if all are tied."""
    return np.empty(donors), np.empty(donors, dtype=np.intp)


def _pairs(find: Callable[[np.ndarray], int], room: int) -> np.ndarray:
    while (found := find(pairs := np.empty((2, room), dtype=np.intp))) < 0:
        room *= 4
    return pairs[:, :found]
