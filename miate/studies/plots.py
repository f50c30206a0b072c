"""The plot of a simulation study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from miate.diagnostics.tipping import term_labels
from miate.display import axes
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
    labels = term_labels(summary) + ", m = " + summary["m"].astype(str)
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
