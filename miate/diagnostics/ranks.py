"""Predictive checks of each conditional, by the rank of every value among its replicates.

If the model is right, then given a posterior draw and its completed table the ranks are
independent, uniform and unrelated to the predictors. So each statistic here has a known null
distribution in one table, and its mean over tables varies less: the p-values are conservative.
Observed cells alone would not do, since they are a biased sample even under MAR.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, islice

import numpy as np
import pandas as pd
from scipy import special

from miate.diagnostics.misfits import finding
from miate.diagnostics.subjects import AnyFit, AnyResult, chain_of
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import TABLES, Check, NotApplicable, judged
from miate.display.names import plain_names
from miate.errors import require_count
from miate.imputation.completing.predictive import replicates
from miate.imputation.declaring.flexible_chain import Part
from miate.imputation.density.factors import Factor
from miate.imputation.density.flexible_factors import FlexibleFactor
from miate.questions.answer import Answer
from miate.reading.entries import listing
from miate.seams.sampling_design import SamplingDesign, effective_count
from miate.support.guest import guest
from miate.support.seeds import stream
from miate.support.threads import single_threaded_blas
from miate.support.wrapper import unwrap

_REPLICATES = 29
# A misfit must be beyond chance, over all the statistics together, and large enough to matter.
_CHANCE, _MATERIAL = 0.01, 0.05


def _scores() -> np.ndarray:
    """(degree - 1, rank): polynomials in the normal score that are orthonormal over the ranks."""
    z = special.ndtri((np.arange(_REPLICATES + 1) + 0.5) / (_REPLICATES + 1))
    basis, triangle = np.linalg.qr(np.vander(z, 5, increasing=True))
    return (basis * np.sign(np.diag(triangle))).T[1:] * np.sqrt(len(z))


@guest
def predictive(subject: AnyFit | AnyResult, *, m: int = TABLES) -> Check:
    """Each conditional against replicates drawn from it, over `m` imputed data sets.

    It looks at the skew and tails of the ranks, at their spread along each term, and at their
    trend along each square and product of terms. `misfit` is a correlation, and `p_value` allows
    for the number of statistics, and for any weights and clusters. Given a result, it passes a
    misfit that cannot move an estimate by half a standard error.
    """
    require_count("m", m)
    fit = chain_of(subject, "It needs a chain of conditionals, and this model is of another kind.")
    imputer, joint = fit.imputer, fit.model.joint
    factors = {factor.name: factor for factor in joint.factors if factor.has_replicates}
    if not factors:
        raise NotApplicable("Only a censored time is modelled, and that cannot be simulated.")
    rng, order = stream(fit.random_seed, "predictive check"), imputer.parameter_order()
    totals: dict[Factor, list[np.ndarray]] = {factor: [] for factor in factors.values()}
    design, inflation = joint.table.design, dict.fromkeys(joint.factors, 0.0)
    weights = np.ones(len(joint.table)) if design is None else design.weights
    with single_threaded_blas():
        for k, cells in enumerate(islice(imputer.posterior_tables(), m)):
            raw = imputer.draws[order[k % len(order)]]
            for factor in totals:
                actual = factor.recorded if factor.response is None else cells[factor.response]
                drawn = np.array(
                    [*islice(replicates(imputer, factor, cells, raw, rng), _REPLICATES)]
                )
                ranks = (drawn < actual).sum(axis=0) + rng.integers(
                    (drawn == actual).sum(axis=0) + 1
                )
                totals[factor].append(_misfits(ranks, _design(factor, cells, weights), weights))
                inflation[factor] += _cluster_inflation(ranks, design) / m

    table = pd.DataFrame(
        [
            (factor.name, *label, misfit)
            for factor, found in totals.items()
            for label, misfit in zip(_labels(factor), np.mean(found, axis=0), strict=True)
        ],
        columns=["model", "aspect", "term", "columns", "misfit"],
    )
    roots = {f.name: np.sqrt(effective_count(weights) / inflation[f]) for f in totals}
    count, size, root = len(table), table["misfit"].abs(), table["model"].map(roots)
    limits = np.maximum(_MATERIAL, -special.ndtri(_CHANCE / (2 * count)) / root)
    limit = limits.min()
    table["p_value"] = np.minimum(1, 2 * count * special.ndtr(-size * root))
    table["ok"] = size <= limits
    failed = table[~table["ok"]].sort_values("misfit", key=abs, ascending=False)
    answer = plain if isinstance(plain := unwrap(subject), Answer) else None
    found = {
        str(name): finding(fit.model, answer, factors[str(name)], rows)
        for name, rows in failed.groupby("model", sort=False)
    }
    harmless = [name for name in found if found[name] is None]
    table["ok"] |= table["model"].isin(harmless)
    worst = size.groupby([table["model"], table["aspect"]], sort=False).idxmax()
    table = table.loc[worst].drop(columns="columns").reset_index(drop=True)
    models = list(factors)

    def draw(ax: "axes.Axes") -> None:
        position = dict(
            zip(models, axes.name_rows(ax, map(plain_names(joint.table), models)), strict=True)
        )
        ax.axvspan(0, limit, color=axes.GREY, alpha=0.15, linewidth=0, label="close fit")
        for k, (aspect, rows) in enumerate(table.groupby("aspect", sort=False)):
            y = rows["model"].map(position) + 0.16 * (k - 1.5)
            ax.scatter(rows["misfit"].abs(), y, 24, label=aspect, **axes.series(k))
        ax.set_xlim(0, 1.1 * max(1.5 * limit, size.max()))
        axes.finish(ax, "misfit of the model to the data (a correlation)")

    fine = "Data simulated from the imputation model look like the real data."
    if harmless:
        fine = (
            f"The imputation model does not quite fit {listing(harmless)}, but too little depends "
            "on that to move an estimate."
        )
    drawing, findings = (
        Drawing(draw, axes.height_of(models, 0.4)),
        list(filter(None, found.values())),
    )
    return judged("predictive", table, drawing, fine, findings, plain_names(joint.table))


def _examined(factor: Factor) -> list[int]:
    """Design columns. Products of a flexible model's curves would be too many, and too skewed."""
    if not isinstance(factor, FlexibleFactor):
        return list(range(len(factor.design.names)))
    lines = (factor.design.places[(Part(name),)] for name in factor.design.scores)
    return [k - 1 for place in lines for k in range(place.start, place.stop)]


def _design(factor: Factor, cells: dict[str, np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The factor's terms, centred and scaled."""
    varying = factor.design.varying(cells, slice(None))
    x = np.column_stack([factor.design.fixed, *varying])[:, _examined(factor)]
    x = x - np.average(x, 0, weights)
    return x / np.maximum(np.sqrt(np.average(x**2, 0, weights)), 1e-300)


def _misfits(ranks: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Statistics in the order of `_labels`. Under the model, each has mean 0 and a variance of 1
    over the effective number of rows."""
    shares = weights / len(x)
    level, spread, skew, tails = _scores()[:, ranks] * shares
    noise = shares**2 / (shares @ shares)

    def standardised(totals: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return totals / np.sqrt(np.where(variance > 1e-8, variance, np.inf))

    pairs = np.triu_indices(x.shape[1])
    mean, noisy_mean = ((x.T * w @ x)[pairs] for w in (shares, noise))
    variance = ((x**2).T * noise @ x**2)[pairs] - 2 * mean * noisy_mean + mean**2
    form = standardised((x.T * level @ x)[pairs] - mean * level.sum(), variance)
    return np.concatenate([[skew.sum(), tails.sum()], standardised(spread @ x, noise @ x**2), form])


def _cluster_inflation(ranks: np.ndarray, design: SamplingDesign | None) -> float:
    """The factor by which clusters raise the variance of a statistic that is a trait of theirs."""
    if design is None or not design.is_clustered:
        return 1.0
    scores = _scores()[:, ranks]
    terms = (scores - np.average(scores, 1, design.weights)[:, None]) * design.weights
    ratios = (design.cluster_sums(terms) ** 2).sum(axis=1) / (terms**2).sum(axis=1)
    return max(1.0, *ratios)


def _labels(factor: Factor) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """Each statistic's aspect and term, and the design columns in that."""
    examined, names = _examined(factor), factor.design.names
    yield from (
        ("skew", "", ()),
        ("tails", "", ()),
        *(("spread", names[k], (k,)) for k in examined),
    )
    for i, j in combinations_with_replacement(examined, 2):
        yield "form", f"{names[i]} squared" if i == j else f"{names[i]} times {names[j]}", (i, j)
