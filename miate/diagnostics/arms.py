"""Whether the treated and the controls can be compared, and whether adjustment makes them alike."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from miate.diagnostics import axes
from miate.diagnostics.check import TABLES, Check, Drawing, NotApplicable, answer_of, judged
from miate.errors import require_count
from miate.estimators.arms import TWO_ARMS
from miate.estimators.causal import Matching
from miate.estimators.overlap import remedy
from miate.estimators.population import Population
from miate.questions.answer import Answer
from miate.result import Result
from miate.seams.sampling_design import effective_count
from miate.threads import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_CHANCE, _MOST_ALONE, _LEAST_EFFECTIVE = 0.025, 0.05, 0.2
_MOST_DIFFERENCE = 0.1


class _Arms:
    """The treatment, the propensity scores and the weights of one completed table."""

    def __init__(self, answer: Answer, imputed: Mapping[str, np.ndarray]) -> None:
        if answer.question is None:
            raise NotApplicable("This result does not hold its estimators. Run analyze on its fit.")
        self.analysis = analysis = answer.question.analysis
        if analysis.effects is None:
            raise NotApplicable("No causal estimator was used.")
        setting = analysis.effects.setting
        completed = analysis.completed(answer.question.encoded(imputed))
        self.values, self.sampling = completed.values, completed.weights
        self.estimand, self.treated = setting.estimand, np.asarray(completed.arm) == 1
        self.propensity = analysis.propensity(self.values)
        log_odds = special.logit(self.propensity.clip(1e-15, 1 - 1e-15))
        self.population = Population(self.estimand, self.treated, self.sampling, "logit", log_odds)
        # Regression has no weights of its own; these show how far it has to extrapolate.
        self.weights = _merged(analysis.weights(self.values)) or {
            "propensity weights": self.population.inverse_probability[0]
        }
        self.subgroups = {"": np.arange(len(self.treated))}
        if (by := analysis.subgroups) is not None:
            self.subgroups = dict(
                zip(by.labels, by.split(self.values[by.column.name]), strict=True)
            )

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[~self.treated[rows]], rows[self.treated[rows]]


def _merged(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One entry for the estimators that share their weights, as IPW and AIPW do."""
    same: dict[bytes, list[str]] = {}
    for name, values in weights.items():
        same.setdefault(values.tobytes(), []).append(name)
    return {", ".join(names): weights[names[0]] for names in same.values()}


def _completed(result: Result, m: int) -> Iterator[_Arms]:
    answer = answer_of(result)
    require_count("m", m)
    tables = answer.fit.tables(m if answer.fit.model.table.incomplete else 1)
    return (_Arms(answer, imputed) for imputed in tables)


def _pooled(rows: list[dict[str, object]], keys: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows).groupby(keys, sort=False, as_index=False).mean()


def _without_empty_subgroup(table: pd.DataFrame) -> pd.DataFrame:
    return table if (table["subgroup"] != "").any() else table.drop(columns="subgroup")


def _where(subgroup: object) -> str:
    return f" where {subgroup}" if subgroup else ""


def overlap(result: Result, *, m: int = TABLES) -> Check:
    """Propensity scores by arm, and the effective size of each weighted arm, over `m` tables.

    Fails when over 5% of the population has less than a 2.5% chance of being in an arm that has to
    stand for it, or when weights leave an arm less than a fifth of its size. Under sampling
    weights, an arm's size is the effective one that they leave it.
    """
    rows: list[dict[str, object]] = []
    edges, histograms = np.linspace(0, 1, 41), []
    with single_threaded_blas():
        for arms in _completed(result, m):
            rows += _sizes(arms)
            by_arm = (arms.sampling * (arms.treated == arm) for arm in (0, 1))
            histograms.append([np.histogram(arms.propensity, edges, weights=w)[0] for w in by_arm])
    table = _pooled(rows, ["subgroup", "weights", "arm"])
    shrunk = table["effective_rows"] < _LEAST_EFFECTIVE * table["rows"]
    alone = table["unmatched_share"] > _MOST_ALONE
    table["ok"] = ~(shrunk | alone)

    effective = "effective " * bool(np.ptp(arms.sampling))
    problems = [
        f"{row.unmatched_share:.0%} of the population{_where(row.subgroup)} has under a "
        f"{_LEAST_CHANCE:.1%} chance of being in the {row.arm} arm."
        for row in table[alone].drop_duplicates(["subgroup", "arm"]).itertuples()
    ] + [
        f"Under {row.weights}, the {row.rows:,.0f} {effective}{row.arm} rows{_where(row.subgroup)} "
        f"count as {row.effective_rows:,.0f}."
        for row in table[shrunk].sort_values("effective_rows").head(1).itertuples()
    ]

    def draw(ax: "Axes") -> None:
        control, treated = np.mean(histograms, axis=0)
        ax.stairs(treated, edges, fill=True, color=axes.ORANGE, label="treated")
        ax.stairs(-control, edges, fill=True, color=axes.BLUE, label="control")
        axes.guide(ax, *(arms.estimand.trim or ()))
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,g}")
        ax.set_xlim(0, 1)
        axes.finish(ax, "propensity score", "rows")

    least = (table["effective_rows"] / table["rows"]).min()
    fine = f"The arms overlap, and each keeps at least {least:.0%} of its size when weighted."
    findings = [(problem, remedy(arms.estimand)) for problem in problems]
    return judged("overlap", _without_empty_subgroup(table), Drawing(draw), fine, findings)


def _sizes(arms: _Arms) -> Iterator[dict[str, object]]:
    population, estimand = arms.population, arms.estimand
    for subgroup, rows in arms.subgroups.items():
        target = population.target[0][rows]
        for name, weights in arms.weights.items():
            for arm, members in enumerate(arms.split(rows)):
                alone = population.log_chance[arm][rows] < np.log(_LEAST_CHANCE)
                # Overlap weights are bounded, so such rows do them no harm.
                alone &= estimand.reweights(arm) and estimand.name != "ATO"
                own, size = weights[members], effective_count(arms.sampling[members])
                size = population.size(members) if estimand.trim else size
                yield {
                    "subgroup": subgroup,
                    "weights": name,
                    "arm": TWO_ARMS[arm],
                    "rows": size,
                    "effective_rows": effective_count(own),
                    "largest_share": own.max() / own.sum(),
                    "unmatched_share": target @ alone / target.sum(),
                }


def balance(result: Result, *, m: int = TABLES) -> Check:
    """Standardised mean differences before and after weighting, averaged over `m` tables.

    The unit is the root of the two arms' mean variance before weighting. Fails beyond 0.1.
    Sampling weights apply both before and after.
    """
    rows: list[dict[str, object]] = []
    with single_threaded_blas():
        for arms in _completed(result, m):
            rows += _differences(arms)
    if not rows:
        raise NotApplicable("There is no confounder to balance.")
    table = _pooled(rows, ["subgroup", "term", "weights"])
    table["ok"] = table["after"].abs() <= _MOST_DIFFERENCE

    findings = []
    for name, failed in table[~table["ok"]].groupby("weights", sort=False):
        worst, count = failed.loc[failed["after"].abs().idxmax()], failed["term"].nunique()
        problem = (
            f"Under {name}, the arms still differ by {abs(worst['after']):.2f} standard deviations "
            f"in {worst['term']!r}{_where(worst['subgroup'])}"
        )
        problem += f", and by over {_MOST_DIFFERENCE} in {count - 1} more" * (count > 1)
        advice = _advice(arms, name)
        findings.append((f"{problem}.", advice))

    largest = table.assign(before=table["before"].abs(), after=table["after"].abs())
    before = largest.groupby("term")["before"].max().sort_values(ascending=False)
    after = largest.pivot_table("after", "term", "weights", "max", sort=False).loc[before.index]

    def draw(ax: "Axes") -> None:
        y = axes.name_rows(ax, before.index)
        ax.hlines(y, 0, np.maximum(before, after.max(axis=1)), color="#e3e6ea", zorder=0)
        ax.scatter(before, y, 30, facecolor="white", edgecolor=axes.GREY, label="unadjusted")
        for k, name in enumerate(after):
            ax.scatter(
                after[name], y, 22, label=axes.label(name, lines=1), alpha=0.85, **axes.series(k)
            )
        axes.guide(ax, _MOST_DIFFERENCE)
        ax.set_xlim(left=0)
        worst = ", worst subgroup" * (len(arms.subgroups) > 1)
        axes.finish(ax, f"absolute standardised mean difference{worst}")

    fine = (
        f"Adjustment takes the largest difference between the arms from {before.max():.2f} to "
        f"{after.max(axis=None):.2f} standard deviations."
    )
    drawing = Drawing(draw, axes.height_of(list(before.index)))
    return judged("balance", _without_empty_subgroup(table), drawing, fine, findings)


def _advice(arms: _Arms, name: str) -> str:
    spec = arms.analysis.specs.get(name)
    if isinstance(spec, Matching) and spec.distance != "propensity":
        return "Matches are loose. Keep bias_correction=True, or match on fewer columns."
    other = ', or use estimand="ATO"' * (arms.estimand.name != "ATO")
    return (
        f"Add terms to propensity_formula{other}. Meanwhile prefer an estimator that also models "
        "the outcome, such as aipw."
    )


def _moments(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.average(x, 0, weights)
    return mean, np.average((x - mean) ** 2, 0, weights) / (1 - 1 / effective_count(weights))


def _differences(arms: _Arms) -> Iterator[dict[str, object]]:
    terms, x = arms.analysis.covariates(arms.values)
    for subgroup, rows in arms.subgroups.items():
        control, treated = arms.split(rows)
        means, variances = zip(
            *(_moments(x[arm], arms.sampling[arm]) for arm in (control, treated)), strict=True
        )
        before, unit = means[1] - means[0], np.sqrt(np.mean(variances, axis=0))
        varies = np.ptp(x[rows], axis=0) > 0
        gaps = {
            name: np.average(x[treated], 0, w[treated]) - np.average(x[control], 0, w[control])
            for name, w in arms.weights.items()
        }
        for j in np.flatnonzero(varies & (unit > 0)):
            for name, gap in gaps.items():
                yield {
                    "subgroup": subgroup,
                    "term": terms[j],
                    "weights": name,
                    "before": before[j] / unit[j],
                    "after": gap[j] / unit[j],
                }
