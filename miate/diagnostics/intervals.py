"""Where the variance comes from, and how the martingale and Rubin intervals differ."""

import numpy as np
import pandas as pd

from miate.diagnostics.impact import most_influential_column
from miate.diagnostics.misfits import can_be_flexible
from miate.diagnostics.sensitivity_advice import advise_sensitivity
from miate.diagnostics.subjects import AnyResult, answer_of, require_incomplete
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, Finding, judged
from miate.inference import soundness
from miate.inference.martingale import parameter_sharing
from miate.questions import compatibility
from miate.questions.answer import Answer
from miate.support.doubts import Doubt
from miate.support.guest import guest

_MOST_MONTE_CARLO, _MOST_MISSING, _SHORTEST_RUBIN = 0.1, 0.7, 0.85
# A contrast between subgroups has a long label, and would mislead with its middle cut out.
LABEL_LINES = 5


def row_labels(table: pd.DataFrame) -> list[str]:
    """A label for each row that leaves out what all rows share."""
    if table["term"].nunique() == 1:
        return list(table["estimator"])
    if table["estimator"].nunique() == 1:
        return list(table["term"])
    return list(table["estimator"] + ": " + table["term"])


def _named_rows(answer: Answer, table: pd.DataFrame) -> list[str]:
    return row_labels(table.assign(term=answer.term_names(table["term"])))


def _between(answer: Answer) -> np.ndarray:
    """The variance between tables that the martingale predicts, which is free of their noise."""
    parts, m = answer.martingale, answer.m
    return np.diag(
        m * parts.imputation + parts.parameter / parameter_sharing(m, answer.fit.imputer)
    )


def _as_finding(doubt: Doubt) -> Finding:
    return Finding(doubt.text.removesuffix(doubt.advice).strip(), doubt.advice)


def _for_unsteady(answer: Answer, unsteady: set[str]) -> str:
    """Advice on estimators that vary between imputations in a way that the formula misses."""
    if answer.m < TABLES:
        return f"Run the analysis again with m={2 * TABLES}. With so few, this can be chance."
    if steady := [name for name in answer.estimators if name not in unsteady]:
        return f"Keep only {', '.join(steady)} in estimators=: their intervals pass this check."
    other = 'imputation="flexible"' if can_be_flexible(answer.fit.model) else "auxiliary= columns"
    return (
        f"The estimates depend most on {most_influential_column(answer)!r}. Mend any failed "
        f"check of overlap first, and then try {other}."
    )


@guest
def variance(result: AnyResult) -> Check:
    """The variance by part, the fraction of missing information, and the between-imputation check.

    Fails when the imputations vary more or less than the formula predicts, when their number adds
    over 10% of the variance, or when over 70% of the information is missing.
    """
    answer = answer_of(result)
    require_incomplete(answer.fit)
    parts, between = answer.martingale, _between(answer)
    names = ("data", "imputation", "parameter")
    values = np.array([np.diag(getattr(parts, name)).clip(0) for name in names])
    ratio, off = soundness.between_table_ratio(parts)
    with np.errstate(invalid="ignore"):
        shares = values / values.sum(axis=0)
        missing = between / (between + np.diag(parts.within))
    table = answer.table(
        False,
        **{f"{name}_share": share for name, share in zip(names, shares, strict=True)},
        missing_information=missing,
        between_ratio=ratio,
    )
    labels, off = _named_rows(answer, table), off[answer.shown(False)]
    drawn = (table["imputation_share"] + table["parameter_share"]).fillna(0).to_numpy()
    missing = table["missing_information"].fillna(0).to_numpy()
    table["ok"] = ~off & (drawn <= _MOST_MONTE_CARLO) & (missing <= _MOST_MISSING)

    findings = [_as_finding(doubt) for doubt in answer.doubts if doubt.kind == "flat_parameter"]
    if off.any():
        flagged = [label for label, flag in zip(labels, off, strict=True) if flag]
        problem = soundness.between_table_warning(flagged, table["between_ratio"].to_numpy()[off])
        findings.append(Finding(problem, _for_unsteady(answer, set(table["estimator"][off]))))
    if (most := drawn.max()) > _MOST_MONTE_CARLO:
        enough = int(np.ceil(answer.m * min(most / max(1 - most, 1e-3), 20) * 49 / 10) * 10)
        problem = f"Using only m={answer.m} imputations makes up {most:.0%} of the variance"
        advice = f"Run the analysis again with m={enough}. That brings it down to 2%."
        findings.append(Finding(f"{problem} ({labels[drawn.argmax()]}).", advice))
    if missing.max() > _MOST_MISSING:
        column = most_influential_column(answer)
        problem = (
            f"{missing.max():.0%} of the information is missing ({labels[missing.argmax()]}), "
            f"chiefly in {column!r}."
        )
        findings.append(advise_sensitivity(problem, answer.fit.model, column))

    def draw(ax: "axes.Axes") -> None:
        y, left = axes.name_rows(ax, labels, LABEL_LINES), np.zeros(len(table))
        for name, colour in zip(names, ("#a9cce3", axes.ORANGE, axes.GREEN), strict=True):
            ax.barh(y, table[f"{name}_share"], 0.6, left, color=colour, label=name)
            left = left + table[f"{name}_share"]
        ax.scatter(missing, y, 24, "#222222", marker="D", label="missing", zorder=3)
        ax.set_xlim(0, 1)
        ax.xaxis.set_major_formatter("{x:.0%}")
        axes.finish(ax, "share of the variance (bars) and of the information (points)")

    fine = (
        f"At most {missing.max():.1%} of the information is missing, and the finite m adds "
        f"at most {drawn.max():.1%} of the variance."
    )
    fine += " The estimates vary between imputations as they should." * (answer.m > 1)
    return judged(
        "variance", table, Drawing(draw, axes.height_of(labels, 0.3, LABEL_LINES)), fine, findings
    )


@guest
def congeniality(result: AnyResult) -> Check:
    """Guan and Yang's cov(MI estimate - full-sample estimate, full-sample estimate).

    Rubin's rule takes it to be zero, and so is off by minus twice as much. Below zero is usual for
    weighting and matching. Well above zero fails, as a sign of a wrong imputation model. So does
    a term of the analysis that the imputation model lacks.
    """
    answer = answer_of(result)
    require_incomplete(answer.fit)
    parts, between = answer.martingale, _between(answer)
    full, imputed = np.diag(parts.within), np.diag(parts.data).clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt((full + between) / imputed)
    table = answer.table(
        False,
        full_variance=full,
        mi_variance=imputed,
        difference_variance=between,
        covariance=(imputed - full - between) / 2,
        rubin_ratio=ratio,
    )
    labels, ratio = _named_rows(answer, table), table["rubin_ratio"].fillna(1).to_numpy()
    table["ok"] = ratio >= _SHORTEST_RUBIN

    lacking = compatibility.doubts(answer.fit.model, answer.plan) if answer.plan else ()
    # Another library's model shows its columns only once it has been fitted.
    foreign = (d for d in answer.doubts if d.kind.startswith("column_not_imputed_from_in_"))
    findings = list(map(_as_finding, (*lacking, *foreign)))
    if not table["ok"].all():
        problem = (
            f"Rubin's standard error falls {1 - ratio.min():.0%} short of the martingale's "
            f"({labels[ratio.argmin()]}): the data vary in a way that the imputation model lacks."
        )
        model, other = answer.fit.model, 'Run the analysis again with imputation="flexible".'
        untestable = advise_sensitivity(problem, model, most_influential_column(answer))
        findings.append(Finding(problem, other) if can_be_flexible(model) else untestable)
    fine = "Rubin's rule and the martingale agree to within 5% in the standard error."
    if abs(gap := ratio[widest := np.abs(ratio - 1).argmax()] - 1) > 0.05:
        side = "above" if gap > 0 else "below"
        fine = (
            f"Rubin's standard error tends to be {abs(gap):.0%} {side} the spread over repeated "
            f"studies for {labels[widest]}. The martingale interval allows for that."
        )

    def draw(ax: "axes.Axes") -> None:
        colours = np.where(table["ok"], axes.BLUE, axes.RED)
        ax.barh(axes.name_rows(ax, labels, LABEL_LINES), 100 * (ratio - 1), 0.6, color=colours)
        reach = 110 * max(0.2, np.abs(ratio[np.isfinite(ratio)] - 1).max(initial=0))
        ax.set_xlim(-reach, reach)
        axes.guide(ax, 0, dashed=False)
        axes.finish(ax, "Rubin's standard error against the martingale's (%)")

    drawing = Drawing(draw, axes.height_of(labels, 0.3, LABEL_LINES) - 0.3)
    return judged("congeniality", table, drawing, fine, findings)
