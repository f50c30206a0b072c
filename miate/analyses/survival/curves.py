"""Adjusted risk curves as a table and as plots, with numbers at risk."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.findings import Findings
from miate.analyses.survival.risk_curves import RiskCurves, risk_curves
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.displayed import Displayed
from miate.errors import require_choice
from miate.support.doubts import warn
from miate.support.guest import guest

_POINTS_PER_ROW, _FIRST_ROW = 12, 48


@guest
class Curves(Displayed):
    """Each arm's adjusted risk over time, and its difference from the reference arm's."""

    def __init__(self, curves: RiskCurves) -> None:
        self._curves = curves

    def summary(self) -> pd.DataFrame:
        """A row for each curve and time.

        `ci_low` and `ci_high` are pointwise. `band_low` and `band_high` cover one curve at all
        its times at once, from when each of its arms has had ten events.
        """
        return self._curves.table.copy()

    def plot(
        self,
        ax: "axes.Axes | None" = None,
        *,
        difference: bool = False,
        subgroup: str | None = None,
    ) -> "axes.Axes":
        """The arms' risks, or with `difference` the effects. By default, of the first subgroup."""
        subgroups = _subgroups(self._curves)
        if subgroup is not None:
            require_choice("subgroup", subgroup, filter(None, subgroups))
        return _drawing(self._curves, subgroup or subgroups[0], difference).on(ax)

    def _preamble(self) -> list[str]:
        curves = self._curves
        return [f"The risk of {curves.event} by {curves.time}, adjusted by {curves.estimator}."]

    def _display(self) -> pd.DataFrame:
        table = self._curves.table
        shown = table.astype(str).assign(time=table["time"].map("{:g}".format))
        for name in table.loc[:, "estimate":"band_high"]:
            shown[name] = table[name].map("{:.3f}".format).replace("nan", "-")
        return shown

    def _footnotes(self) -> list[str]:
        level = f"{100 * self._curves.level:g}%"
        text = f"Pointwise {level} intervals, and a {level} band for all a curve's times at once."
        return [text, *(f"Warning: {warning}" for warning in self._curves.warnings)]


def curves_of(findings: Findings, estimator: str | None = None) -> Curves:
    found = risk_curves(findings, estimator)
    for doubt in found.warnings:
        warn("curves", doubt)
    return Curves(found)


def curve_drawings(findings: Findings) -> list[tuple[str, Drawing]]:
    """For the report, each plot with its caption."""
    curves = risk_curves(findings)
    bands = (
        f"Adjusted by {curves.estimator}. Dark shading is the pointwise {100 * curves.level:g}% "
        "interval, and light shading the band that covers all times at once."
    )
    return [
        (
            f"{subject}{f' where {subgroup}' * bool(subgroup)}. {bands}",
            _drawing(curves, subgroup, difference),
        )
        for subgroup in _subgroups(curves)
        for difference, subject in {
            False: f"The risk of {curves.event} in each arm",
            True: "The difference in risk",
        }.items()
    ]


def _subgroups(curves: RiskCurves) -> list[str]:
    return list(dict.fromkeys(subgroup for subgroup, _ in curves.groups))


def _drawing(curves: RiskCurves, subgroup: str, difference: bool) -> Drawing:
    return Drawing(partial(_draw, curves, subgroup, difference), 3.9 + 0.17 * len(curves.arms))


def _draw(curves: RiskCurves, subgroup: str, difference: bool, ax: "axes.Axes") -> None:
    table, levels = curves.table, list(curves.arms.values())
    table = table[table["subgroup"] == subgroup] if subgroup else table
    named = [rows for _, rows in table.groupby("curve", sort=False)]
    step: Any = "post" if curves.are_steps else None
    for arm in range(difference, len(levels)):
        rows, colour = named[arm - 1 if difference else arm - len(levels)], _colour(arm)
        if rows["time"].iloc[0] > 0:
            start = pd.DataFrame(0.0, [0], ["time", "estimate", "ci_low", "ci_high"])
            rows = pd.concat([start, rows])
        for kind, alpha in {"band": 0.12, "ci": 0.2}.items():
            ends = rows[f"{kind}_low"], rows[f"{kind}_high"]
            ax.fill_between(rows["time"], *ends, step=step, color=colour, alpha=alpha, lw=0)
        name = f"{levels[arm]} vs {levels[0]}" if difference else levels[arm]
        ax.plot(
            rows["time"],
            rows["estimate"],
            color=colour,
            drawstyle="steps-post" if step else "default",
            label=axes.label(f"{curves.labelled(curves.treatment)}: {name}", lines=1),
        )
    ax.fill_between([], [], color=axes.GREY, alpha=0.5, lw=0, label="pointwise")
    ax.fill_between([], [], color=axes.GREY, alpha=0.2, lw=0, label="simultaneous")
    if difference:
        ax.axhline(0, color=axes.GREY, linewidth=0.8, linestyle="--", zorder=1)
    else:
        ax.set_ylim(bottom=0)
    ax.set_xlim(0, table["time"].max() or 1)
    what = curves.labelled(f"{'difference in ' * difference}risk of {curves.event}")
    where = curves.labelled(f", where {subgroup}") * bool(subgroup)
    axes.finish(ax, curves.labelled(curves.time) + where, axes.label(what), 1)
    _numbers_at_risk(curves, subgroup, ax)


def _colour(arm: int) -> str:
    return axes.series(arm)["color"]


def _numbers_at_risk(curves: RiskCurves, subgroup: str, ax: "axes.Axes") -> None:
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]])

    def write(text: str, x: float, row: int, margin: bool, colour: str) -> None:
        ax.annotate(
            text,
            (x, 0),
            (-24 * margin, -_FIRST_ROW - _POINTS_PER_ROW * row),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="right" if margin else "center",
            color=colour,
            fontsize=8.5,
            annotation_clip=False,
        )

    write("at risk", 0, -1, True, axes.GREY)
    for row, (arm, level) in enumerate(curves.arms.items()):
        write(axes.label(level, 14, 1), 0, row, True, _colour(row))
        for tick, count in zip(ticks, curves.groups[subgroup, arm].at_risk(ticks), strict=True):
            write(f"{count:,}", tick, row, False, _colour(row))
