"""The forest plot of a result."""

from typing import TYPE_CHECKING

import numpy as np

from miate.diagnostics import axes
from miate.diagnostics.check import Drawing
from miate.diagnostics.intervals import LABEL_LINES, row_labels
from miate.questions.answer import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(answer: Answer) -> Drawing:
    """Each estimate with its martingale interval, and Rubin's beneath where there is one."""
    table, shown = answer.summary(), answer.display()
    labels = row_labels(table)
    has_rubin = bool(answer.fit.model.table.incomplete) and table["rubin_se"].notna().all()
    logs = {term.log for term in answer.terms if term.primary}
    texts = shown["estimate"] + " [" + shown["ci_low"] + ", " + shown["ci_high"] + "]"
    # An impossible estimate is not drawn, or it would squeeze the others into a point.
    impossible = answer.impossible[answer.shown(False)]
    texts, centres = texts.mask(impossible, "impossible"), table["estimate"].mask(impossible)
    offset = 0.14 * has_rubin

    def draw(ax: "Axes") -> None:
        y = axes.name_rows(ax, labels, LABEL_LINES)
        intervals = [("martingale", table, y - offset, axes.BLUE, "o")]
        if has_rubin:
            intervals.append(
                ("Rubin's rule", answer.confint("rubin"), y + offset, axes.ORANGE, "s")
            )
        for name, ends, at, colour, marker in intervals:
            reach = np.abs([ends[end] - table["estimate"] for end in ("ci_low", "ci_high")])
            ax.errorbar(centres, at, xerr=reach, fmt=marker, color=colour, lw=2, ms=5, label=name)
        if logs == {True}:
            axes.log_scale(ax, "x")
        low, high = ax.get_xlim()
        # A distant null would squeeze the intervals into a corner.
        if (
            len(logs) == 1
            and low - (high - low) / 2 < (null := 1.0 * any(logs)) < high + (high - low) / 2
        ):
            axes.guide(ax, null)
        numbers = ax.secondary_yaxis("right")
        numbers.set_yticks(y, texts)
        numbers.tick_params(length=0, labelsize=8.5, labelcolor=axes.BLUE)
        numbers.spines["right"].set_visible(False)
        term = table["term"][0] if table["term"].nunique() == 1 else "estimate"
        axes.finish(ax, f"{term} with {100 * answer.level:g}% confidence interval")
        ax.spines["left"].set_visible(False)

    return Drawing(draw, axes.height_of(labels, 0.45, LABEL_LINES))
