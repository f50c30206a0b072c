"""The wild bootstrap: each martingale term times an independent weight of mean 0 and variance 1."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from miate.inference.design_variance import independent_terms
from miate.inference.martingale import Martingale
from miate.support.threads import single_threaded_blas

_ROOT_FIVE = np.sqrt(5)
_BATCH_WEIGHTS = 200_000
Weights = Callable[[np.random.Generator, int, int], np.ndarray]


def _mammen(rng: np.random.Generator, replicates: int, terms: int) -> np.ndarray:
    weights = rng.random((replicates, terms))
    np.multiply(weights < (_ROOT_FIVE + 1) / (2 * _ROOT_FIVE), -_ROOT_FIVE, out=weights)
    weights += (1 + _ROOT_FIVE) / 2
    return weights


def _multinomial(rng: np.random.Generator, replicates: int, terms: int) -> np.ndarray:
    return rng.multinomial(terms, np.full(terms, 1 / terms), replicates) - 1.0


WEIGHTS: dict[str, Weights] = {
    "mammen": _mammen,
    "rademacher": lambda rng, *shape: rng.integers(2, size=shape) * 2.0 - 1,
    "normal": lambda rng, *shape: rng.standard_normal(shape),
    "poisson": lambda rng, *shape: rng.poisson(size=shape) - 1.0,
    "multinomial": _multinomial,
}


def replicate(
    martingale: Martingale,
    with_parameter: bool,
    weights: str,
    replicates: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(replicate, term): draws of the estimate's error, with the closed-form covariance."""
    unit = np.sqrt(np.diag(martingale.within) + np.diag(martingale.imputation))
    unit[unit == 0] = 1.0
    sampled = independent_terms(martingale.row_terms, martingale.design)
    parts = [
        _with_covariance(sampled, martingale.data, unit),
        _with_covariance(martingale.cell_terms, martingale.imputation, unit),
    ]
    if with_parameter:
        root = _power(martingale.parameter / np.outer(unit, unit), 0.5) * unit[:, None]
        parts.append(np.tile(root / np.sqrt(martingale.m), martingale.m))
    terms = np.hstack(parts)
    batch = max(8, _BATCH_WEIGHTS // terms.shape[1])
    sizes = np.diff([*range(0, replicates, batch), replicates])
    with single_threaded_blas():
        return np.vstack([WEIGHTS[weights](rng, size, terms.shape[1]) @ terms.T for size in sizes])


def _with_covariance(terms: np.ndarray, covariance: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """`terms` rescaled to `covariance`, which differs from their own by Monte Carlo noise."""
    terms = terms / unit[:, None]
    target = covariance / np.outer(unit, unit)
    return unit[:, None] * (_power(target, 0.5) @ _power(terms @ terms.T, -0.5) @ terms)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a covariance matrix, within its range."""
    values, axes = linalg.eigh(matrix)
    kept = values > 1e-12 * max(values.max(), 1e-300)
    return axes[:, kept] * values[kept] ** exponent @ axes[:, kept].T
