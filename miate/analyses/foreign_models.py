"""A user's function that returns a fitted model, as a part of an analysis."""

import io
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.foreign_scores import Scored, kind_of, library_of, scored
from miate.analyses.sample import Sample
from miate.errors import MiateError
from miate.reading.entries import listing
from miate.seams.estimates import Estimates, Term
from miate.support.doubts import Doubt, Gravity, advised
from miate.working_models.glm import hat_values

# In standard errors, how far from the solution an optimiser may stop.
_NEAR = 0.05
_KEEP_INDEX = (
    "its rows cannot be matched to the data's. Keep the data's index, with no reset_index() or "
    "repeated row, and use no lag. An index that repeats must be reset before imputing"
)


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class _Muted(io.TextIOBase):
    """Optimisers report on every table. What other threads print meanwhile gets through."""

    def __init__(self) -> None:
        self._stream = sys.stdout

    def write(self, text: str) -> int:
        return len(text) if _is_main_thread() else self._stream.write(text)


class ForeignModel:
    """`fit` takes a table and its sampling weights. `first` is what it gave in the rehearsal."""

    def __init__(self, label: str, fit: Callable[[pd.DataFrame, np.ndarray], Any], first: Any):
        self.label, self._fit = label, fit
        self._formula = getattr(getattr(first, "model", None) or first, "formula", None) or ""
        self.name = f"{library_of(first)} {kind_of(first)}"
        self.description = f"the coefficients of the {self.name} model {self._formula}".strip()

    def __call__(self, sample: Sample) -> Estimates:
        frame = sample.frame()
        try:
            with held_warnings() as caught:
                found, rows = self._scored(frame, sample.weights)
            _require_solution(found)
            _require_clusters(found.groups, rows, sample)
            if sample.rehearsal is None:
                with held_warnings():
                    self._require_order(found, rows, frame, sample.weights)
                    self._require_weights(found, rows, frame, sample.weights)
        except MiateError as error:
            raise MiateError(
                f"The {self.name} model of the estimator {self.label!r} cannot be "
                f"pooled{sample.where}: {str(error).rstrip('.')}."
            ) from None
        influence = len(frame) * _laid(found.shifts, rows, len(frame)).T
        counts = _cluster_coefficients(found, rows, sample)
        terms = tuple(
            Term(self.label, name, coefficients=len(counts), cluster_coefficients=float(count))
            for name, count in zip(found.names, counts, strict=True)
        )
        doubts = tuple(self._doubts(found, rows, sample, caught))
        return Estimates(terms, found.estimate, influence, doubts)

    def leverage(self, sample: Sample) -> np.ndarray:
        with held_warnings():
            found, rows = self._scored(sample.frame(), sample.weights)
        values = np.zeros(len(sample.weights))
        values[rows] = len(found.names) / len(rows)
        if found.curvature is not None:
            values[rows] = hat_values(np.linalg.qr(found.columns)[0].T, found.curvature)
        return values

    def _scored(self, frame: pd.DataFrame, weights: np.ndarray) -> tuple[Scored, np.ndarray]:
        """With the position in `frame` of each of the model's rows."""
        with redirect_stdout(_Muted()) if _is_main_thread() else nullcontext():
            fitted = self._fit(frame.copy(), weights)
        found = scored(fitted, lambda labels: frame.iloc[_positions(labels, frame.index)])
        labels = pd.RangeIndex(len(found.shifts)) if found.labels is None else found.labels
        return found, _positions(labels, frame.index)

    def _require_order(
        self, found: Scored, rows: np.ndarray, frame: pd.DataFrame, weights: np.ndarray
    ) -> None:
        """Labels may mislead, so see that each row keeps its influence when the rows are turned."""
        shifts, errors = _laid(found.shifts, rows, len(frame)), np.linalg.norm(found.shifts, axis=0)
        is_lost = False
        # A function that takes columns from elsewhere may fail or differ here, which shows nothing.
        with suppress(Exception):
            turned, rows = self._scored(frame.iloc[::-1].set_axis(frame.index), weights[::-1])
            change = np.linalg.norm(_laid(turned.shifts, rows, len(frame))[::-1] - shifts, axis=0)
            is_same = np.all(np.abs(turned.estimate - found.estimate) <= _NEAR / 10 * errors)
            is_lost = bool(is_same and np.all(change > errors / 2))
        if is_lost:
            raise MiateError(_KEEP_INDEX)

    def _require_weights(
        self, found: Scored, rows: np.ndarray, frame: pd.DataFrame, weights: np.ndarray
    ) -> None:
        if np.ptp(weights[rows]):
            other = self._scored(frame, np.sqrt(weights))[0]
            if np.array_equal(other.weights, found.weights):
                raise MiateError(
                    "it did not use the sampling weights. Pass them on as WLS's weights, GLM's "
                    "var_weights or lifelines' weights_col. Other models take none"
                )

    def _doubts(
        self, found: Scored, rows: np.ndarray, sample: Sample, caught: list[Any]
    ) -> Iterator[Doubt]:
        """Their kinds end in the label, because a result keeps one doubt of each kind."""
        who, table, n = f"The model of {self.label!r}", sample.table, len(sample.weights)
        if len(rows) < n:
            yield Doubt(
                f"rows_left_out_of_{self.label}",
                f"{who} was fitted to {len(rows):,} of the {n:,} rows{sample.where}, and describes "
                "only those. If the others lack a value, impute its column.",
                Gravity.NOTICE,
            )
        if found.counts_people and table.weights is None:
            yield Doubt(
                f"frequency_weights_in_{self.label}",
                f"{who} has frequency weights, but miate counts each row as one person. If a row "
                "stands for several, the intervals are too wide: give the counts as frequency= "
                "when you impute.",
            )
        text = " ".join([str(self._formula), *found.names])
        used = {*found.names, *re.findall(r"[\w.]+(?![\w.(])", text)} & {*table.frame.columns}
        if (unseen := sorted(used - set(table.columns))) and used & sample.imputed:
            yield advised(
                f"column_not_imputed_from_in_{self.label}",
                f"{who} uses {listing(unseen)}, which the imputation model does not. Imputing then "
                "weakens such a column's ties to the incomplete ones.",
                "Add it, and impute again.",
            )._replace(columns=tuple(unseen))
        news = (w for w in caught if not issubclass(w.category, DeprecationWarning | FutureWarning))
        if said := dict.fromkeys(str(w.message).strip().partition("\n")[0] for w in news):
            text = f"{who} reached its solution, but its library warned: {'; '.join(said)}"
            yield Doubt(f"warning_from_{self.label}", text, Gravity.NOTICE)


def _positions(labels: pd.Index, index: pd.Index) -> np.ndarray:
    if labels.equals(index) or labels.equals(pd.RangeIndex(len(index))):
        return np.arange(len(index))
    if index.is_unique and labels.is_unique and (rows := index.get_indexer(labels)).min() >= 0:
        return rows
    raise MiateError(_KEEP_INDEX)


def _laid(values: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    whole = np.zeros((n, values.shape[1]))
    whole[rows] = values
    return whole


def _require_solution(found: Scored) -> None:
    allowed = _NEAR * np.linalg.norm(found.shifts, axis=0) + 1e-10 * np.abs(found.estimate).max()
    if (off := ~(np.abs(found.shifts.sum(axis=0)) <= allowed)).any():
        raise MiateError(
            f"it has not converged in {listing(np.compress(off, found.names))}. Raise maxiter, or "
            'try method="bfgs" or "newton". If a term predicts the response perfectly, merge its '
            "rare levels or remove it"
        )


def _require_clusters(groups: Any, rows: np.ndarray, sample: Sample) -> None:
    """Each of the model's own clusters must lie within one of the design's."""
    if groups is not None:
        design = sample.table.design
        clusters = pd.Series(rows if design is None else design.cluster[sample.rows][rows])
        for codes in np.asarray(groups).reshape(len(rows), -1).T:
            if clusters.groupby(codes).nunique().max() > 1:
                raise MiateError(
                    "it has clusters that miate was not told of. Give their column as cluster= "
                    "when you impute. The model itself then needs none"
                )


def _cluster_coefficients(found: Scored, rows: np.ndarray, sample: Sample) -> np.ndarray:
    if (design := sample.table.design) is None:
        return np.zeros(len(found.names))
    n, varies = len(sample.table), np.ptp(found.columns, axis=0) > 0
    centred = (found.columns - found.columns.mean(axis=0)) * varies
    shares = design.between_share(_laid(centred, np.arange(n)[sample.rows][rows], n).T)
    return np.where(varies, shares, 1) * shares.sum()
