"""Whether, at each time, those who have followed a regime could all go on with it."""

from collections.abc import Callable, Mapping

import numpy as np

from miate.analyses.effects.checks.comparability import LEAST_CHANCE, averaged
from miate.analyses.effects.checks.compared_arms import where, without_empty_subgroup
from miate.analyses.effects.method import formulas
from miate.analyses.findings import Findings
from miate.analyses.interventions.regimes import FEWEST_FOLLOWERS, STEADIER, Regimes
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, judged
from miate.display.names import plain_names
from miate.seams.sampling_design import effective_count

_MOST_UNLIKELY, _LEAST_EFFECTIVE = 0.05, 0.2


class ReportedRegimes(Regimes):
    def checks(self) -> Mapping[str, Callable[..., Check]]:
        return {"overlap": self._overlap}

    def _overlap(self, findings: Findings, m: int = TABLES) -> Check:
        rows, terms = [], next(iter(self.weighting), formulas(self.roles).propensity)
        for sample in self.samples(findings, m):
            for regime, times in zip(self.names, self.following(sample, terms), strict=True):
                before = sample.weights
                for name, time in zip(self.treatments, times, strict=True):
                    w, figures = time.weights, [0.0, 0.0, np.nan]
                    if w.any():
                        sizes = map(effective_count, (sample.weights[w > 0], w))
                        figures = [*sizes, w.max() / w.sum()]
                    unlikely = before @ (time.chance < LEAST_CHANCE) / (before.sum() or np.nan)
                    rows.append((sample.subgroup, regime, name, (w > 0).sum(), *figures, unlikely))
                    before = w
        numbers = ["followers", "size", "effective_rows", "largest_share", "unlikely_share"]
        table = averaged(rows, ["subgroup", "regime", "treatment"], numbers)
        needed = np.maximum(FEWEST_FOLLOWERS, _LEAST_EFFECTIVE * table.pop("size"))
        is_unlikely = table["unlikely_share"] > _MOST_UNLIKELY
        table["ok"] = (table["effective_rows"] >= needed) & ~is_unlikely
        table["followers"] = table["followers"].round().astype(int)
        problems = [
            f"At {row.treatment!r}, {row.unlikely_share:.0%} of those{where(row.subgroup)} who had "
            f"kept to {row.regime!r} would almost never go on with it (a probability under "
            f"{LEAST_CHANCE:.1%})."
            if row.unlikely_share > _MOST_UNLIKELY
            else f"By {row.treatment!r}, {row.followers:,} rows{where(row.subgroup)} follow "
            f"{row.regime!r}, and when weighted they count as {row.effective_rows:,.0f}."
            for row in table[~table["ok"]].drop_duplicates(["subgroup", "regime"]).itertuples()
        ]

        def draw(ax: "axes.Axes") -> None:
            totals = table.groupby(["regime", "treatment"])[["followers", "effective_rows"]].sum()
            for k, regime in enumerate(self.names):
                own = totals.loc[regime].loc[list(self.treatments)]
                ax.plot(own["followers"].to_numpy(), label=axes.label(regime), **axes.series(k))
                ax.plot(own["effective_rows"].to_numpy(), "--", color=axes.series(k)["color"])
            names = map(plain_names(self.table), self.treatments)
            ax.set_xticks(range(len(self.treatments)), [axes.label(name, 12) for name in names])
            ax.set_ylim(bottom=0)
            axes.finish(ax, "treatment (dashed: effective size when weighted)", "followers")

        fine = (
            "At every time, each regime was possible for nearly all who had kept to it. Weighting "
            f"leaves each at least {table['effective_rows'].min():,.0f} effective followers."
        )
        found = [(problem, STEADIER) for problem in problems]
        return judged("overlap", without_empty_subgroup(table), Drawing(draw), fine, found)
