"""Predictive checks of each conditional, by the rank of every value among its replicates.

If the model is right, then given a posterior draw and its completed table the ranks are
independent, uniform and unrelated to the predictors. So each statistic here has a known null
distribution in one table, and its mean over tables varies less: the p-values are conservative.
Observed cells alone would not do, since they are a biased sample even under MAR.
"""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from miate.diagnostics import axes
from miate.diagnostics.check import TABLES, Check, Drawing, fit_of, judged
from miate.errors import require_count
from miate.imputation.completing.predictive import replicates
from miate.imputation.declaring.flexible_chain import Part
from miate.imputation.density.factors import Factor
from miate.imputation.density.flexible_factors import FlexibleFactor
from miate.imputation.fronts import Fit
from miate.result import Result
from miate.seeds import stream
from miate.threads import single_threaded_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPLICATES = 29
# A misfit must be beyond chance, over all the statistics together, and large enough to matter.
_CHANCE, _MATERIAL = 0.01, 0.05

_FAMILY = "Choose a family that has that shape, or transform the column."
_BEYOND_FLEXIBLE = (
    "The flexible model has no further term for this. See whether the estimate moves with "
    'imputation="causal", or with auxiliary columns that predict the column.'
)
_ASPECTS = {
    "skew": ("is skewed in a way that its model is not", _FAMILY),
    "tails": ("has heavier or lighter tails than its model", _FAMILY),
    "spread": (
        "has a spread that changes with {term}",
        "Transform the column, or choose a family whose spread grows with its mean.",
    ),
    "form": ("depends on {term}, which its model lacks", "Add that term, or a spline."),
}


def _scores() -> np.ndarray:
    """(degree - 1, rank): polynomials in the normal score that are orthonormal over the ranks."""
    z = special.ndtri((np.arange(_REPLICATES + 1) + 0.5) / (_REPLICATES + 1))
    basis, triangle = np.linalg.qr(np.vander(z, 5, increasing=True))
    return (basis * np.sign(np.diag(triangle))).T[1:] * np.sqrt(len(z))


def predictive(subject: Fit | Result, *, m: int = TABLES) -> Check:
    """Each conditional against replicates drawn from it, over `m` completed tables.

    It looks at the skew and tails of the ranks, at their spread along each term, and at their
    trend along each square and product of terms. `misfit` is a correlation, and `p_value` allows
    for the number of statistics.
    """
    require_count("m", m)
    fit = fit_of(subject)
    imputer, joint = fit.imputer, fit.model.joint
    rng, order = stream(fit.random_seed, "predictive check"), imputer.parameter_order()
    totals: dict[Factor, list[np.ndarray]] = {factor: [] for factor in joint.factors}
    with single_threaded_blas():
        for k, cells in enumerate(islice(imputer.posterior_tables(), m)):
            raw = imputer.draws[order[k % len(order)]]
            for factor in joint.factors:
                actual = factor.recorded if factor.response is None else cells[factor.response]
                drawn = np.array(
                    [*islice(replicates(imputer, factor, cells, raw, rng), _REPLICATES)]
                )
                ranks = (drawn < actual).sum(axis=0) + rng.integers(
                    (drawn == actual).sum(axis=0) + 1
                )
                totals[factor].append(_misfits(ranks, _design(factor, cells)))

    table = pd.DataFrame(
        [
            (factor.name, aspect, term, misfit)
            for factor, found in totals.items()
            for (aspect, term), misfit in zip(_labels(factor), np.mean(found, axis=0), strict=True)
        ],
        columns=["model", "aspect", "term", "misfit"],
    )
    count, size, root = len(table), table["misfit"].abs(), np.sqrt(len(joint.table))
    limit = max(_MATERIAL, -special.ndtri(_CHANCE / (2 * count)) / root)
    table["p_value"] = np.minimum(1, 2 * count * special.ndtr(-size * root))
    table["ok"] = size <= limit
    worst = size.groupby([table["model"], table["aspect"]], sort=False).idxmax()
    table = table.loc[worst].reset_index(drop=True)

    findings = []
    failed = table[~table["ok"]].sort_values("misfit", key=abs, ascending=False)
    for row in failed.drop_duplicates("model").itertuples():
        problem, advice = _ASPECTS[row.aspect]
        advice = _BEYOND_FLEXIBLE if joint.is_flexible else advice
        findings.append((f"{row.model!r} {problem.format(term=row.term)}.", advice))
    models = [factor.name for factor in joint.factors]

    def draw(ax: "Axes") -> None:
        position = dict(zip(models, axes.name_rows(ax, models), strict=True))
        ax.axvspan(0, limit, color=axes.GREY, alpha=0.15, linewidth=0, label="no concern")
        for k, (aspect, rows) in enumerate(table.groupby("aspect", sort=False)):
            y = rows["model"].map(position) + 0.16 * (k - 1.5)
            ax.scatter(rows["misfit"].abs(), y, 24, label=aspect, **axes.series(k))
        ax.set_xlim(0, 1.1 * max(1.5 * limit, size.max()))
        axes.finish(ax, "misfit of the ranks among replicates (a correlation)")

    fine = "Every conditional model gives replicates that look like the data."
    return judged("predictive", table, Drawing(draw, axes.height_of(models, 0.4)), fine, findings)


def _examined(factor: Factor) -> list[int]:
    """Design columns. Products of a flexible model's curves would be too many, and too skewed."""
    if not isinstance(factor, FlexibleFactor):
        return list(range(len(factor.design.names)))
    lines = (factor.design.places[(Part(name),)] for name in factor.design.scores)
    return [k - 1 for place in lines for k in range(place.start, place.stop)]


def _design(factor: Factor, cells: dict[str, np.ndarray]) -> np.ndarray:
    """The factor's terms, centred and scaled."""
    varying = factor.design.varying(cells, slice(None))
    x = np.column_stack([factor.design.fixed, *varying])[:, _examined(factor)]
    x = x - x.mean(axis=0)
    return x / np.maximum(x.std(axis=0), 1e-300)


def _misfits(ranks: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Statistics in the order of `_labels`, each of mean 0 and variance 1 / n under the model."""
    n, (level, spread, skew, tails) = len(x), _scores()[:, ranks]
    pairs = np.triu_indices(x.shape[1])
    mean = (x.T @ x / n)[pairs]
    variance = ((x**2).T @ x**2 / n)[pairs] - mean**2
    trend = (x.T * level @ x / n)[pairs] - mean * level.mean()
    form = trend / np.sqrt(np.where(variance > 1e-8, variance, np.inf))
    return np.concatenate([[skew.mean(), tails.mean()], spread @ x / n, form])


def _labels(factor: Factor) -> Iterator[tuple[str, str]]:
    names = [factor.design.names[k] for k in _examined(factor)]
    yield from (("skew", ""), ("tails", ""), *(("spread", name) for name in names))
    for i, j in zip(*np.triu_indices(len(names)), strict=True):
        yield "form", f"{names[i]} squared" if i == j else f"{names[i]} times {names[j]}"
