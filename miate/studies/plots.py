"""Plots of the tables that studies and sensitivity analyses give."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from miate.diagnostics import axes
from miate.diagnostics.labels import estimator_names
from miate.errors import MiateError, require_choice

_METHODS = {
    "wald": "martingale, Wald",
    "quantile": "martingale, quantile",
    "paper": "two-part formula",
    "rubin": "Rubin's rule",
}
_MEASURES = {
    "coverage": "Coverage",
    "relative_bias": "Relative bias of the variance",
    "width": "Mean width of the interval",
    "bias": "Bias",
}
_NORMAL_95 = 1.96


def plot_study(summary: pd.DataFrame, measure: str, level: float, ax: Axes | None) -> Axes:
    require_choice("measure", measure, _MEASURES)
    if summary[measure].isna().all():
        raise MiateError(f"There is no {measure} without truth=. Plot measure='relative_bias'.")
    if measure == "bias":  # the methods share one estimate
        summary = summary[summary["method"] == "wald"]
    labels = _labels(summary) + ", m = " + summary["m"].astype(str)
    position, names = pd.factorize(labels)
    ax = axes.given_or_new(ax, (7, 1.3 + 0.42 * len(names)))
    methods = [method for method in _METHODS if (summary["method"] == method).any()]
    for slot, method in enumerate(methods):
        chosen, k = (summary["method"] == method).to_numpy(), list(_METHODS).index(method)
        ax.errorbar(
            summary[measure][chosen],
            position[chosen] + 0.18 * (slot - (len(methods) - 1) / 2),
            xerr=_margins(summary[chosen], measure),
            fmt=axes.MARKERS[k],
            color=axes.COLOURS[k],
            markersize=4,
            linewidth=1,
            label=_METHODS[method] if len(methods) > 1 else None,
        )
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0, linewidth=0)
    if measure != "width":
        axes.guide(ax, level if measure == "coverage" else 0, dashed=False)
    if measure in ("coverage", "relative_bias"):
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    axes.name_rows(ax, names, lines=3)
    axes.finish(ax, f"{_MEASURES[measure]}, with 95% Monte Carlo intervals")
    return ax


def _margins(summary: pd.DataFrame, measure: str) -> np.ndarray:
    if measure != "coverage":
        return _NORMAL_95 * summary[f"{measure}_mcse"].to_numpy()
    # Wilson's interval stays below 100%, and keeps a width when every repeat covers.
    share, pull = summary["coverage"], _NORMAL_95**2 / summary["repeats"]
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return np.array([share - centre + half, centre + half - share]).clip(0)


def plot_sensitivity(
    tipping: pd.DataFrame,
    curves: Sequence[tuple[pd.DataFrame, bool]],
    description: str,
    ylabel: str,
    estimator: str | None,
    ax: Axes | None,
) -> Axes:
    """Each row of `tipping` has a curve, whose first column is the grid, and may be a ratio."""
    if estimator is not None:
        require_choice("estimator", estimator, tipping["estimator"].unique())
    named = tipping.assign(estimator=tipping["estimator"].map(estimator_names))
    shown = [
        (label, tips, curve, is_ratio)
        for label, tips, (curve, is_ratio) in zip(
            _labels(named), tipping.itertuples(), curves, strict=True
        )
        if estimator in (None, tips.estimator)
    ]
    ax = axes.given_or_new(ax, (7, 4.2 + 0.11 * len(shown)))
    for k, (label, tips, curve, _) in enumerate(shown):
        at, colour = curve.iloc[:, 0], axes.series(k)["color"]
        crossings = [x for x in (tips.downwards, tips.upwards) if not np.isnan(x)]
        if len(at) > 1:
            where = " and ".join(f"{x:.3g}" for x in crossings)
            label += f": tips at {where}" if crossings else ": does not tip"
            ax.fill_between(
                at, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.2 / len(shown), lw=0
            )
            ax.plot(at, curve[["ci_low", "ci_high"]], color=colour, linewidth=0.7, linestyle="--")
        else:
            ax.vlines(at, curve["ci_low"], curve["ci_high"], color=colour)
        marker, label = axes.series(k)["marker"], axes.label(label, 40, 4)
        ax.plot(at, curve["estimate"], marker=marker, markersize=4, color=colour, label=label)
        ax.plot(crossings, [tips.null] * len(crossings), "o", color=colour, mfc="white", zorder=4)
    for null in {tips.null for _, tips, _, _ in shown}:
        ax.axhline(null, color="0.3", linewidth=1, zorder=1)
    if all(is_ratio for *_, is_ratio in shown):
        axes.log_scale(ax, "y")
    axes.finish(ax, description, axes.label(ylabel, 48), lines=6)
    return ax


def _labels(summary: pd.DataFrame) -> pd.Series:
    several = summary["term"].nunique() > 1
    return summary["estimator"] + ": " + summary["term"] if several else summary["estimator"]
