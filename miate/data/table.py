"""The encoded table that every later layer reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from miate.data.decode import fill_numbers, level_rows
from miate.data.survey import Survey
from miate.errors import MiateError
from miate.reading.entries import Marks, NaValues, marks_given, plain
from miate.reading.held_back import variable_labels
from miate.seams.sampling_design import SamplingDesign

# From pandas 3 on, a shallow copy is copied when either side is written to.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True, eq=False)
class Column:
    """One column as floats: its numbers, or the codes 0, 1, ... of its levels. NaN is missing."""

    name: str
    label: Hashable
    kind: Literal["numeric", "nominal", "ordinal"]
    values: np.ndarray
    levels: tuple[Hashable, ...] = ()
    #: Where its cells are in the user's frame, if a design leaves out or repeats rows.
    rows: np.ndarray | None = None

    def data_rows(self, which: np.ndarray) -> np.ndarray:
        """The rows in which `which` is true, counted from 1 in the user's frame."""
        return 1 + (np.flatnonzero(which) if self.rows is None else np.unique(self.rows[which]))

    @cached_property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    @cached_property
    def observed(self) -> np.ndarray:
        return self.values[~self.missing]

    @cached_property
    def distinct(self) -> np.ndarray:
        return np.unique(self.observed)

    @cached_property
    def whole(self) -> bool:
        return bool(np.all(self.distinct == np.round(self.distinct)))

    @cached_property
    def filled(self) -> np.ndarray:
        """`values` with observed ones in the gaps, from rows spread evenly over the table."""
        if not self.missing.any():
            return self.values
        # Multiples of the golden ratio spread the donors evenly, without a random stream.
        position = np.arange(1, self.missing.sum() + 1) * (np.sqrt(5) - 1) / 2 % 1
        filled = self.values.copy()
        filled[self.missing] = self.observed[(position * len(self.observed)).astype(int)]
        return filled

    @cached_property
    def spelled(self) -> tuple[Hashable, ...]:
        """The first thousand of `distinct`, as the user's own values."""
        first = self.distinct[:1000]
        return tuple(self.levels[int(value)] if self.levels else plain(value) for value in first)

    def show(self, value: float) -> str:
        """An encoded value as the user writes it."""
        return str(self.levels[int(value)]) if self.levels else f"{value:.12g}"


@dataclass(frozen=True, eq=False)
class Encoding:
    """The options that a table was encoded with."""

    treatment: str | None = None
    treated: object = None
    categorical: frozenset[str] = frozenset()
    na_values: NaValues = None
    keep_default_na: bool = True
    reference: object = None
    #: The column of follow-up times, which may hold time deltas.
    duration: str | None = None
    #: By name, the expressions of the frame's columns that miate computed.
    derived: Mapping[str, str] = field(default_factory=dict)

    def marks(self, label: Hashable) -> Marks:
        if label in self.derived:  # A difference of -9 is no code.
            return Marks.of(label, None)
        return Marks.of(label, marks_given(self.na_values, self.keep_default_na))


@dataclass(frozen=True, eq=False)
class Table:
    """The analysed rows of the user's frame, with the columns in use encoded."""

    frame: pd.DataFrame
    columns: Mapping[str, Column]
    encoding: Encoding = field(default_factory=Encoding)
    #: Each row's sampling weight, with mean 1. None is equal weights.
    weights: np.ndarray | None = None
    survey: Survey | None = None

    @classmethod
    def of(cls, survey: Survey, columns: Mapping[str, Column], encoding: Encoding) -> "Table":
        weights = survey.design.weights if survey.design.is_weighted else None
        return cls(survey.analysed, columns, encoding, weights, survey)

    @property
    def design(self) -> SamplingDesign | None:
        """None for independent rows, which is what frequencies alone give."""
        survey = self.survey
        return survey.design if survey is not None and survey.columns.state_sampling else None

    @property
    def labels(self) -> Mapping[str, str]:
        """By column, the variable label that it has in the user's file."""
        labels = variable_labels(self.frame)
        aliases = {name: str(column.label) for name, column in self.columns.items()}
        return labels | {name: labels[own] for name, own in aliases.items() if own in labels}

    @property
    def row_weights(self) -> np.ndarray:
        """`weights`, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    @property
    def incomplete(self) -> tuple[str, ...]:
        return tuple(name for name, column in self.columns.items() if column.missing.any())

    def decode(self, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """The user's frame with missing cells taken from `values`, full-length encoded arrays.

        Dtypes are kept, so an integer column gets the nearest integers that it can hold. Rows that
        the design leaves out come back as they were.
        """
        arrays = {}
        for name in values:
            column, series = self[name], self._series[name]
            rows = np.flatnonzero(column.missing)
            if len(rows) == 0:
                continue
            draws = self.completed_column(name, values[name])[rows]
            if column.levels:
                source = np.arange(len(self))
                source[rows] = self._level_rows[name][draws.astype(np.intp)]
                arrays[name] = series.array.take(source)
            else:
                arrays[name] = fill_numbers(series, rows, draws)
        frame = self._replacing(arrays)
        return frame if self.survey is None else self.survey.among_all_rows(frame)

    def to_frame(self, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """The analysed rows, with every encoded column clean: floats, or one spelling a level.

        Levels that are all numbers or all booleans stay so. Others become a category.
        """
        arrays = {}
        for name, column in self.columns.items():
            encoded = self.completed_column(name, values[name]) if name in values else column.values
            arrays[name] = self._as_levels(name, encoded) if column.levels else encoded.copy()
        return self._replacing(arrays)

    def completed_column(self, name: str, values: np.ndarray) -> np.ndarray:
        column, values = self[name], np.asarray(values, dtype=float)
        if values.shape != column.values.shape:
            raise MiateError(
                f"The values of {name!r} have shape {values.shape}, for {len(self):,} rows."
            )
        draws = values[column.missing]
        if not np.isfinite(draws).all():
            raise MiateError(f"Some imputed values of {name!r} are not finite.")
        if column.levels and not np.isin(draws, np.arange(len(column.levels))).all():
            raise MiateError(f"Some imputed values of {name!r} are not codes of its levels.")
        return np.where(column.missing, values, column.values)

    def _as_levels(self, name: str, encoded: np.ndarray) -> Any:
        column = self[name]
        codes = np.nan_to_num(encoded, nan=-1).astype(np.intp)
        levels = pd.Index(column.levels, tupleize_cols=False)
        cells = pd.Categorical.from_codes(codes, levels, ordered=column.kind == "ordinal")
        declared = isinstance(self._series[name].dtype, pd.CategoricalDtype)
        return np.asarray(cells) if levels.dtype.kind in "biuf" and not declared else cells

    def _replacing(self, arrays: Mapping[str, Any]) -> pd.DataFrame:
        frame = self.frame.copy(deep=not _COPY_ON_WRITE)
        for name, array in arrays.items():
            if pd.api.types.is_object_dtype(array.dtype):
                # Left to itself, pandas would infer a narrower dtype.
                array = pd.Series(array, frame.index, dtype=object)
            frame.isetitem(self.positions[name], array)
        return frame

    @cached_property
    def positions(self) -> dict[str, int]:
        by_label = {str(label): position for position, label in enumerate(self.frame.columns)}
        return {name: by_label[str(column.label)] for name, column in self.columns.items()}

    @cached_property
    def _series(self) -> dict[str, pd.Series]:
        return {name: self.frame.iloc[:, self.positions[name]] for name in self.columns}

    @cached_property
    def _level_rows(self) -> dict[str, np.ndarray]:
        return {
            name: level_rows(self._series[name], self[name].values)
            for name in self.incomplete
            if self[name].levels
        }
