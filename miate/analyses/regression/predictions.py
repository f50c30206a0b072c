"""What a regression predicts at chosen values, with pointwise intervals and a band."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from miate.analyses.findings import Findings
from miate.analyses.regression.bound_model import Model
from miate.analyses.regression.model_set import models_of
from miate.data.table import Column
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.displayed import Displayed
from miate.display.names import plain_names
from miate.errors import MiateError, require_choice, suggest
from miate.formulas import algebra
from miate.formulas.design_matrix import Design
from miate.formulas.transforms import code_of
from miate.inference.pooled import Pooled
from miate.reading.entries import listing
from miate.seams.estimates import Term
from miate.support.doubts import warn
from miate.working_models.mean_models import LINKS

_POINTS, _MOST_POINTS, _FEW_VALUES, _TAIL = 40, 500, 10, 0.01
_ENDS = ["estimate", "ci_low", "ci_high", "band_low", "band_high"]


@dataclass(frozen=True, eq=False, repr=False)
class Predictions(Displayed):
    """What `Result.predict` returns, and `Result.curves` for a dose.

    Attributes:
        description: What is predicted, and at which values of the other columns.
    """

    description: str
    _table: pd.DataFrame
    _quantity: str
    #: By column that varies, its name in a plot. The first is along the axis.
    _varied: Mapping[str, str]
    _level: float
    _is_ratio: bool
    _subgroup_name: Callable[[str], str]

    def summary(self) -> pd.DataFrame:
        """A row for each point. `band_low` and `band_high` cover all the points at once."""
        return self._table.copy()

    def plot(self, ax: "axes.Axes | None" = None) -> "axes.Axes":
        """The predictions along the first column that varies, with a curve for each of the rest."""
        return Drawing(self._draw, 3.6).on(ax)

    def _figure(self) -> tuple[str, Drawing]:
        """For the report, with its caption."""
        bands = (
            f" Dark shading is the pointwise {100 * self._level:g}% interval, and light shading "
            "the band that covers the whole curve."
        )
        return self.description + bands, Drawing(self.plot, 3.6)

    def _draw(self, ax: "axes.Axes") -> None:
        along, *others = self._varied
        is_curve = self._table[along].dtype.kind == "f" and self._table[along].nunique() > 2
        curves = list(self._table.groupby(others, sort=False)) if others else [((), self._table)]
        for k, (values, rows) in enumerate(curves):
            pairs = zip(others, np.atleast_1d(np.array(values, dtype=object)), strict=True)
            name = ", ".join(
                self._subgroup_name(value)
                if column == "subgroup"
                else f"{self._varied[column]}: {value:{'g' * isinstance(value, float)}}"
                for column, value in pairs
            )
            look: Any = {"color": axes.series(k)["color"], "label": axes.label(name) or None}
            if is_curve:
                rows = rows.sort_values(along)
                ax.plot(rows[along], rows["estimate"], **look)
                for kind, alpha in {"band": 0.1, "ci": 0.2}.items():
                    ends = rows[f"{kind}_low"], rows[f"{kind}_high"]
                    ax.fill_between(rows[along], *ends, color=look["color"], alpha=alpha, lw=0)
            else:
                at = np.arange(len(rows)) + (k - (len(curves) - 1) / 2) * 0.6 / max(len(curves), 4)
                reach = np.abs(rows[["ci_low", "ci_high"]].T - rows["estimate"])
                ax.errorbar(at, rows["estimate"], reach, fmt=axes.series(k // 5)["marker"], **look)
                ax.set_xticks(range(len(rows)), [axes.label(value, 14) for value in rows[along]])
                ax.set_xlim(-0.5, len(rows) - 0.5)
        if self._is_ratio:
            ax.axhline(1, color=axes.GREY, linewidth=0.8, linestyle="--", zorder=1)
            axes.log_scale(ax, "y")
        axes.finish(ax, self._varied[along], axes.label(self._quantity, 44))

    def _preamble(self) -> list[str]:
        return [self.description]

    def _display(self) -> pd.DataFrame:
        return self._table.map(lambda value: f"{value:.4g}" if isinstance(value, float) else value)

    def _footnotes(self) -> list[str]:
        level = f"{100 * self._level:g}%"
        return [f"Pointwise {level} intervals, and a {level} band for all the points at once."]


def predict(findings: Findings, at: Any, estimator: str | None = None) -> Predictions:
    plan, models = models_of(findings)
    label = list(models.by_label)[-1] if estimator is None else estimator
    require_choice("estimator", label, models.by_label)
    model, table = models.by_label[label], plan.table
    names = algebra.variables(model.formula.terms)
    points, values = _points(model, at)
    typical = {name: _typical(table[name]) for name in names}
    design = Design(model.formula.terms, table, names)

    def matrix(given: Mapping[str, np.ndarray]) -> np.ndarray:
        filled = {name: np.full(len(points), typical[name]) for name in names} | dict(given)
        with np.errstate(all="ignore"):
            columns = dict(zip(design.names, design.varying(filled, slice(None)), strict=True))
        return np.array([np.ones(len(points)), *map(columns.__getitem__, model.names[1:])])

    # With no intercept there is only a ratio, to a row that is typical in every column.
    is_ratio = model.family in ("cox", "conditional_logistic")
    if not np.isfinite(x := matrix(values) - is_ratio * matrix({})).all():
        raise MiateError(f"A term of {model.what} is not finite at some of these values.")
    # The table's own headings keep their names, so a column called "level" becomes "level_".
    taken = {*_ENDS, "subgroup", *["level"] * bool(model.levels)}
    varied = {name + "_" * (name in taken): plain_names(table)(name) for name in points}
    points = points.set_axis(list(varied), axis=1)
    varied = dict(sorted(varied.items(), key=lambda pair: points[pair[0]].nunique() == 1))
    parts = []
    for subgroup in plan.subgroups.labels if plan.subgroups else [""]:
        own = [(t.estimator, t.subgroup, t.versus) == (label, subgroup, "") for t in findings.terms]
        found = _intervals(findings, np.flatnonzero(own), partial(_on_link_scale, model, x))
        found = np.exp(found) if is_ratio else LINKS[model.link].mean(found)
        if model.link == "inverse":
            found = found[:, [0, 2, 1, 4, 3]]
            # An interval that holds 0 on this link's scale has no upper limit.
            found[:, 2::2] = np.where(found[:, 2::2] < found[:, :1], np.inf, found[:, 2::2])
        for level, block in zip(
            model.levels or [""], np.split(found, len(found) // len(points)), strict=True
        ):
            extra = {k: v for k, v in {"subgroup": subgroup, "level": level}.items() if v}
            varied |= dict.fromkeys(extra, plain_names(table)(model.formula.response))
            parts.append(points.assign(**extra, **dict(zip(_ENDS, block.T, strict=True))))
    held = [name for name in names if is_ratio or name not in values]
    where = ", ".join(
        f"{plain_names(table)(name)} = {_brief(table[name], typical[name])}" for name in held
    )
    quantity = findings.labelled(_quantity(model, is_ratio))
    description = f"The {quantity}" + f", {'against' if is_ratio else 'at'} {where}" * bool(where)
    table_of_points = pd.concat(parts, ignore_index=True)
    return Predictions(
        f"{description}.",
        table_of_points,
        quantity,
        varied,
        findings.level,
        is_ratio,
        findings.subgroup_name,
    )


def _brief(column: Column, value: float) -> str:
    return min(column.show(value), f"{value:.6g}", key=len) if value % 1 else column.show(value)


def _quantity(model: Model, is_ratio: bool) -> str:
    name = plain_names(model.table)(model.formula.response)
    if is_ratio or model.levels:
        return model.ratio if is_ratio else f"probability of each level of {name}"
    if model.formula.offset:
        return f"expected {name} at an offset of 0"
    return f"risk of {model.outcome}" if model.is_binary else f"mean of {name}"


def _points(model: Model, at: Any) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """As the user writes them, and encoded. A mapping gives every combination of its values."""
    names, table = algebra.variables(model.formula.terms), model.table
    given = at if isinstance(at, Mapping | pd.DataFrame) else dict.fromkeys(np.ravel(at).tolist())
    for name in given:
        if name not in names:
            raise MiateError(
                f"{name!r} is not among the terms of {model.what}.{suggest(name, names)} Give "
                f"values only for some of {listing(names)}."
            )
    if isinstance(given, Mapping):
        lists = (_spread(table[k]) if v is None else np.ravel(v).tolist() for k, v in given.items())
        given = pd.DataFrame(product(*lists), columns=list(given))
    if not 0 < len(given) <= _MOST_POINTS or given.empty or given.isna().any(axis=None):
        raise MiateError(f"predict needs from 1 to {_MOST_POINTS} points, with no missing value.")
    values, as_levels = {}, algebra.categorical_variables(model.formula.terms)
    for name, series in given.items():
        column = table[str(name)]
        if column.levels or name in as_levels or series.dtype.kind not in "iuf":
            values[column.name] = np.array([code_of(column, level) for level in series])
            continue
        values[column.name], (low, high) = series.to_numpy(float), column.distinct[[0, -1]]
        given = given.astype({name: float})
        if not series.between(low, high).all():
            warn(
                "extrapolation",
                f"Some values of {name!r} lie outside those observed, from {low:g} to {high:g}. "
                "The predictions there rest on the model's form alone.",
            )
    return given.reset_index(drop=True), values


def _spread(column: Column) -> list[Any]:
    if column.levels or len(column.distinct) <= _FEW_VALUES:
        return list(column.spelled)
    low, high = np.quantile(column.observed, [_TAIL, 1 - _TAIL])
    return np.linspace(low, high, _POINTS).tolist()


def _typical(column: Column) -> float:
    """The commonest level, or the median."""
    values, counts = np.unique(column.observed, return_counts=True)
    if column.levels or len(values) <= _FEW_VALUES:
        return float(values[counts.argmax()])
    return float(np.quantile(column.observed, 0.5, method="nearest"))


def _on_link_scale(model: Model, x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """For a response with levels, the log odds of each, level by level."""
    count = len(model.levels)
    if model.family == "ordinal":
        below = coefficients[: count - 1, None] - coefficients[count - 1 :] @ x[1:]
        chances = np.diff(special.expit(below), axis=0, prepend=0.0, append=1.0)
    elif model.family == "multinomial":
        eta = np.vstack([np.zeros(x.shape[1]), coefficients.reshape(count - 1, -1) @ x])
        chances = special.softmax(eta, axis=0)
    else:
        return coefficients[: len(x)] @ x[-len(coefficients) :]
    return special.logit(chances.clip(1e-15, 1 - 1e-15)).ravel()


def _intervals(pooled: Pooled, places: np.ndarray, function: Any) -> np.ndarray:
    """(point, `_ENDS`), by the delta method."""
    martingale = pooled.martingale
    estimate, steps = (
        martingale.estimate[places],
        1e-4 * np.sqrt(np.diag(martingale.within))[places],
    )
    value = function(estimate)
    jacobian = np.zeros((len(value), len(pooled.terms)))
    for place, size, step in zip(places, steps, np.diag(steps), strict=True):
        if size:
            jacobian[:, place] = (function(estimate + step) - function(estimate - step)) / (
                2 * size
            )
    term = Term(
        "prediction", "", quantity="slope", coefficients=pooled.terms[places[0]].coefficients
    )
    of_clusters = ((jacobian != 0) * [t.cluster_coefficients for t in pooled.terms]).max(axis=1)
    terms = tuple(
        replace(term, term=str(k), cluster_coefficients=n) for k, n in enumerate(of_clusters)
    )
    mapped = Pooled(terms, martingale.mapped(value, jacobian), pooled.pooling)
    own, band = (mapped.confint(how)["ci_high"] - value for how in ("wald", "simultaneous"))
    # One multiple of the standard error for the whole band, which is then as smooth as the curve.
    se = mapped.summary()["se"]
    band = np.maximum(own, se * ((band / se)[se > 0].mean() if se.any() else 0))
    return value[:, None] + np.column_stack([0 * own, -own, own, -band, band])


def curve_figures(findings: Findings) -> Iterator[tuple[str, Drawing]]:
    """For each column that enters by a curve, in the last model that has it so."""
    curved = {
        factor.variables[0]: label
        for label, model in models_of(findings)[1].by_label.items()
        for factor, *others in algebra.parse(model.formula.terms)
        if not others and factor.is_curve and not model.table[factor.variables[0]].levels
    }
    for name, label in curved.items():
        yield predict(findings, name, label)._figure()
