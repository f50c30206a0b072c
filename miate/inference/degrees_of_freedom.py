"""The small-sample correction: degrees of freedom for an estimate over its standard error."""

from collections.abc import Sequence

import numpy as np

from miate.inference.martingale import Martingale
from miate.seams.estimates import Term


def degrees_of_freedom(martingale: Martingale, se: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Those of a t distribution, whose variance is about 1 + 2 / df, that allows for two things."""
    between = martingale.m * martingale.monte_carlo
    with np.errstate(divide="ignore", invalid="ignore"):
        # The variance is noisy where few rows carry it: Welch's rule, with one degree for each row.
        noise = ((martingale.row_terms / se[:, None]) ** 4).sum(axis=1)
        # Fitting p coefficients shrinks the residuals by p over the rows' worth of data seen.
        seen = martingale.row_terms.shape[1] / (1 + between / np.diag(martingale.within))
        shrinkage = np.nan_to_num([term.coefficients for term in terms] / seen)
        return np.where(se > 0, (1 / (noise + shrinkage / 2)).clip(1), np.inf)
