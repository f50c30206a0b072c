"""The forest plot of a result."""

import operator
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from miate.diagnostics.intervals import LABEL_LINES, row_labels
from miate.display import axes
from miate.display.axes import Drawing
from miate.errors import MiateError, require_choice
from miate.questions.answer import Answer


def forest(
    answer: Answer, estimators: str | Iterable[str] | None = None, rubin: bool = True
) -> Drawing:
    """Each estimate with its martingale interval, and Rubin's beneath where there is one."""
    require_choice("rubin", rubin, (True, False))
    answer = (answer.by_variance("martingale") if rubin and answer.is_by_rubin else answer).in_print
    # A spline's coefficients would stretch the axis, and mean nothing alone.
    terms = [replace(t, primary=t.primary and t.quantity != "basis") for t in answer.terms]
    if any(term.primary for term in terms):
        answer = replace(answer, terms=tuple(terms))
    table = answer.summary()
    widened = [
        f", df {df:.0f}" * wide
        for df, wide in zip(table["df"], answer.is_widened.tolist(), strict=True)
    ]
    table["text"] = list(map(operator.add, answer.interval_texts(table), widened))
    # An impossible estimate is not drawn, or it would squeeze the others into a point.
    impossible = answer.impossible[answer.shown(False)]
    table.loc[impossible, ["estimate", "text"]] = np.nan, "impossible"
    table["log"] = [term.log for term in answer.terms if term.primary]
    has_rubin = rubin and bool(answer.fit.model.table.incomplete) and answer.m > 1
    table = table.iloc[_rows(answer, list(table["estimator"]), estimators)]
    table["estimator"] = table["estimator"].map(answer.title)
    table["term"] = answer.term_names(table["term"])
    labels, logs, offset = row_labels(table), set(table["log"]), 0.14 * has_rubin

    def draw(ax: "axes.Axes") -> None:
        y = axes.name_rows(ax, labels, LABEL_LINES)
        intervals = [("martingale" if has_rubin else None, table, y - offset, axes.BLUE, "o")]
        if has_rubin:
            ends = answer.confint("rubin").loc[table.index]
            intervals.append(("Rubin's rule", ends, y + offset, axes.ORANGE, "s"))
        for name, ends, at, colour, marker in intervals:
            reach = np.abs([ends[end] - table["estimate"] for end in ("ci_low", "ci_high")])
            ax.errorbar(
                table["estimate"], at, xerr=reach, fmt=marker, color=colour, lw=2, ms=5, label=name
            )
        if logs == {True}:
            axes.log_scale(ax, "x")
        low, high = ax.get_xlim()
        # An effect is read against the null, unless that would squeeze the intervals to points.
        null, near = 1.0 * any(logs), (10 if answer.measure else 0.5) * (high - low)
        if len(logs) == 1 and low - near < null < high + near:
            axes.guide(ax, null)
        axes.annotate_rows(ax, table["text"], axes.BLUE if has_rubin else "black")
        term = table["term"].iloc[0] if table["term"].nunique() == 1 else "estimate"
        axes.finish(ax, f"{answer.measure or term} ({100 * answer.level:g}% confidence interval)")
        ax.spines["left"].set_visible(False)

    return Drawing(draw, axes.height_of(labels, 0.45 if has_rubin else 0.3, LABEL_LINES))


def _rows(answer: Answer, by_row: list[str], chosen: str | Iterable[str] | None) -> list[int]:
    """The rows of the `chosen` estimators, in the order in which they were named."""
    if chosen is None:
        return list(range(len(by_row)))
    names = (
        list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    )
    if not names:
        raise MiateError("estimators= is empty. Name at least one, or leave it out.")
    for name in names:
        require_choice("estimators", name, answer.estimators)
    return [k for name in dict.fromkeys(names) for k, own in enumerate(by_row) if own == name]
