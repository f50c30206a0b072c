"""The rows of a Table 1: a variable's counts or its summaries, and how a journal prints them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from miate.data.table import Column
from miate.display.displayed import decimals
from miate.display.text_table import number
from miate.seams.sampling_design import effective_count

KEYS = ["variable", "level", "statistic"]
WEIGHTS_NOTE = "Counts are of rows. All other figures use the sampling weights."
_SUMMARIES = ("mean", "sd", "median", "q1", "q3")
# A mean this many standard deviations from the median does not describe a typical row.
_SKEWED = 0.2


@dataclass(frozen=True)
class Variable:
    column: Column
    has_levels: bool

    @classmethod
    def of(cls, column: Column, as_levels: bool) -> "Variable":
        return cls(column, as_levels or bool(column.levels) or len(column.distinct) == 2)

    @property
    def keys(self) -> list[tuple[str, str, str]]:
        name, levels = self.column.name, map(self.column.show, self.column.distinct)
        keys = [(name, "", statistic) for statistic in _SUMMARIES]
        if self.has_levels:
            keys = [(name, level, kind) for level in levels for kind in ("count", "percent")]
        return keys + [(name, "", "missing")] * bool(self.column.missing.any())

    def matrix(self, values: np.ndarray) -> np.ndarray:
        return (
            1.0 * (values[:, None] == self.column.distinct) if self.has_levels else values[:, None]
        )

    def describe(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A number for each of `keys`."""
        found, seen = np.full(len(self.keys), np.nan), ~np.isnan(values)
        if self.column.missing.any():
            found[-1] = np.count_nonzero(~seen)
        if seen.any():
            x, weights = self.matrix(values[seen]), weights[seen]
            mean, variance = moments(x, weights)
            if self.has_levels:
                numbers = np.column_stack([x.sum(axis=0), 100 * mean]).ravel()
            else:
                numbers = np.array([*mean, *np.sqrt(variance), *_quartiles(x[:, 0], weights)])
            found[: len(numbers)] = numbers
        return found


def _quartiles(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The median, then the other two. With equal weights they are NumPy's."""
    order = np.argsort(x, kind="stable")
    places = weights[order].cumsum() - weights[order] / 2
    return np.interp(places[0] + np.ptp(places) * np.array([0.5, 0.25, 0.75]), places, x[order])


def moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and its variance with the usual n - 1."""
    mean = weights @ x / weights.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        unbiased = 1 / np.float64(1 - 1 / effective_count(weights))
        return mean, weights @ (x - mean) ** 2 / weights.sum() * unbiased


def as_printed(table: pd.DataFrame) -> pd.DataFrame:
    """`baseline` with the mean and its standard deviation in one cell, and so on."""
    return pd.DataFrame(_printed_rows(table), columns=["variable", "statistic", *table.columns[3:]])


def _printed_rows(table: pd.DataFrame) -> Iterator[list[str]]:
    previous = None
    for (variable, level), part in table.groupby(KEYS[:2], sort=False):
        numbers = part.set_index("statistic").drop(columns=KEYS[:2])
        for label, template, statistics, places in _lines(str(level), numbers):
            cells = []
            for name, column in numbers.loc[statistics].items():
                if str(name).startswith("smd"):
                    known = column.dropna()
                    cells.append(number(known.iloc[0], 2) if len(known) else "")
                elif column.isna().all() or (statistics == ["missing"] and "imputed[" in name[:8]):
                    cells.append("")
                else:
                    cells.append(template.format(*map(number, column, places)))
            yield [str(variable) * (variable != previous), label, *cells]
            previous = variable


def _lines(level: str, numbers: pd.DataFrame) -> Iterator[tuple[str, str, list[str], list[int]]]:
    """A label, a template, the statistics that fill it and their decimal places."""
    overall = numbers["observed[all]"]
    if "rows" in overall:
        yield "n", "{}", ["rows"], [0]
    if "count" in overall:
        yield f"{level}, n (%)", "{} ({})", ["count", "percent"], [0, 1]
    if "mean" in overall:
        places = decimals(overall["sd"] / 2)
        yield "mean (SD)", "{} ({})", ["mean", "sd"], [places] * 2
        if abs(overall["mean"] - overall["median"]) > _SKEWED * overall["sd"]:
            yield "median (IQR)", "{} ({} to {})", ["median", "q1", "q3"], [places] * 3
    if "missing" in overall:
        yield "missing, n", "{}", ["missing"], [0]
