"""Whether adjustment makes the arms alike in the confounders."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from miate.analyses.effects.checks.comparability import MOST_CORRECTED, MOST_DIFFERENCE
from miate.analyses.effects.checks.compared_arms import weightings, where, without_empty_subgroup
from miate.analyses.effects.checks.remedies import comparability_and_advice
from miate.analyses.effects.effect import effect_of
from miate.analyses.findings import Findings, findings_of
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, NotApplicable, judged
from miate.display.names import plain_names
from miate.support.guest import guest
from miate.support.wrapper import Wrapper

_NO_REMEDY = (
    "No other estimator, trim= or estimand= that was tried passes. Merge that column's rare "
    "levels, or keep with subset= to its values that are found in every arm."
)


@guest
def balance(result: Wrapper[Findings] | Findings, *, m: int = TABLES) -> Check:
    """Standardised mean differences before and after weighting, averaged over `m` imputations.

    The unit is the root of the arms' mean variance before weighting. With three or more arms it
    is the largest difference between any two. Fails beyond 0.1, or beyond 0.25 where an outcome
    model corrects what remains, unless a randomised trial of the same effective size could differ
    as much by chance. Sampling weights apply both before and after.
    """
    if own := (findings := findings_of(result)).own_check(balance):
        return own(findings, m=m)
    plan, effect = effect_of(findings)
    comparability, advice = comparability_and_advice(findings, m)
    if comparability.differences.empty:
        raise NotApplicable("There is no confounder to balance.")
    table = comparability.differences.assign(ok=~comparability.unbalanced())
    plain, shown = plain_names(plan.table, labelled=False), plain_names(plan.table)

    problems = []
    for name, failed in table[~table["ok"]].groupby("weights", sort=False):
        worst, count = failed.loc[failed["after"].abs().idxmax()], failed["term"].nunique()
        problem = (
            f"Under {name}, the arms still differ by {abs(worst['after']):.2f} standard deviations "
            f"in {plain(worst['term'])!r}{where(worst['subgroup'])}"
        )
        problem += f", and by over the limit in {count - 1} more" * (count > 1)
        problems.append((f"{problem}.", advice or _NO_REMEDY))

    worst = table.loc[table["after"].abs().idxmax()]
    fine = (
        f"Adjustment takes the largest difference between the arms from "
        f"{table['before'].abs().max():.2f} to {abs(worst['after']):.2f} standard deviations."
    )
    if abs(worst["after"]) > MOST_DIFFERENCE:
        reason = "is within chance at this sample size"
        if np.isclose(worst["limit"], MOST_CORRECTED, rtol=1e-9):
            reason = "the outcome model corrects it if its form is right"
        fine += f" That is in {plain(worst['term'])!r} under {worst['weights']}, and {reason}."
    titles = {name: findings.title(*labels) for name, labels in weightings(effect).items()}
    drawing = _drawing(table.replace({"weights": titles}), shown, effect.arms.are_many)
    return judged("balance", without_empty_subgroup(table), drawing, fine, problems, shown)


def _drawing(table: pd.DataFrame, plain: Callable[[object], str], several_arms: bool) -> Drawing:
    largest = table.assign(before=table["before"].abs(), after=table["after"].abs())
    before = largest.groupby("term")["before"].max().sort_values(ascending=False)
    after = largest.pivot_table("after", "term", "weights", "max", sort=False).loc[before.index]
    names = list(map(plain, before.index))

    def draw(ax: "axes.Axes") -> None:
        y = axes.name_rows(ax, names)
        ax.hlines(y, 0, np.maximum(before, after.max(axis=1)), color="#e3e6ea", zorder=0)
        ax.scatter(before, y, 30, facecolor="white", edgecolor=axes.GREY, label="unadjusted")
        for k, name in enumerate(after):
            label = axes.label(name, lines=1)
            ax.scatter(after[name], y, 22, label=label, alpha=0.85, **axes.series(k))
        axes.guide(ax, MOST_DIFFERENCE)
        ax.set_xlim(left=0)
        worst = ", worst pair of arms" * several_arms
        worst += ", worst subgroup" * (table["subgroup"].nunique() > 1)
        axes.finish(ax, f"absolute standardised mean difference{worst}")

    return Drawing(draw, axes.height_of(names))
