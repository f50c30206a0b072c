"""Data to estimators and to inference: how the analysed rows were sampled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """Clusters drawn with replacement within strata, and a weight for each analysed row.

    A cluster with no analysed row stays in `stratum`: that it has none is itself chance.
    """

    #: (row,): positive, with mean 1.
    weights: np.ndarray
    #: (row,): each row's cluster, numbered through all strata.
    cluster: np.ndarray
    #: (cluster,): each cluster's stratum.
    stratum: np.ndarray
    #: Whether it has weights, strata or clusters. If not, it only says which rows count.
    is_survey: bool = True

    @cached_property
    def stratum_sizes(self) -> np.ndarray:
        """(stratum,): the number of clusters in each."""
        return np.bincount(self.stratum)

    @property
    def degrees_of_freedom(self) -> int:
        """Clusters minus strata, of those with an analysed row, as R's `degf`; at least 1."""
        return max(self.occupied - int(np.count_nonzero(self.stratum_sums(self._is_occupied))), 1)

    @cached_property
    def _is_occupied(self) -> np.ndarray:
        return np.bincount(self.cluster, minlength=len(self.stratum)) > 0

    @cached_property
    def occupied(self) -> int:
        """The number of clusters that have an analysed row."""
        return int(self._is_occupied.sum())

    @property
    def is_clustered(self) -> bool:
        return self.occupied < len(self.cluster)

    @cached_property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights))

    @property
    def is_simple(self) -> bool:
        """Whether the rows are a simple random sample."""
        return not (self.is_clustered or self.is_weighted or len(self.stratum_sizes) > 1)

    def cluster_sums(self, values: np.ndarray) -> np.ndarray:
        """(..., row) to (..., cluster), for one or two dimensions."""
        return _sums(values, self.cluster, len(self.stratum))

    def stratum_sums(self, values: np.ndarray) -> np.ndarray:
        """(..., cluster) to (..., stratum), for one or two dimensions."""
        return _sums(values, self.stratum, len(self.stratum_sizes))

    def between_share(self, columns: np.ndarray) -> np.ndarray:
        """For each of `columns`, (column, row), the share of its variance between clusters.

        It is 1 for a trait of whole clusters, and 0 if every row is its own cluster.
        """
        if not (self.is_clustered and len(columns)):
            return np.zeros(len(columns))
        centred = columns - (columns @ self.weights / len(self.weights))[:, None]
        sizes = self.cluster_sums(self.weights)
        between = self.cluster_sums(centred * self.weights) ** 2 @ (1 / np.where(sizes, sizes, 1))
        varies = np.ptp(columns, axis=1) > 0
        share = varies * between / np.where(varies, centred**2 @ self.weights, 1)
        by_chance = (self.occupied - 1) / (len(self.weights) - 1)
        return ((share - by_chance) / (1 - by_chance)).clip(0, 1)


def effective_count(weights: np.ndarray) -> float:
    """Kish's number of equal weights that are worth as much as these."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _sums(values: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    if values.ndim == 1:
        return np.bincount(codes, values, count)
    return np.array([np.bincount(codes, row, count) for row in values])
