"""A dose's checks, and its dose-response curve."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from miate.analyses.effects.checks.comparability import averaged
from miate.analyses.effects.checks.compared_arms import where, without_empty_subgroup
from miate.analyses.effects.method import formulas
from miate.analyses.findings import Findings
from miate.analyses.interventions.doses import STEADIER, Doses, weight_problems
from miate.analyses.regression.predictions import Predictions
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, NotApplicable, judged
from miate.display.names import plain_names
from miate.errors import require_choice
from miate.inference.pooled import Pooled
from miate.seams.sampling_design import effective_count

_MOST_CORRELATION, _BY_CHANCE = 0.1, 0.05
# A dose is out of a row's reach at this many residual standard deviations from its expected one.
_REACH, _MOST_UNREACHED, _FEWEST_BEYOND = 3, 0.05, 10
_POINTS, _TAIL = 30, 0.025


class ReportedDoses(Doses):
    def checks(self) -> Mapping[str, Callable[..., Check]]:
        return {"overlap": self._overlap, "balance": self._balance, "weights": self._weights}

    def _overlap(self, findings: Findings, m: int = TABLES) -> Check:
        rows, terms = [], formulas(self.roles).propensity
        for sample in self.samples(findings, m):
            model, seen = self.weights(sample, terms).conditional, self.column.values[sample.rows]
            for dose in self.dose.at:
                unreached = sample.shares @ (np.abs(dose - model.mean) > _REACH * model.sigma)
                counts = (seen <= dose).sum(), (seen >= dose).sum()
                rows.append((sample.subgroup, self.column.show(dose), *counts, unreached))
        counted = ["rows_at_or_below", "rows_at_or_above"]
        table = averaged(rows, ["subgroup", "dose"], [*counted, "unreached_share"])
        table[counted] = table[counted].round().astype(int)
        fewest = table[counted].min(axis=1)
        table["ok"] = (fewest >= _FEWEST_BEYOND) & (table["unreached_share"] <= _MOST_UNREACHED)
        problems = [
            f"Only {count} rows{where(row.subgroup)} have a dose as extreme as {row.dose}."
            if count < _FEWEST_BEYOND
            else f"Given their confounders, {row.unreached_share:.0%} of the population"
            f"{where(row.subgroup)} would almost never have a dose near {row.dose}."
            for row, count in zip(table.itertuples(), fewest, strict=True)
            if not row.ok
        ]

        def draw(ax: "axes.Axes") -> None:
            ax.hist(self.column.observed, 40, color=axes.BLUE)
            axes.guide(ax, *self.dose.at)
            name = plain_names(self.table)(self.column.name)
            axes.finish(ax, f"{name} (dashed: the doses compared)", "rows")

        advice = "The mean there rests on the curve's form. Compare commoner doses with at=."
        fine = "Every dose compared is within the data, and within reach of nearly everyone."
        found = [(problem, advice) for problem in problems]
        return judged("overlap", without_empty_subgroup(table), Drawing(draw), fine, found)

    def _named_weights(self) -> dict[str, str | tuple[str, ...]]:
        if not self.weighting:
            raise NotApplicable('No estimator has weights. Add "ipw".')
        return {", ".join(labels): terms for terms, labels in self.weighting.items()}

    def _balance(self, findings: Findings, m: int = TABLES) -> Check:
        design, rows = self.design(self.roles.confounders), []
        for sample in self.samples(findings, m):
            x, dose = sample.matrix(design, {})[1:], sample.column(self.column.name)
            errors = -special.ndtri(_BY_CHANCE / (2 * max(len(x), 1)))
            before = _correlations(x, dose, sample.weights)
            for name, terms in self._named_weights().items():
                weights = self.weights(sample, terms).weights
                limit = max(_MOST_CORRELATION, errors / np.sqrt(effective_count(weights)))
                each = zip(design.names, before, _correlations(x, dose, weights), strict=True)
                rows += [
                    (sample.subgroup, name, *own, limit) for own in each if np.isfinite(own[1])
                ]
        if not rows:
            raise NotApplicable("There is no confounder to balance.")
        table = averaged(rows, ["subgroup", "weights", "term"], ["before", "after", "limit"])
        table["ok"], plain = table["after"].abs() <= table["limit"], plain_names(self.table)
        problems = [
            (
                f"Under {row.weights}, the dose still has a correlation of {row.after:.2f} with "
                f"{plain(row.term)!r}{where(row.subgroup)}.",
                'Add curves of such columns to propensity_formula=, or prefer "regression".',
            )
            for row in table[~table["ok"]].itertuples()
        ]
        worst = table[["before", "after"]].abs().groupby(table["term"]).max()
        worst = worst.sort_values("before", ascending=False)
        names = list(map(plain, worst.index))

        def draw(ax: "axes.Axes") -> None:
            y = axes.name_rows(ax, names)
            ax.scatter(worst["before"], y, 30, "white", edgecolor=axes.GREY, label="unadjusted")
            ax.scatter(worst["after"], y, 22, label="weighted", **axes.series(0))
            axes.guide(ax, _MOST_CORRELATION)
            ax.set_xlim(left=0)
            axes.finish(ax, "absolute correlation with the dose")

        fine = (
            "Weighting takes the largest correlation of a confounder with the dose from "
            "{:.2f} to {:.2f}.".format(*worst.max())
        )
        drawing = Drawing(draw, axes.height_of(names))
        return judged("balance", without_empty_subgroup(table), drawing, fine, problems, plain)

    def _weights(self, findings: Findings, m: int = TABLES) -> Check:
        rows, problems, points = [], dict[tuple[str, str], list[str]](), dict[tuple, tuple]()
        for sample in self.samples(findings, m):
            for name, terms in self._named_weights().items():
                weighting, key = self.weights(sample, terms), (sample.subgroup, name)
                w = weighting.weights
                figures = w.mean(), effective_count(w), w.max() / w.sum(), weighting.explained
                rows.append((*key, effective_count(sample.weights), *figures))
                problems.setdefault(key, []).extend(weight_problems(sample, weighting))
                points.setdefault(key, (sample.column(self.column.name), w / sample.weights))
        numbers = ["rows", "mean", "effective_rows", "largest_share", "explained_share"]
        table = averaged(rows, ["subgroup", "weights"], numbers)
        # As for a warning, a fault in a few imputed data sets is an accident.
        table["ok"] = [5 * len(texts) < len(rows) / len(table) for texts in problems.values()]
        found = [
            (f"Under {name}, {texts[0]}", STEADIER)
            for ((_, name), texts), ok in zip(problems.items(), table["ok"], strict=True)
            if not ok
        ]

        def draw(ax: "axes.Axes") -> None:
            for dose, weights in points.values():
                ax.scatter(dose, weights, 8, axes.BLUE, alpha=0.4, lw=0, rasterized=True)
            axes.log_scale(ax, "y")
            axes.finish(ax, plain_names(self.table)(self.column.name), "stabilised weight")

        kept = (table["effective_rows"] / table["rows"]).min()
        fine = f"No weight is extreme. Weighting leaves {kept:.0%} of the sample size."
        return judged("weights", without_empty_subgroup(table), Drawing(draw), fine, found)

    def curves(self, findings: Findings, estimator: str | None) -> Predictions:
        label = next(iter(self.models)) if estimator is None else estimator
        require_choice("estimator", label, self.models)
        plan, column = findings.planned, self.column
        low, high = np.quantile(column.observed, [_TAIL, 1 - _TAIL])
        at = np.linspace(min(low, *self.dose.at), max(high, *self.dose.at), _POINTS)
        at = column.distinct if len(column.distinct) <= _POINTS / 3 else at
        roles = replace(self.roles, exposure=replace(self.dose, at=at))
        chosen = {label: plan.analysis.estimators[label]}
        found = findings.repeated(plan.but(roles=roles, estimators=chosen, scale="difference"))
        plain, parts = plain_names(self.table), []
        for subgroup in plan.subgroups.labels if plan.subgroups else [""]:
            terms = (
                replace(t, primary=not t.primary and t.subgroup == subgroup) for t in found.terms
            )
            pooled = Pooled(tuple(terms), found.martingale, found.pooling)
            vars(pooled)["replicates"] = found.replicates
            band = pooled.confint("simultaneous")
            part = pooled.summary()[["estimate", "se", "ci_low", "ci_high"]]
            part.insert(0, "dose", at)
            part.insert(0, "subgroup", subgroup)
            parts.append(part.assign(band_low=band["ci_low"], band_high=band["ci_high"]))
        quantity = findings.labelled(f"{self.outcome.mean_name} of {self.outcome.subject}")
        return Predictions(
            f"The {quantity} if everyone had each dose, by {findings.title(label)}.",
            without_empty_subgroup(pd.concat(parts, ignore_index=True)),
            quantity,
            {"dose": plain(column.name), **({"subgroup": ""} if plan.subgroups else {})},
            findings.level,
            False,
            findings.subgroup_name,
        )

    def figures(self, findings: Findings) -> Iterator[tuple[str, Drawing]]:
        return (self.curves(findings, label)._figure() for label in self.models)


def _correlations(x: np.ndarray, dose: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each row of `x` with the dose; NaN for a constant."""
    shares, both = weights / weights.sum(), np.vstack([dose, x])
    both = both - (both @ shares)[:, None]
    both /= np.where(np.ptp(both, axis=1), np.sqrt(both**2 @ shares), np.nan)[:, None]
    return both[1:] * both[0] @ shares
