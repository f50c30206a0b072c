"""The look that all plots share. Nothing here changes Matplotlib's settings."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from miate.errors import MiateError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, GREY = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"),
    "#8a8f98",
)
COLOURS, MARKERS = (BLUE, ORANGE, GREEN, PINK, RED), "osD^v"
_LINE = 36


@dataclass(frozen=True)
class Drawing:
    """A plot that has not been drawn, and the height in inches that it needs."""

    draw: Callable[["Axes"], object]
    height: float = 3.0

    @property
    def size(self) -> tuple[float, float]:
        return 8.0, self.height

    def on(self, ax: "Axes | None") -> "Axes":
        ax = given_or_new(ax, self.size)
        self.draw(ax)
        return ax


def given_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not hasattr(ax, "figure"):
        raise MiateError(
            f"ax={ax!r} must be Matplotlib axes. Give other arguments by name, and save a plot "
            "with .plot().figure.savefig(path)."
        )
    return ax


def label(text: object, width: int = _LINE, lines: int = 2) -> str:
    """The user's text in so many lines at most, cut in the middle, and never read as mathtext."""
    text = " ".join(str(text).split())
    if len(text) > (room := width * lines):
        text = f"{text[: room // 2 - 1]}…{text[-(room // 2) :]}"
    parts = textwrap.wrap(text, width)
    if len(parts) > lines:
        parts = [text[first : first + width] for first in range(0, len(text), width)]
    return "\n".join(parts).replace("$", r"\$")


def height_of(names: Sequence[object], least: float = 0.22, lines: int = 2) -> float:
    """The inches that a plot needs to give each of `names` a row."""
    tallest = max((label(name, lines=lines).count("\n") + 1 for name in names), default=1)
    return 1.2 + max(len(names), 2) * max(least, 0.06 + 0.14 * tallest)


def name_rows(ax: "Axes", names: Iterable[object], lines: int = 2) -> np.ndarray:
    """Put `names` down the left side, and return their positions."""
    labels = [label(name, lines=lines) for name in names]
    positions = np.arange(len(labels))
    ax.set_yticks(positions, labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return positions


def annotate_rows(ax: "Axes", texts: Iterable[str], colour: str = "black") -> None:
    """Put `texts` down the right side."""
    side, labels = ax.secondary_yaxis("right"), list(texts)
    side.set_yticks(range(len(labels)), labels)
    side.tick_params(length=0, labelsize=8.5, labelcolor=colour)
    side.spines["right"].set_visible(False)


def series(k: int) -> dict[str, Any]:
    """The look of the `k`th set of points."""
    return {"color": COLOURS[k % 5], "marker": MARKERS[k % 5], "clip_on": False, "zorder": 3}


def guide(ax: "Axes", *positions: float, dashed: bool = True) -> None:
    for position in positions:
        ax.axvline(position, color=GREY, linewidth=0.8, linestyle="--" if dashed else "-", zorder=1)


def log_scale(ax: "Axes", name: str) -> None:
    """Make the axis "x" or "y" logarithmic, with plain numbers on it."""
    from matplotlib import ticker

    ax.set(**{f"{name}scale": "log"})
    axis = ax.xaxis if name == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif high < 100 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def finish(ax: "Axes", xlabel: str, ylabel: str = "", lines: int = 2) -> None:
    ax.set_xlabel(label(xlabel, 64, lines), fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    ax.tick_params(labelsize=8.5)
    ax.spines[["top", "right"]].set_visible(False)
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        widths = [len(text) + 7 for text in labels]
        ax.legend(
            handles,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=len(labels) if sum(widths) < 72 else max(1, 72 // max(widths)),
            frameon=False,
            fontsize=8.5,
            borderaxespad=0.2,
            columnspacing=1.2,
            handletextpad=0.4,
        )
