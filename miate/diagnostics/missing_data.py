"""What is missing, and what was put in its place."""

from functools import partial

import numpy as np
import pandas as pd

from miate.data.table import Column
from miate.diagnostics.sensitivity_advice import advise_sensitivity, fixed_slopes
from miate.diagnostics.subjects import AnyFit, AnyResult, fit_of, require_incomplete
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, Finding, judged
from miate.display.names import plain_names
from miate.errors import require_count
from miate.formulas.derived import with_passive
from miate.imputation.completing.identification import (
    implausibility,
    imputed_cells,
    mean_rank,
    share_outside,
    slopes,
)
from miate.imputation.contract import DeclaredModel
from miate.imputation.fitted import FittedModel
from miate.support.guest import guest
from miate.support.wrapper import Wrapper, unwrap

_MOST_MISSING, _PATTERNS_DRAWN, _MOST_BARS = 0.7, 14, 12


@guest
def missingness(subject: Wrapper[DeclaredModel] | AnyFit | AnyResult) -> Check:
    """The patterns of missing values. Fails when a column is over 70% missing, in any arm."""
    plain = unwrap(subject)
    model = plain if isinstance(plain, DeclaredModel) else fit_of(subject).model
    table, n = model.table, len(model.table)
    names = sorted(table.incomplete, key=lambda name: -table[name].missing.sum())
    gaps = np.array([table[name].missing for name in names], dtype=bool).reshape(-1, n).T
    patterns, counts = np.unique(gaps, axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    patterns, counts = patterns[order], counts[order]
    listed = [", ".join(np.array(names, dtype=object)[p]) or "(nothing)" for p in patterns]
    frame = pd.DataFrame({"missing": listed, "rows": counts, "share": counts / n})

    groups = {"": np.ones(n, dtype=bool)}
    if model.purpose is not None and model.purpose.arms:
        arms = with_passive(table)[model.purpose.arms]
        places = [f" in the {arms.show(code)!r} arm" for code in arms.distinct]
        places = places if len(places) > 2 else [" among the controls", " among the treated"]
        groups |= dict(zip(places, arms.values == arms.distinct[:, None], strict=True))
    findings = []
    for name in names:
        shares = {where: table[name].missing[rows].mean() for where, rows in groups.items()}
        where = next((where for where in shares if shares[where] > _MOST_MISSING), None)
        if where is not None:
            problem = f"{name!r} is {shares[where]:.0%} missing{where}, so rests on its model."
            findings.append(advise_sensitivity(problem, model, name))
    fine = "No value is missing."
    if names:
        fine = (
            f"{gaps.any(axis=1).mean():.0%} of the rows are incomplete. The most is missing from "
            f"{names[0]!r}: {gaps[:, 0].mean():.0%}."
        )
    names = list(map(plain_names(table), names))
    draw = partial(_draw_patterns, names, patterns, counts)
    return judged("missingness", frame, Drawing(draw, axes.height_of(names, 0.3)), fine, findings)


def _draw_patterns(
    names: list[str], patterns: np.ndarray, counts: np.ndarray, ax: "axes.Axes"
) -> None:
    shown, n = patterns[:_PATTERNS_DRAWN], counts.sum()
    axes.name_rows(ax, names or ["(nothing is missing)"])
    for missing, colour, text in ((False, "#d5dbe3", "observed"), (True, axes.RED, "missing")):
        x, y = np.nonzero(shown == missing)
        if len(x):
            ax.barh(y, 0.92, 0.84, x - 0.46, color=colour, label=text)
    ax.set_xticks(range(len(shown)), [f"{count:,}" for count in counts[: len(shown)]])
    ax.set_xlim(-0.5, len(shown) - 0.5)
    axes.annotate_rows(ax, (f"{share:.1%}" for share in counts @ patterns / n))
    rest = len(patterns) - len(shown)
    more = f" ({counts[len(shown) :].sum():,} more in {rest:,} rarer ones)" if rest else ""
    axes.finish(ax, f"rows with each pattern{more}")
    ax.tick_params(axis="x", length=0, labelrotation=45 * (len(shown) > 8 and counts[1] > 999))
    ax.spines[["left", "bottom"]].set_visible(False)


@guest
def imputations(subject: AnyFit | AnyResult, *, m: int = TABLES) -> Check:
    """Imputed against observed values, over `m` imputed data sets.

    They should differ when the missing rows do. Only a gap too wide to believe fails.
    """
    fit = fit_of(subject)
    require_incomplete(fit)
    require_count("m", m)
    rows, findings, drawings, table = [], [], [], fit.model.table
    weights, negative = table.row_weights, ""
    for name, imputed in imputed_cells(table, fit.imputer, m).items():
        column, label = table[name], plain_names(table)(name)
        rank, problem = mean_rank(column, imputed), implausibility(column, imputed)
        problem *= name not in fit.model.censored
        row = {"column": name, "missing": imputed.shape[1]}
        for kind, values in {"observed": column.observed[None], "imputed": imputed}.items():
            shares = np.broadcast_to(weights[column.missing == (kind == "imputed")], values.shape)
            row[f"{kind}_mean"] = mean = (
                np.nan if column.levels else np.average(values, None, shares)
            )
            row[f"{kind}_sd"] = np.sqrt(np.average((values - mean) ** 2, None, shares))
        rows.append(
            row | {"rank": rank, "outside_share": share_outside(column, imputed), "ok": not problem}
        )
        if column.distinct[0] >= 0 and (below := np.mean(imputed < 0)):
            negative += f" But {100 * below:.2g}% of {name!r} are below 0, as no observed one is."
        if problem:
            findings.append(advise_sensitivity(problem, fit.model, name))
            is_selected = name in fit.model.not_at_random
            if is_selected and isinstance(fit, FittedModel) and list(slopes(fit.imputer)):
                findings[-1] = Finding(problem, fixed_slopes(name))
        if column.levels or len(np.union1d(column.distinct, imputed)) <= _MOST_BARS:
            levels = np.union1d(column.distinct, imputed)
            height = axes.height_of([column.show(level) for level in levels], 0.3)
            drawing = Drawing(partial(_draw_levels, label, column, imputed, levels), height)
        else:
            drawing = Drawing(partial(_draw_histograms, label, column, imputed), 2.8)
        drawings.append(((not problem, -np.nan_to_num(abs(rank - 0.5))), name, drawing))
    drawings.sort(key=lambda entry: entry[0])
    fine = f"The imputed values are plausible beside the observed ones.{negative}"
    return judged("imputations", pd.DataFrame(rows), {n: d for _, n, d in drawings}, fine, findings)


def _draw_levels(
    label: str, column: Column, imputed: np.ndarray, levels: np.ndarray, ax: "axes.Axes"
) -> None:
    y = axes.name_rows(ax, map(column.show, levels))
    observed = [np.mean(column.observed == level) for level in levels]
    by_table = np.array([np.mean(imputed == level, axis=1) for level in levels])
    ax.barh(y - 0.2, observed, 0.38, color=axes.BLUE, label="observed")
    ax.barh(y + 0.2, by_table.mean(axis=1), 0.38, color=axes.ORANGE, label="imputed")
    spread = by_table.min(axis=1), by_table.max(axis=1)
    ax.hlines(y + 0.2, *spread, color="#333333", linewidth=0.8, label="range over imputations")
    axes.finish(ax, f"share of {label}")


def _draw_histograms(label: str, column: Column, imputed: np.ndarray, ax: "axes.Axes") -> None:
    low = min(np.quantile(values, 0.002) for values in (column.observed, imputed))
    high = max(np.quantile(values, 0.998) for values in (column.observed, imputed))
    edges = np.linspace(low, high, int(np.clip(np.sqrt(2 * imputed.shape[1]), 12, 30)) + 1)
    if column.whole and high > low:
        step = np.ceil(edges[1] - edges[0])
        edges = np.arange(np.floor(low) - 0.5, high + step, step)

    def shares(values: np.ndarray) -> np.ndarray:
        return np.histogram(values.clip(low, high), edges)[0] / values.size

    ax.stairs(
        shares(column.observed), edges, fill=True, color=axes.BLUE, alpha=0.35, label="observed"
    )
    for k, values in enumerate(imputed[:10]):
        text = None if k else "single imputations"
        ax.stairs(shares(values), edges, color=axes.ORANGE, alpha=0.3, linewidth=0.7, label=text)
    ax.stairs(shares(imputed), edges, color=axes.RED, linewidth=1.8, label="imputed")
    axes.finish(ax, label, "share of values")
