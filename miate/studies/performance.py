"""What a simulation study found: its records, and performance with Monte Carlo errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miate.display.displayed import Displayed, decimals
from miate.errors import MiateError, suggest
from miate.studies.engines import Attempt
from miate.support.doubts import warn
from miate.support.guest import guest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Truth = float | Mapping[Any, float] | None

_METHODS = ("wald", "quantile", "paper", "rubin")
_CELL = ["estimator", "term", "m"]


@guest
@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """The repeats of a simulation study. Ratios are recorded and judged on the log scale.

    Attributes:
        records: A row for each finished repeat, m, estimator and term.
        failures: A row for each failed repeat, with its error.
        repeats: How many were run, failed ones included.
        level: The confidence level.
    """

    records: pd.DataFrame
    failures: pd.DataFrame
    repeats: int
    level: float

    def summary(self) -> pd.DataFrame:
        """A row for each estimator, term, m and method. Each `_mcse` is a Monte Carlo error.

        The methods are "wald" (miate's default), "quantile" (the wild bootstrap), "paper" (without
        the parameter part) and "rubin". `variance` is the mean estimated variance, and
        `relative_bias` its excess over `true_variance`, as a fraction.
        """
        return pd.DataFrame(
            {
                **labels,
                "method": method,
                **_performance(cell, method),
                "repeats": len(cell),
                "failed": self.repeats - len(cell),
                "warned": int((cell["warnings"] != "").sum()),
            }
            for labels, cell in self._cells()
            for method in _METHODS
            if f"{method}_low" in cell and cell[f"{method}_low"].notna().any()
        )

    def congeniality(self) -> pd.DataFrame:
        """The variance of the full-sample estimate, of the imputed one and of their difference.

        Rubin's rule assumes that `covariance`, between that difference and the full-sample
        estimate, is zero. It is too wide where this is negative.
        """
        if self.records["full_estimate"].isna().all():
            raise MiateError(
                "This study has no full-sample estimates. Let generate return the pair "
                "(incomplete, complete), with the same rows in the same order."
            )
        rows = []
        for labels, cell in self._cells():
            full, imputed = cell[["full_estimate", "estimate"]].dropna().to_numpy().T
            gap = imputed - full
            rows.append(
                {
                    **labels,
                    **_mean("full_variance", _products(full, full)),
                    **_mean("true_variance", _products(imputed, imputed)),
                    **_mean("difference_variance", _products(gap, gap)),
                    **_mean("covariance", _products(gap, full)),
                    "repeats": len(full),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None, *, measure: str = "coverage") -> "Axes":
        """Each method's "coverage", "relative_bias", "width" or "bias", with Monte Carlo bars."""
        from miate.studies.plots import plot_study

        return plot_study(self.summary(), measure, self.level, ax)

    def _cells(self) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
        for _, of_term in self.records.groupby(_CELL[:2], sort=False):
            for labels, cell in of_term.groupby(_CELL):
                yield dict(zip(_CELL, labels, strict=True)), cell

    def _preamble(self) -> list[str]:
        warned = self.records.loc[self.records["warnings"] != "", "repeat"].nunique()
        return [
            f"Simulation study of {100 * self.level:g}% intervals: {self.repeats:,} repeats, "
            f"{len(self.failures):,} failed, {warned:,} warned."
        ]

    def _display(self) -> pd.DataFrame:
        summary = self.summary()
        shown = summary[[*_CELL, "method"]].astype(str)
        for name, title, unit in (
            ("bias", "bias", 1),
            ("true_variance", "true variance", 1),
            ("relative_bias", "variance bias %", 100),
            ("coverage", "coverage %", 100),
            ("width", "width", 1),
        ):
            pairs = unit * summary[[name, f"{name}_mcse"]].to_numpy()
            shown[title] = [_with_error(value, error) for value, error in pairs]
        shown.loc[summary.duplicated(_CELL), [*_CELL, "bias", "true variance"]] = ""
        return shown

    def _footnotes(self) -> list[str]:
        notes = ["Monte Carlo errors are in brackets."]
        if self.records["log"].any():
            notes[0] += " Ratios are judged on the log scale."
        if len(self.failures):
            notes.append(f"Warning: {failure_note(self)}")
        if len(warned := self.records.loc[self.records["warnings"] != "", "warnings"]):
            notes.append(f"Repeats that warned are included. One said: {warned.mode()[0]}")
        return notes


def study_of(attempts: Sequence[Attempt], truth: Truth, level: float) -> Study:
    rows = [
        {
            "repeat": attempt.task,
            **record,
            "warnings": "\n".join(dict.fromkeys([*attempt.warnings, *record["warnings"]])),
        }
        for attempt in attempts
        for record in attempt.value or ()
    ]
    records = pd.DataFrame(rows)
    records.insert(5, "truth", true_values(truth, rows))
    for doubt in _unused_truths(truth, rows):
        warn("study", doubt)
    last = ["converged", "rhat", "ess", "divergences", "warnings"]
    records = records[[*records.columns.drop(last), *last]]
    failed = [(attempt.task, attempt.error) for attempt in attempts if attempt.error]
    return Study(records, pd.DataFrame(failed, columns=["repeat", "error"]), len(attempts), level)


def failure_note(study: Study) -> str:
    errors = study.failures["error"]
    return (
        f"{len(errors)} of {study.repeats} repeats failed and are not in the figures, which "
        f"may flatter the method. See .failures. The commonest error: {errors.mode()[0]}"
    )


def true_values(truth: Truth, records: Sequence[Mapping[str, Any]]) -> list[float]:
    """Each record's true value on the pooling scale; NaN where none is given."""
    values, terms = [], list(dict.fromkeys(record["term"] for record in records))
    by_term = f"Give truth= for the terms {', '.join(map(repr, terms))}, as a dict."
    if len(terms) > 1 and not isinstance(truth, Mapping | None):
        raise MiateError(f"One truth cannot serve several terms. {by_term}")
    for record in records:
        value = truth
        if isinstance(truth, Mapping):
            value = truth.get((record["estimator"], record["term"]), truth.get(record["term"]))
        value = np.nan if value is None else float(value)  # type: ignore[arg-type]
        if record["log"] and value <= 0:
            raise MiateError(f"{record['term']!r} is a ratio, so its truth cannot be {value:g}.")
        values.append(float(np.log(value)) if record["log"] else value)
    if isinstance(truth, Mapping) and truth and np.isnan(values).all():
        raise MiateError(f"{_unused_truths(truth, records)[0]} {by_term}")
    return values


def _unused_truths(truth: Truth, records: Sequence[Mapping[str, Any]]) -> list[str]:
    pairs = dict.fromkeys((record["estimator"], record["term"]) for record in records)
    terms = [term for _, term in pairs]
    return [
        f"truth names {key!r}, which is not a term of the analysis.{suggest(key, terms)}"
        for key in (truth if isinstance(truth, Mapping) else ())
        if key not in pairs and key not in terms
    ]


def _performance(cell: pd.DataFrame, method: str) -> dict[str, float]:
    estimate, truth = cell["estimate"].to_numpy(), cell["truth"].to_numpy()
    variance, low, high = (cell[f"{method}_{k}"].to_numpy() for k in ("variance", "low", "high"))
    squares = _products(estimate, estimate)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = variance.mean() / squares.mean()
        # The delta method for a ratio of two means over the same repeats.
        excess = ratio - 1 + (variance - ratio * squares) / squares.mean()
    coverage = np.where(np.isnan(truth), np.nan, (low <= truth) & (truth <= high)).mean()
    return {
        "truth": truth[0],
        "estimate": estimate.mean(),
        **_mean("bias", estimate - truth),
        **_mean("true_variance", squares),
        **_mean("variance", variance),
        **_mean("relative_bias", excess),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(cell)),
        **_mean("width", high - low),
    }


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Values whose mean is the sample covariance."""
    if (count := len(first)) < 2:
        return np.array([np.nan])
    return (first - first.mean()) * (second - second.mean()) * count / (count - 1)


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return {name: values.mean(), f"{name}_mcse": error}


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    digits = decimals(error) if error > 0 else 1
    return f"{value:.{digits}f} ({error:.{digits}f})"
