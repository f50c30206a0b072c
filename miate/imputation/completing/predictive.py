"""ArviZ groups that cost too much time or memory to come with every fit."""

from collections.abc import Iterator
from functools import cache
from itertools import chain

import numpy as np
import xarray as xr
from scipy import special
from scipy.stats import qmc

from miate.errors import MiateError
from miate.imputation.cells import quadrature
from miate.imputation.cells.quadrature import MOST_INTEGRATED, Cover, Rule
from miate.imputation.completing.imputer import Imputer
from miate.imputation.completing.prior_predictive import as_shown
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Density, Points
from miate.imputation.density.parameters import stem
from miate.support.doubts import warn
from miate.support.seeds import stream

_IMPORTANCE_POINTS, _IMPORTANCE_SCALE, _FEWEST_EFFECTIVE = 512, 1.2, 20
_FORWARD_POINTS, _ROWS_AT_ONCE = 256, 100


@cache
def _importance_rule(d: int) -> Rule:
    """Evenly scattered points from a normal that is wider than the cells' own."""
    uniform = qmc.Sobol(d, seed=d).random(_IMPORTANCE_POINTS)
    z = special.ndtri(uniform.clip(1e-12, 1 - 1e-12))
    log_ratio = (z**2).sum(axis=1) * (1 - _IMPORTANCE_SCALE**2) / 2
    return Rule(_IMPORTANCE_SCALE * z, log_ratio - special.logsumexp(log_ratio))


def log_likelihood(imputer: Imputer, posterior: xr.Dataset) -> xr.Dataset:
    """Each row's observed-data log-likelihood, with its missing cells summed and integrated out."""
    joint, placed = imputer.joint, imputer.placed
    if len(imputer.mode.gibbs) and not joint.is_flexible:
        raise MiateError(
            f"{len(imputer.mode.gibbs):,} rows have too many missing categories to sum over, "
            "so their likelihood is not known and LOO cannot be done. Compare models on fewer "
            "incomplete columns, or use miate.diagnostics.predictive."
        )
    rules = [
        _importance_rule(d) if d > MOST_INTEGRATED else quadrature.fine_rule(d, imputer.mode.curved)
        for d in range(placed.width + 1)
    ]
    sampled = np.append(placed.row[placed.dimension > MOST_INTEGRATED], imputer.mode.gibbs.row)
    densities = chain(Cover(placed, rules, placed.dimension).densities(), _drawn_forwards(imputer))
    values, rough = np.zeros((len(imputer.draws), len(joint.table))), 0
    for density in densities:
        segments = density.points.segments
        effective = 1 / segments.sum(density.by_row(imputer.centre)[1] ** 2)
        rough += int(np.isin(segments.labels[effective < _FEWEST_EFFECTIVE], sampled).sum())
        for k, raw in enumerate(imputer.draws):
            values[k, segments.labels] = density.by_row(raw)[0]
    if rough:
        warn(
            "rough_likelihood",
            f"The log-likelihood of {rough:,} rows with many missing values rests on fewer than "
            f"{_FEWEST_EFFECTIVE} effective points. Do not read much into small gaps in LOO.",
        )
    # A row in which nothing modelled was seen has likelihood one, on which Pareto smoothing fails.
    rows = np.flatnonzero(np.any(list(joint.active.values()), axis=0))
    return xr.Dataset({"observed": _by_draw(values[:, rows], posterior, "row", rows)})


def _drawn_forwards(imputer: Imputer) -> Iterator[Density]:
    """Gibbs rows at points whose cells are drawn in turn, each from its own conditional."""
    joint, gibbs, rng = imputer.joint, imputer.mode.gibbs.row, stream(imputer.seed, "LOO")
    theta = joint.scaled(imputer.centre)
    for first in range(0, len(gibbs), _ROWS_AT_ONCE):
        rows = np.repeat(gibbs[first : first + _ROWS_AT_ONCE], _FORWARD_POINTS)
        points = joint.observed_at(rows)
        log_weight = np.full(len(rows), -np.log(_FORWARD_POINTS))
        for factor in (f for f in joint.factors if f.response is not None):
            needed = joint.missing[factor.name].needed
            for piece in joint.pieces(factor, points, needed):
                points.values[factor.name][piece.where] = piece.draw(theta, rng)
            for piece in joint.pieces(factor, points, needed):
                log_weight[piece.where] -= piece.logp(theta)
        yield joint.density(Points(rows, points.values, log_weight))


def predictive(imputer: Imputer, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each conditional's observed cells, and their replicates given the completed parents."""
    joint, rng = imputer.joint, stream(imputer.seed, "predictive")
    rows = {f: np.flatnonzero(~f.column.missing | f.is_missingness) for f in joint.factors}
    values = {f: np.empty((len(imputer.draws), len(rows[f]))) for f in joint.factors}
    for k, cells in zip(imputer.parameter_order(), imputer.posterior_tables(), strict=False):
        for factor in joint.factors:
            drawn = next(replicates(imputer, factor, cells, imputer.draws[k], rng))
            values[factor][k] = drawn[rows[factor]]

    observed, replicated = {}, {}
    for factor in (f for f in joint.factors if f.has_replicates):
        name = stem(factor)
        seen, drawn = as_shown(joint, factor, factor.recorded[rows[factor]], values[factor])
        observed[name] = xr.DataArray(seen, {f"{name}_row": rows[factor]})
        replicated[name] = _by_draw(drawn, posterior, f"{name}_row", rows[factor])
    return {"observed_data": xr.Dataset(observed), "posterior_predictive": xr.Dataset(replicated)}


def left_out_by_column(imputer: Imputer, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """For LOO-PIT: at each observed cell, the log-density of that cell and of those observed later
    in its row, in the tables of `predictive`. Dividing by it takes them out of the posterior."""
    joint, everywhere = imputer.joint, np.arange(len(imputer.joint.table))
    rows = {f: np.flatnonzero(~f.column.missing | f.is_missingness) for f in joint.factors}
    values = {f: np.empty((len(imputer.draws), len(rows[f]))) for f in joint.factors}
    for k, cells in zip(imputer.parameter_order(), imputer.posterior_tables(), strict=False):
        theta, total = joint.scaled(imputer.draws[k]), np.zeros(len(everywhere))
        for factor in reversed(joint.factors):
            known = ~joint.missing[factor.name].unknown if factor.response else everywhere >= 0
            for piece in joint.pieces(factor, Points(everywhere, cells), known):
                total[piece.rows] += piece.logp(theta)
            values[factor][k] = total[rows[factor]]
    return {
        stem(f): _by_draw(values[f], posterior, f"{stem(f)}_row", rows[f])
        for f in joint.factors
        if stem(f) not in ("observed", "row")  # The group has these names already.
    }


def replicates(
    imputer: Imputer,
    factor: Factor,
    cells: dict[str, np.ndarray],
    raw: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Fresh draws of a factor's response in every row, given the parents in `cells`."""
    joint, n = imputer.joint, len(imputer.joint.table)
    points, theta = Points(np.arange(n), cells), joint.scaled(raw)
    pieces = list(joint.pieces(factor, points, np.ones(n, bool), imputer.shifts.get(factor)))
    while True:
        drawn = np.empty(n)
        for piece in pieces:
            drawn[piece.rows] = piece.draw(theta, rng)
        yield drawn


def _by_draw(values: np.ndarray, posterior: xr.Dataset, dim: str, rows: np.ndarray) -> xr.DataArray:
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, dim: rows}
    return xr.DataArray(values.reshape([len(labels) for labels in coords.values()]), coords)
