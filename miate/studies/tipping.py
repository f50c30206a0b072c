"""What a sensitivity analysis found, and where its conclusion tips."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from miate.errors import MiateError
from miate.questions.answer import Answer
from miate.studies.engines import Outcome
from miate.support.display import Displayed, decimals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TERM = ["estimator", "term"]
_VERDICTS = {-1: "below", 0: "includes", 1: "above"}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """Estimates and martingale intervals over a grid of departures.

    Attributes:
        column: The column whose missing values are in question.
        parameter: "slope" or "delta".
        arm: The arm that was varied alone, or None.
        description: What the parameter means, in words.
        level: The confidence level.
        warnings: Every reason found to doubt a point of the grid.
    """

    column: str
    parameter: str
    description: str
    level: float
    warnings: tuple[str, ...]
    _table: pd.DataFrame
    _ratios: frozenset[tuple[str, str]]
    _measure: str = "estimate"
    arm: str | None = None

    @classmethod
    def _of(
        cls,
        answer: Answer,
        column: str,
        parameter: str,
        description: str,
        arm: str | None,
        grid: Sequence[float],
        outcomes: Sequence[Outcome],
    ) -> Self:
        blank = answer.summary().drop(columns="note", errors="ignore")
        blank[blank.columns.drop(_TERM)] = np.nan
        tables = [blank if outcome.error else outcome.value for outcome in outcomes]
        table = pd.concat(tables, ignore_index=True)
        table = table.fillna({"note": ""})
        table.insert(0, parameter, np.repeat(grid, len(blank)))

        # Warnings of one kind differ in their figures from point to point; one example will do.
        kinds: dict[str, tuple[str, list[str]]] = {}
        for value, outcome in zip(grid, outcomes, strict=True):
            failed = [f"There is no estimate. {outcome.error}"] if outcome.error else []
            for text in (*failed, *outcome.warnings):
                if text not in answer.warnings:
                    kind = "".join(filter(str.isalpha, text))[:30]
                    kinds.setdefault(kind, (text, []))[1].append(f"{value:g}")
        new = [f"At {parameter} {', '.join(dict.fromkeys(at))}: {t}" for t, at in kinds.values()]
        # A slope's points are new fits, to which only the doubts about the data need apply.
        raised = {text for outcome in outcomes for text in outcome.warnings}
        raised |= {doubt.text for doubt in answer.fit.model.doubts}
        raised |= {doubt.text for doubt in answer.question.doubts} if answer.question else set()
        old = [text for text in answer.warnings if parameter == "delta" or text in raised]
        ratios = frozenset((term.estimator, term.term) for term in answer.terms if term.log)
        doubts, measure, level = (*old, *new), answer.measure or "estimate", answer.level
        return cls(column, parameter, description, level, doubts, table, ratios, measure, arm)

    def summary(self) -> pd.DataFrame:
        """A row for each grid point, estimator and term, with the columns of `Result.summary`."""
        return self._table.copy()

    def tipping_point(self, null: float | None = None) -> pd.DataFrame:
        """Where each interval first changes its verdict on `null`: by default 0, or 1 for a ratio.

        The search goes both ways from zero (or from a lone point), where the interval is
        "above" or "below" the null or "includes" it: that is `verdict`. `downwards` and `upwards`
        are interpolated between grid points, and `tipping_point` is the nearer. They are NaN, and
        `tips` is False, where the verdict holds to the end of the grid.
        """
        rows = []
        for labels, curve, is_ratio in self._curves():
            mark = float(is_ratio) if null is None else null
            if isinstance(mark, str) or not np.isfinite(mark) or (is_ratio and mark <= 0):
                raise MiateError(
                    f"null={null!r} must be a finite number, and positive for a ratio."
                )
            at, ends = curve[self.parameter].to_numpy(), curve[["ci_low", "ci_high"]].to_numpy()
            ends = np.log(ends / mark) if is_ratio else ends - mark
            start = int(np.abs(at).argmin())
            down, up = (
                _crossing(at[start::-1], ends[start::-1]),
                _crossing(at[start:], ends[start:]),
            )
            found = [value for value in (down, up) if not np.isnan(value)]
            rows.append(
                {
                    **labels,
                    "null": mark,
                    "verdict": _VERDICTS[_side(ends[start])],
                    "tips": bool(found),
                    "tipping_point": min(found, key=lambda x: abs(x - at[start]), default=np.nan),
                    "downwards": down,
                    "upwards": up,
                }
            )
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None, *, estimator: str | None = None) -> "Axes":
        """Estimates and intervals along the grid, with the tipping points on the null line."""
        from miate.studies.plots import plot_sensitivity

        curves = [(curve, is_ratio) for _, curve, is_ratio in self._curves()]
        label = f"{self._measure} ({100 * self.level:g}% confidence interval)"
        return plot_sensitivity(
            self.tipping_point(), curves, self.description, label, estimator, ax
        )

    def _curves(self) -> Iterator[tuple[dict[str, Any], pd.DataFrame, bool]]:
        for key, curve in self._table.dropna(subset="estimate").groupby(_TERM, sort=False):
            yield dict(zip(_TERM, key, strict=True)), curve, key in self._ratios

    def _preamble(self) -> list[str]:
        return [f"Sensitivity to the missing values of {self.column}. {self.description}"]

    def _display(self) -> pd.DataFrame:
        shown = self._table[[*_TERM, self.parameter]].astype(object)
        shown[self.parameter] = [f"{value:.4g}" for value in shown[self.parameter]]
        order = self._table.groupby(_TERM, sort=False).ngroup()
        widths = (self._table["ci_high"] - self._table["ci_low"]).groupby(order).transform("min")
        for name in ("estimate", "ci_low", "ci_high"):
            pairs = zip(self._table[name], widths, strict=True)
            shown[name] = ["-" if np.isnan(x) else f"{x:.{decimals(w / 4)}f}" for x, w in pairs]
        if "note" in self._table:
            shown["note"] = self._table["note"]
        shown.loc[shown.duplicated(_TERM), _TERM] = ""
        return shown.iloc[np.argsort(order.to_numpy(), kind="stable")]

    def _footnotes(self) -> list[str]:
        notes = [f"{100 * self.level:g}% Wald confidence intervals, each with its own variance."]
        grid = self._table.dropna(subset="estimate")[self.parameter]
        for row in self.tipping_point().itertuples() if grid.nunique() > 1 else ():
            stands = "includes" if row.verdict == "includes" else f"is {row.verdict}"
            ends = " or ".join(f"{x:.3g}" for x in (row.downwards, row.upwards) if not np.isnan(x))
            span = f"for {self.parameter} from {grid.min():g} to {grid.max():g}: no tipping point"
            notes.append(
                f"{row.estimator}, {row.term}: the interval {stands} {row.null:g} "
                + (f"until {self.parameter} reaches {ends}." if row.tips else f"{span}.")
            )
        return [*notes, *(f"Warning: {warning}" for warning in self.warnings)]


def _side(ends: np.ndarray) -> int:
    return int(ends[0] > 0) - int(ends[1] < 0)


def _crossing(at: np.ndarray, ends: np.ndarray) -> float:
    """Where the interval `ends` first leaves the side of zero on which it starts."""
    for k in range(1, len(at)):
        if (side := _side(ends[k])) != (first := _side(ends[0])):
            before, after = ends[k - 1 : k + 1, 0 if (first or side) > 0 else 1]
            return float(at[k - 1] + (at[k] - at[k - 1]) * before / (before - after))
    return np.nan
