"""What a sensitivity analysis found, and where its conclusion tips."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from miate.display import axes
from miate.display.displayed import Displayed, decimals
from miate.errors import MiateError, require_choice
from miate.support.guest import guest

_TERM = ["estimator", "term"]
_VERDICTS = {-1: "below", 0: "includes", 1: "above"}


@guest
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
    #: By label, the estimators as a paper names them.
    _titles: Mapping[str, str] = field(default_factory=dict)
    #: The terms and the description in a plot, with the columns' labels.
    _labelled: Mapping[str, str] = field(default_factory=dict)
    #: A regression's terms as a paper gives them, with whether each is the logarithm of a ratio.
    _printed: Mapping[tuple[str, str], bool] = field(default_factory=dict)
    #: The columns of the table with the other arms' deltas.
    _other_deltas: tuple[str, ...] = ()
    #: The terms of the last visit or time.
    _final: tuple[str, ...] = ()
    #: The model's columns that were varied: `column`, or a trial's visits.
    _moved: tuple[str, ...] = ()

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

    def plot(self, ax: "axes.Axes | None" = None, *, estimator: str | None = None) -> "axes.Axes":
        """Estimates and intervals along the grid, with the tipping points on the null line.

        A regression's are ratios if it has them, and leave out intercepts and splines.
        """
        if self._printed:
            return in_print(self).plot(ax, estimator=estimator)
        tipping = self.tipping_point()
        if estimator is not None:
            require_choice("estimator", estimator, tipping["estimator"].unique())
        named = tipping.replace({"estimator": self._titles, "term": self._labelled})
        shown = [
            (label, tips, curve, is_ratio)
            for label, tips, (_, curve, is_ratio) in zip(
                term_labels(named), tipping.itertuples(), self._curves(), strict=True
            )
            if estimator in (None, tips.estimator)
        ]
        ax = axes.given_or_new(ax, (7, 4.2 + 0.11 * len(shown)))
        for k, (label, tips, curve, _) in enumerate(shown):
            at, colour = curve[self.parameter], axes.series(k)["color"]
            crossings = [x for x in (tips.downwards, tips.upwards) if not np.isnan(x)]
            if len(at) > 1:
                where = " and ".join(f"{x:.3g}" for x in crossings)
                label += f": tips at {where}" if crossings else ": does not tip"
                ax.fill_between(
                    at,
                    curve["ci_low"],
                    curve["ci_high"],
                    color=colour,
                    alpha=0.2 / len(shown),
                    lw=0,
                )
                ax.plot(
                    at, curve[["ci_low", "ci_high"]], color=colour, linewidth=0.7, linestyle="--"
                )
            else:
                ax.vlines(at, curve["ci_low"], curve["ci_high"], color=colour)
            marker, label = axes.series(k)["marker"], axes.label(label, 40, 4)
            ax.plot(at, curve["estimate"], marker=marker, markersize=4, color=colour, label=label)
            ax.plot(
                crossings, [tips.null] * len(crossings), "o", color=colour, mfc="white", zorder=4
            )
        for null in {tips.null for _, tips, _, _ in shown}:
            ax.axhline(null, color="0.3", linewidth=1, zorder=1)
        if all(is_ratio for *_, is_ratio in shown):
            axes.log_scale(ax, "y")
        ylabel = f"{self._measure} ({100 * self.level:g}% confidence interval)"
        meaning = self._labelled.get(self.description, self.description)
        axes.finish(ax, meaning, axes.label(ylabel, 48), lines=6)
        return ax

    def _curves(self) -> Iterator[tuple[dict[str, Any], pd.DataFrame, bool]]:
        keys = [*_TERM, *self._other_deltas]
        for key, curve in self._table.dropna(subset="estimate").groupby(keys, sort=False):
            yield dict(zip(keys, key, strict=True)), curve, key[:2] in self._ratios

    def _sentences(self) -> Iterator[str]:
        parameter = self.parameter
        grid = self.summary().dropna(subset="estimate")[parameter]
        if grid.nunique() < 2:
            return
        table = in_print(self).tipping_point()
        for row in table[table["tips"]].itertuples():
            name = row.estimator + f", {row.term}" * (table["term"].nunique() > 1)
            ends = " and ".join(f"{x:.3g}" for x in (row.downwards, row.upwards) if not np.isnan(x))
            change = "excludes" if row.verdict == "includes" else "includes"
            yield f"For {name}, the interval first {change} no effect at {parameter} {ends}."
        if not table["tips"].any():
            yield f"No conclusion changes for {parameter} from {grid.min():g} to {grid.max():g}."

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
            if self._printed and (row.estimator, row.term) not in self._printed:
                continue
            stands = "includes" if row.verdict == "includes" else f"is {row.verdict}"
            ends = " or ".join(f"{x:.3g}" for x in (row.downwards, row.upwards) if not np.isnan(x))
            span = f"for {self.parameter} from {grid.min():g} to {grid.max():g}: no tipping point"
            notes.append(
                f"{row.estimator}, {row.term}: the interval {stands} {row.null:g} "
                + (f"until {self.parameter} reaches {ends}." if row.tips else f"{span}.")
            )
        return [*notes, *(f"Warning: {warning}" for warning in self.warnings)]


def in_print(found: Sensitivity) -> Sensitivity:
    """With ratios for their logarithms, and only the terms that carry a conclusion."""
    if not (printed := found._printed):
        return found
    keys = pd.MultiIndex.from_frame(found._table[_TERM])
    logarithms = {key for key, is_logarithm in printed.items() if is_logarithm}
    table, rows, ends = found.summary(), keys.isin(logarithms), ["estimate", "ci_low", "ci_high"]
    table.loc[rows, ends] = np.exp(table.loc[rows, ends].clip(upper=700))
    table = table[keys.isin(list(printed))].reset_index(drop=True)
    return replace(found, _table=table, _ratios=found._ratios | logarithms, _printed={})


def tipping_sentences(sensitivity: Sensitivity) -> Iterator[str]:
    return sensitivity._sentences()


def parameters_of(sensitivity: Sensitivity) -> list[str]:
    return [sensitivity.parameter, *sensitivity._other_deltas]


def term_labels(summary: pd.DataFrame) -> pd.Series:
    several = summary["term"].nunique() > 1
    return summary["estimator"] + ": " + summary["term"] if several else summary["estimator"]


def _side(ends: np.ndarray) -> int:
    return int(ends[0] > 0) - int(ends[1] < 0)


def _crossing(at: np.ndarray, ends: np.ndarray) -> float:
    """Where the interval `ends` first leaves the side of zero on which it starts."""
    for k in range(1, len(at)):
        if (side := _side(ends[k])) != (first := _side(ends[0])):
            before, after = ends[k - 1 : k + 1, 0 if (first or side) > 0 else 1]
            return float(at[k - 1] + (at[k] - at[k - 1]) * before / (before - after))
    return np.nan
