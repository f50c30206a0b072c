"""Whether each arm has rows like those that it must stand in for."""

from functools import partial
from typing import Any

import numpy as np

from miate.analyses.describing import moments
from miate.analyses.effects.checks.comparability import EDGES, LEAST_CHANCE, unlikely
from miate.analyses.effects.checks.compared_arms import ComparedArms, where, without_empty_subgroup
from miate.analyses.effects.checks.remedies import comparability_and_advice
from miate.analyses.effects.effect import effect_of
from miate.analyses.findings import Findings, findings_of
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, judged
from miate.display.names import plain_names
from miate.support.guest import guest
from miate.support.wrapper import Wrapper

_NO_REMEDY = (
    "No other estimator, trim= or estimand= that was tried passes. With subset=, keep to the "
    "kinds of people who are found in every arm."
)


@guest
def overlap(result: Wrapper[Findings] | Findings, *, m: int = TABLES) -> Check:
    """Propensity scores by arm, and each arm's effective size when weighted, over `m` imputations.

    Fails when over 5% of the population would almost never be in some arm (a probability under
    2.5%), or when weights leave an arm less than a fifth of its size. For the effect in one arm it
    needs no more than a fifth of that arm's, and for the ATO a fifth of the smallest arm's. Under
    sampling weights, an arm's size is the effective one that they leave it. The probabilities are
    first shrunk by as much as fitting to noise would spread them.
    """
    if own := (findings := findings_of(result)).own_check(overlap):
        return own(findings, m=m)
    plan, effect = effect_of(findings)
    comparability, advice = comparability_and_advice(findings, m)
    arms = ComparedArms(plan, effect, next(findings.tables(1)))
    too_few, unsupported = comparability.too_few(), comparability.unsupported()
    table = comparability.sizes.drop(columns="needed").assign(ok=~(too_few | unsupported))

    lacking = table[unsupported].drop_duplicates(["subgroup", "arm"])
    problems = [_without_counterparts(arms, row) for row in lacking.itertuples()]
    problems += [
        _few_left(arms, row) for row in table[too_few].nsmallest(1, "effective_rows").itertuples()
    ]
    least = (table["effective_rows"] / table["rows"]).min()
    fine = f"The arms overlap. Weighting leaves each at least {least:.0%} of its sample size."
    headings = list(map(findings.labelled, effect.arms.headings))
    draw = partial(_draw, comparability.histograms, headings, arms.estimand.trim or ())
    advised = [(problem, advice or _NO_REMEDY) for problem in problems]
    return judged("overlap", without_empty_subgroup(table), Drawing(draw), fine, advised)


def _without_counterparts(arms: ComparedArms, row: Any) -> str:
    weights = unlikely(arms, arms.names.index(row.arm)) * arms.population.target[0]
    return (
        f"{row.unmatched_share:.0%} of the population{where(row.subgroup)} would almost never be "
        f"in the {row.arm} arm (a probability under {LEAST_CHANCE:.1%})"
        f"{_typical(arms, row.subgroup, weights, ', chiefly those')}."
    )


def _few_left(arms: ComparedArms, row: Any) -> str:
    weights = (arms.arm == arms.names.index(row.arm)) * arms.weights.get(row.weights, 0.0) ** 2
    return (
        f"Under {row.weights}, the {row.arm} arm's effective sample size{where(row.subgroup)} "
        f"falls from {row.rows:,.0f} to {row.effective_rows:,.0f}"
        f"{_typical(arms, row.subgroup, weights, ': the weight goes to a few rows')}."
    )


def _typical(arms: ComparedArms, subgroup: str, weights: np.ndarray, lead: str) -> str:
    """The confounder in which the rows with these `weights` stand out most from the others."""
    (terms, x), rows = arms.covariates, arms.subgroups[subgroup]
    if not terms or not weights[rows].any():
        return ""
    mean, variance = moments(x[rows], arms.sampling[rows])
    gaps = (np.average(x[rows], 0, weights[rows]) - mean) / np.sqrt(np.where(variance, variance, 1))
    j = int(np.abs(gaps).argmax())
    name = plain_names(arms.effect.table, labelled=False)(terms[j])
    kind = ("with low", "with high") if name == terms[j] else ("without", "with")
    return f"{lead} {kind[int(gaps[j] > 0)]} {name!r}"


def _draw(
    histograms: np.ndarray, labels: list[str], trim: tuple[float, ...], ax: "axes.Axes"
) -> None:
    names = [axes.label(label, 30, 1) for label in labels]
    if len(names) == 2:
        ax.stairs(histograms[1], EDGES, fill=True, color=axes.ORANGE, label=names[1])
        ax.stairs(-histograms[0], EDGES, fill=True, color=axes.BLUE, label=names[0])
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,g}")
    else:
        for k, (counts, name) in enumerate(zip(histograms, names, strict=True)):
            colour, dashes = axes.series(k)["color"], ("-", "--", ":")[k % 3]
            ax.stairs(counts, EDGES / len(names), color=colour, ls=dashes, lw=1.6, label=name)
    axes.guide(ax, *trim)
    ax.set_xlim(0, 1 if len(names) == 2 else 1 / len(names))
    score = "propensity score" if len(names) == 2 else "probability of the row's least likely arm"
    axes.finish(ax, score, "rows")
