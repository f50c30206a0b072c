"""Run estimators on completed tables, and keep what the variance needs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress, islice
from typing import NamedTuple

import numpy as np
import xarray as xr

from miate.errors import MiateError
from miate.inference.design_variance import covariance_of_sum
from miate.inference.leverage import mean_leverage
from miate.inference.notes import recurring
from miate.inference.possible import with_widest_bounds
from miate.inference.reference_tables import is_precise, reference_counts
from miate.seams.estimates import TableEstimator, Term
from miate.seams.imputations import Cells, Imputations, completed_tables
from miate.seams.sampling_design import SamplingDesign
from miate.support.doubts import Doubt
from miate.support.progress import Progress
from miate.support.threads import keeping_to, map_in_order, single_threaded_blas, useful_threads

_BATCH_ROWS, _LEVERAGE_TABLES = 10_000, 3
# With few rows x coefficients the interpreter is the limit, and more threads only contend for it.
_FEWEST_THREADED_CELLS = 250_000


class _Summary(NamedTuple):
    """What is kept of a posterior table."""

    estimate: np.ndarray
    within: np.ndarray
    bounds: list[tuple[float, float]]
    doubts: tuple[Doubt, ...]


@dataclass(frozen=True, eq=False)
class InfluenceValues:
    #: As the docstring of `miate.Influence` describes it.
    dataset: xr.Dataset
    terms: tuple[Term, ...]
    #: Those that recur among the tables.
    doubts: tuple[Doubt, ...]
    #: By estimator, that of each row. A survey has none.
    leverage: dict[str, np.ndarray]


def influence_values(
    imputations: Imputations,
    estimator: TableEstimator,
    m: int,
    cores: int | None,
    progress: Progress,
    design: SamplingDesign | None = None,
    draws: int | None = None,
) -> InfluenceValues:
    """`draws` is the number of reference tables, if that is not to be chosen."""
    n, terms = imputations.row_count, estimator.terms
    counts = [draws] if draws else reference_counts(n) if imputations.has_gaps else [2]
    cells = n * max(10, *(term.coefficients for term in terms))
    is_threaded = estimator.thread_safe and cells >= _FEWEST_THREADED_CELLS

    def summarise(table: Cells) -> _Summary:
        found = estimator(table)
        within = covariance_of_sum(found.influence, design) / n**2
        return _Summary(found.estimate, within, [term.bounds for term in found.terms], found.doubts)

    with single_threaded_blas(), keeping_to(cores):
        threads = useful_threads() if is_threaded else 1
        progress.stage("Estimating on imputed data sets", m + counts[0])
        summaries = list[_Summary]()
        with _placing_failure(lambda: f"imputed data set {len(summaries) + 1} of {m}"):
            for summary in map_in_order(summarise, completed_tables(imputations, m), threads):
                summaries.append(summary)
                progress.advance()
        with _placing_failure(lambda: "one of the data sets that are imputed for the variance"):
            values, tables = _at_centre(imputations, estimator, counts, threads, progress)
        gamma = _covariance_with_scores(imputations, tables, values, estimator.carriers)
        some = tables[: _LEVERAGE_TABLES if imputations.has_gaps else 1]
        leverage = mean_leverage(estimator, map(imputations.recorded, some), design)

    estimates, within, bounds, doubts = zip(*summaries, strict=True)
    dataset = xr.Dataset(
        {
            "estimate": (("table", "term"), np.array(estimates)),
            "within": (("table", "term", "other_term"), np.array(within)),
            "influence": (("term", "draw", "row"), values),
            "gamma": (("term", "parameter"), gamma),
        },
        {"term": [f"{term.estimator}: {term.term}" for term in terms]},
    )
    widest = with_widest_bounds(terms, np.array(bounds, dtype=float))
    return InfluenceValues(dataset, widest, recurring(doubts), leverage)


@contextmanager
def _placing_failure(table: Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        place = f"This happened on {table()}. None is left out, since that would bias the result."
        if isinstance(error, MiateError):
            error.args = (f"{error} {place}",)
        else:
            error.add_note(place)
        raise


def _at_centre(
    imputations: Imputations,
    estimator: TableEstimator,
    counts: list[int],
    threads: int,
    progress: Progress,
) -> tuple[np.ndarray, list[Cells]]:
    """The influence values on reference tables, and those tables."""
    source, tables, terms = imputations.reference_tables(), list[Cells](), estimator.terms
    # Pages that are never written take no memory.
    room = np.empty((len(terms), counts[-1], imputations.row_count))

    def fill(numbered: tuple[int, Cells]) -> None:
        k, table = numbered
        room[:, k] = estimator(table).influence

    for draws in counts:
        if done := len(tables):
            progress.stage("Refining the standard errors", draws - done)
        tables += islice(source, draws - done)
        recorded = map(imputations.recorded, tables[done:])
        for _ in map_in_order(fill, enumerate(recorded, done), threads):
            progress.advance()
        primary = compress(room[:, :draws], (term.primary for term in terms))
        if draws == counts[-1] or all(map(is_precise, primary)):
            break
    return np.ascontiguousarray(room[:, :draws]), tables


def _covariance_with_scores(
    imputations: Imputations, tables: list[Cells], values: np.ndarray, carriers: np.ndarray | None
) -> np.ndarray:
    if carriers is not None:  # A set's influence depends on the cells of all its rows.
        values = np.take_along_axis(values, carriers[:, None], axis=2)
    (terms, draws, n), mean = values.shape, values.mean(axis=1, keepdims=True)
    batch = max(1, _BATCH_ROWS // n)
    parts = (slice(first, first + batch) for first in range(0, draws, batch))
    sums = (
        imputations.weighted_scores(tables[k], (values[:, k] - mean).reshape(terms, -1))
        for k in parts
    )
    return np.sum(list(sums), axis=0) / (n * (draws - 1))
