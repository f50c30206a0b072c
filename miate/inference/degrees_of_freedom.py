"""Degrees of freedom: how well the data determine a variance, or a covariance matrix."""

from collections.abc import Sequence

import numpy as np

from miate.inference.design_variance import variance_noise
from miate.inference.martingale import Martingale
from miate.seams.estimates import Term
from miate.seams.sampling_design import SamplingDesign, effective_count

# The kurtosis from which a row's squared term is the only guide to its variance.
_HEAVY = 40


def row_freedom(standardised: np.ndarray, terms: Sequence[Term]) -> float:
    """By Satterthwaite's rule, from the (term, row) terms of uncorrelated estimates of variance 1.

    For several terms they are those of the Wishart distribution that is as noisy in all.
    """
    count, n = len(standardised), np.count_nonzero(standardised.any(axis=0))
    fourth = ((standardised**2).sum(axis=0) ** 2).sum()
    kurtosis = 3 * n * fourth / (count * (count + 2))
    # A normal term's fourth power is three times its squared variance. Heavy tails get no such
    # discount, since a sample shows too little of them. A model's coefficients keep a half: no
    # weight is extreme there, and an outlier has already made the variance too large.
    most = 1 / 2 if all(term.is_coefficient for term in terms) else 1
    coefficients = max(term.coefficients for term in terms)
    noise = fourth * np.clip(kurtosis / _HEAVY, 1 / 3, most) / (count * (count + 1) / 2)
    return max(min(float(1 / noise), float(n - max(coefficients, 1))), 1.0)


def linearised_freedom(martingale: Martingale, se: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Where the variance makes no allowance for fitting, the degrees of freedom have to.

    That is so in a survey, and in a saved result that lacks `unshrunk_terms`. A t distribution's
    variance is about 1 + 2 / df.
    """
    between, design = martingale.m * martingale.monte_carlo, martingale.design
    rows = martingale.row_terms.shape[1] if design is None else effective_count(design.weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The variance is noisy where few rows or clusters carry it: Welch's rule.
        noise = variance_noise(martingale.row_terms / se[:, None], design)
        # Fitting p coefficients shrinks the residuals by p over the rows' worth of data seen.
        seen = rows / (1 + between / np.diag(martingale.within))
        shrinkage = np.nan_to_num([term.coefficients for term in terms] / seen)
        if design is not None and design.is_clustered:
            shrinkage = np.maximum(shrinkage, _cluster_shrinkage(design, terms))
        freedom = np.where(se > 0, (1 / (noise + shrinkage / 2)).clip(1), np.inf)
    return np.minimum(freedom, martingale.most_freedom)


def _cluster_shrinkage(design: SamplingDesign, terms: Sequence[Term]) -> np.ndarray:
    """The same for the clusters' totals. The variance has made up for one mean of equal ones."""
    fitted = 1 + np.array([term.cluster_coefficients for term in terms])
    return fitted / effective_count(design.cluster_sums(design.weights)) - 1 / design.occupied
