"""The variance of a sum over rows under a sampling design. No design means independent rows."""

import numpy as np

from miate.seams.sampling_design import SamplingDesign


def independent_terms(rows: np.ndarray, design: SamplingDesign | None) -> np.ndarray:
    """(term, row) to (term, cluster), such that the products add up to the sum's covariance."""
    if design is None:
        return rows
    totals, sizes = design.cluster_sums(rows), design.stratum_sizes
    # A stratum's only cluster is set against the whole sample's mean, which is zero. That counts
    # what differs between strata as chance, and so errs on the safe side.
    shared = sizes > 1
    means = design.stratum_sums(totals) * (shared / sizes)
    return (totals - means[:, design.stratum]) * np.sqrt(sizes / (sizes - shared))[design.stratum]


def covariance_of_sum(rows: np.ndarray, design: SamplingDesign | None) -> np.ndarray:
    terms = independent_terms(rows, design)
    return terms @ terms.T


def variance_noise(rows: np.ndarray, design: SamplingDesign | None) -> np.ndarray:
    """(term,): half the variance of the estimated variance, by Satterthwaite's rule."""
    if design is None:
        return (rows**4).sum(axis=1)
    variance = (independent_terms(rows, design) ** 2).sum(axis=1)
    # A cluster's squared total is too rough a guess at its variance, and would cut the degrees of
    # freedom to a third. So its rows' squares stand in, with one correlation for all clusters.
    squares = design.cluster_sums(rows**2)
    products = design.cluster_sums(np.abs(rows)) ** 2 - squares
    if design.is_clustered:
        excess = (variance - squares.sum(axis=1)).clip(0)
        squares += _ratio(excess, products.sum(axis=1)).clip(0, 1)[:, None] * products
    shares = _ratio(squares, squares.sum(axis=1, keepdims=True))
    first, second = design.stratum_sums(shares), design.stratum_sums(shares**2)
    sizes = design.stratum_sizes
    centred = (sizes * (sizes - 2) * second + first**2) / (sizes - 1).clip(1) ** 2
    return variance**2 * np.where(sizes > 1, centred, second).sum(axis=1)


def design_effect(rows: np.ndarray, design: SamplingDesign) -> np.ndarray:
    """(term,): the variance over that from a simple random sample of as many rows."""
    n = rows.shape[1]
    simple = rows**2 @ (1 / design.weights) * n / (n - 1)
    with np.errstate(invalid="ignore"):
        return (independent_terms(rows, design) ** 2).sum(axis=1) / simple


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
