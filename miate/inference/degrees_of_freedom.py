"""The small-sample correction: degrees of freedom for an estimate over its standard error."""

from collections.abc import Sequence

import numpy as np

from miate.inference.design_variance import variance_noise
from miate.inference.martingale import Martingale
from miate.seams.estimates import Term
from miate.seams.sampling_design import SamplingDesign, effective_count


def degrees_of_freedom(martingale: Martingale, se: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Those of a t distribution, whose variance is about 1 + 2 / df, that allows for two things."""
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
