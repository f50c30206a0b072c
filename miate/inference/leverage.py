"""Make up for what fitting takes from each row's term."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from miate.inference.design_variance import covariance_of_sum
from miate.inference.martingale import Martingale
from miate.seams.estimates import Estimates, TableEstimator, Term, Values
from miate.seams.sampling_design import SamplingDesign

# A row's term is more than its residual, so one that a model all but interpolates is only doubled.
_MOST_LEVERAGE = 0.5


def mean_leverage(
    estimator: TableEstimator, tables: Iterable[Values], design: SamplingDesign | None
) -> dict[str, np.ndarray]:
    """By estimator, over `tables`. A survey has none, so that its standard errors are the usual."""
    if design is not None and design.is_survey and not _has_only_sets(estimator, design):
        return {}
    found = list(map(estimator.leverage, tables))
    return {label: np.mean([own[label] for own in found], axis=0) for label in found[0]}


def _has_only_sets(estimator: TableEstimator, design: SamplingDesign) -> bool:
    """Whether its clusters are the estimator's matched sets, and it has nothing else."""
    if (carriers := estimator.carriers) is None or design.is_weighted:
        return False
    sets = {len(np.unique(rows)) for rows in carriers}
    return sets == {len(design.stratum)} and len(design.stratum_sizes) == 1


def with_leverage(
    martingale: Martingale, terms: Sequence[Term], leverage: Mapping[str, np.ndarray]
) -> Martingale:
    """With `unshrunk_terms`, if there is any `leverage`."""
    if not leverage:
        return martingale
    unshrunk, design = martingale.row_terms.copy(), martingale.design
    for label, values in leverage.items():
        # One factor for all its terms keeps an effect the difference of its means.
        own = np.array([term.estimator == label for term in terms])
        main = own & [term.primary for term in terms]
        # Where information is missing, fewer rows' worth of data bear the same coefficients.
        unshrunk[own] *= _inflation(values * (1 + martingale.missing_odds[main].mean()))
    if design is not None and design.is_clustered:  # Each set's total goes to its first row.
        totals, unshrunk = design.cluster_sums(unshrunk), np.zeros_like(unshrunk)
        unshrunk[:, np.unique(design.cluster, return_index=True)[1]] = totals
    return replace(martingale, unshrunk_terms=unshrunk)


def _inflation(leverage: np.ndarray) -> np.ndarray:
    """HC2, which is unbiased in a linear model. From a leverage of 1/4 to 1/2 it turns into HC3."""
    leverage = leverage.clip(0, _MOST_LEVERAGE)
    return (1 - leverage) ** -np.maximum(0.5, 2 * leverage)


def without_gaps(
    estimator: TableEstimator, found: Estimates, design: SamplingDesign | None
) -> Martingale:
    """That of what `estimator` has `found` in a table that needs no imputation."""
    rows = found.influence / found.influence.shape[1]
    covariance = covariance_of_sum(rows, design)
    none = np.zeros_like(covariance)
    martingale = Martingale(
        *(found.estimate, found.estimate[None], covariance, covariance, none, none),
        *(rows, np.zeros_like(rows), design),
    )
    return with_leverage(martingale, found.terms, mean_leverage(estimator, [{}], design))
