"""A sensitivity analysis with a delta for each of several arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from miate.diagnostics.tipping import Sensitivity, in_print
from miate.display import axes
from miate.errors import require_choice
from miate.support.guest import guest

_P_VALUES = (0.001, 0.01, 0.05, 0.1, 0.25)
_LIMITS = {"ci_high": ("upper", "solid"), "ci_low": ("lower", "dashed")}


@guest
@dataclass(frozen=True, eq=False, repr=False)
class SensitivityGrid(Sensitivity):
    """`parameter` is the first arm's delta. Tipping points are along it, at each of the others."""

    def plot(
        self,
        ax: "axes.Axes | None" = None,
        *,
        estimator: str | None = None,
        term: str | None = None,
    ) -> "axes.Axes":
        """A heat map of one term's p-value, by default at the last visit.

        A line shows where the interval reaches no effect. Any third arm keeps its least delta.
        """
        from matplotlib.colors import BoundaryNorm, ListedColormap

        table, (x, y, *rest) = self._table, (self.parameter, *self._other_deltas)
        for key, wanted in {"estimator": estimator, "term": term}.items():
            if wanted is not None:
                require_choice(key, wanted, table[key].unique())
                table = table[table[key] == wanted]
        table = table if term is not None else self._concluding(table)
        table = table[
            (table[["estimator", "term"]] == table.iloc[0][["estimator", "term"]]).all(axis=1)
        ]
        for name in rest:
            table = table[table[name] == min(table[name], key=abs)]
        p_value = table.pivot(index=y, columns=x, values="p_value")
        first, size = table.iloc[0], round(1 - self.level, 10)
        edges = sorted({0, *_P_VALUES, size, 1})
        below = edges.index(size)
        shades = [(axes.BLUE, a) for a in np.linspace(0.85, 0.3, below)]
        shades += [(axes.ORANGE, a) for a in np.linspace(0.25, 0.85, len(edges) - 1 - below)]
        ax = axes.given_or_new(ax, (7, 5))
        at = p_value.columns.to_numpy(), p_value.index.to_numpy()
        look: dict[str, Any] = {
            "cmap": ListedColormap(shades),
            "norm": BoundaryNorm(edges, len(shades)),
        }
        mesh = ax.pcolormesh(*at, p_value.to_numpy(), shading="nearest", **look)
        bar = ax.figure.colorbar(mesh, ax=ax, ticks=edges, format="%g")
        null = 1.0 * ((first["estimator"], first["term"]) in self._ratios)
        for end, (side, style) in _LIMITS.items() if min(p_value.shape) > 1 else ():
            limit = table.pivot(index=y, columns=x, values=end).to_numpy()
            if np.nanmin(limit) < null < np.nanmax(limit):
                ax.contour(*at, limit, [null], colors="black", linewidths=1.5, linestyles=style)
                ax.plot([], color="black", linestyle=style, label=f"{side} limit is {null:g}")
        if 0 in at[0] and 0 in at[1]:
            ax.plot(0, 0, "o", color="black", mfc="white", label="as analysed")
        name = self._labelled.get(first["term"], first["term"])
        bar.set_label(axes.label(f"p-value of the {self._measure}, {name}", 60), fontsize=9)
        axes.finish(ax, x, axes.label(y))
        return ax

    def _concluding(self, table: pd.DataFrame) -> pd.DataFrame:
        final = table[table["term"].isin(self._final)]
        return final if len(final) else table

    def _display(self) -> pd.DataFrame:
        return frontier(self)

    def _footnotes(self) -> list[str]:
        return [*self._sentences(), *(f"Warning: {warning}" for warning in self.warnings)]

    def _sentences(self) -> Iterator[str]:
        grid = self._table[self.parameter]
        yield (
            f"The {100 * self.level:g}% interval changes its verdict on no effect at the tipping "
            f"point, which was sought for {self.parameter} from {grid.min():g} to {grid.max():g}."
        )


def frontier(grid: SensitivityGrid) -> pd.DataFrame:
    """As text: the tipping points of the terms that carry the conclusion."""
    table = grid._concluding(in_print(grid).tipping_point())
    shown = table[["estimator", "term"]].assign(
        **{k: table[k].map("{:.4g}".format) for k in grid._other_deltas}
    )
    stands = table["verdict"] + table["null"].map(" {:g}".format)
    shown[f"interval at the least {grid.parameter}"] = stands
    ends = table[["downwards", "upwards"]].to_numpy()
    texts = (" and ".join(f"{x:.3g}" for x in pair if not np.isnan(x)) for pair in ends)
    return shown.assign(**{"tipping point": [text or "none" for text in texts]})
