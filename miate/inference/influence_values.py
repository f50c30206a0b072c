"""Run estimators on completed tables, and keep what the variance needs."""

from dataclasses import dataclass
from itertools import compress, islice

import numpy as np
import xarray as xr

from miate.inference.design_variance import covariance_of_sum
from miate.inference.notes import recurring
from miate.inference.possible import with_widest_bounds
from miate.inference.reference_tables import is_precise, reference_counts
from miate.progress import Progress
from miate.seams.estimates import TableEstimator, Term
from miate.seams.imputations import Cells, Imputations, completed_tables
from miate.seams.sampling_design import SamplingDesign
from miate.threads import available_cores, map_in_order, single_threaded_blas

_BATCH_ROWS = 10_000
# With few rows x coefficients the interpreter is the limit, and more threads only contend for it.
_FEWEST_THREADED_CELLS, _MOST_THREADS = 250_000, 4


@dataclass(frozen=True, eq=False)
class InfluenceValues:
    #: As the docstring of `miate.Influence` describes it.
    dataset: xr.Dataset
    terms: tuple[Term, ...]
    #: The warnings that recur among the tables.
    notes: tuple[str, ...]


def influence_values(
    imputations: Imputations,
    estimator: TableEstimator,
    m: int,
    cores: int | None,
    progress: Progress,
    design: SamplingDesign | None = None,
) -> InfluenceValues:
    n = imputations.row_count
    counts = reference_counts(n) if imputations.has_gaps else [2]
    terms = estimator.terms
    estimates, within = np.empty((m, len(terms))), np.empty((m, len(terms), len(terms)))
    notes, bounds = [], np.empty((m, len(terms), 2))
    cells = n * max(10, *(term.coefficients for term in terms))
    worth_threads = estimator.thread_safe and cells >= _FEWEST_THREADED_CELLS
    threads = min(cores or available_cores(), _MOST_THREADS) if worth_threads else 1
    progress.stage("Estimating on completed tables", m + counts[0])

    with single_threaded_blas():
        completed = completed_tables(imputations, m)
        for k, found in enumerate(map_in_order(estimator, completed, threads)):
            estimates[k] = found.estimate
            within[k] = covariance_of_sum(found.influence, design) / n**2
            notes.append(found.notes)
            bounds[k] = [term.bounds for term in found.terms]
            progress.advance()

        source, tables = imputations.reference_tables(), list[Cells]()
        values = np.empty((len(terms), 0, n))
        for draws in counts:
            if done := len(tables):
                progress.stage("Refining the standard errors", draws - done)
            tables += islice(source, draws - done)
            values = np.pad(values, [(0, 0), (0, draws - done), (0, 0)])
            recorded = map(imputations.recorded, tables[done:])
            for k, found in enumerate(map_in_order(estimator, recorded, threads), done):
                values[:, k] = found.influence
                progress.advance()
            primary = compress(values, (term.primary for term in terms))
            if draws == counts[-1] or all(map(is_precise, primary)):
                break
        gamma = _covariance_with_scores(imputations, tables, values)

    dataset = xr.Dataset(
        {
            "estimate": (("table", "term"), estimates),
            "within": (("table", "term", "other_term"), within),
            "influence": (("term", "draw", "row"), values),
            "gamma": (("term", "parameter"), gamma),
        },
        {"term": [f"{term.estimator}: {term.term}" for term in terms]},
    )
    return InfluenceValues(dataset, with_widest_bounds(terms, bounds), recurring(notes))


def _covariance_with_scores(
    imputations: Imputations, tables: list[Cells], values: np.ndarray
) -> np.ndarray:
    (terms, draws, n), mean = values.shape, values.mean(axis=1, keepdims=True)
    batch = max(1, _BATCH_ROWS // n)
    parts = (slice(first, first + batch) for first in range(0, draws, batch))
    sums = (
        imputations.weighted_scores(tables[k], (values[:, k] - mean).reshape(terms, -1))
        for k in parts
    )
    return np.sum(list(sums), axis=0) / (n * (draws - 1))
