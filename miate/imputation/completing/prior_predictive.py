"""Data simulated from the prior, down the chain of conditionals."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from miate.errors import MiateError, require_count
from miate.imputation.density.binding import bind_conditional
from miate.imputation.density.factors import Factor, Piece
from miate.imputation.density.joint import Joint, Points
from miate.imputation.density.missing_cells import MissingCells
from miate.imputation.density.parameters import stem, to_posterior
from miate.imputation.density.prior_draws import draw_prior
from miate.imputation.sampling.free_variables import with_free_variables
from miate.support.doubts import warn
from miate.support.seeds import stream

_MOST_VALUES = 250_000_000


def prior_groups(joint: Joint, draws: int, seed: int) -> dict[str, xr.Dataset]:
    """ArviZ's `prior`, `prior_predictive` and `observed_data`."""
    require_count("draws", draws)
    rows = len(joint.table)
    if draws > (most := max(1, _MOST_VALUES // (rows * len(joint.factors) + joint.size))):
        raise MiateError(
            f"draws={draws} would fill over 2 GB with simulated values. Use at most {most:,}."
        )
    rng = stream(seed, "prior")
    raw = np.hstack([draw_prior(factor, draws, rng) for factor in joint.factors])
    forward = _all_simulated(joint)
    moved = [
        _carried_over(raw[:, joint.slices[old]], old, new)
        for old, new in zip(joint.factors, forward.factors, strict=True)
    ]
    values = np.empty((len(joint.factors), 1, draws, rows))
    with np.errstate(all="ignore"):
        for k, theta in enumerate(forward.scaled(np.hstack(moved))):
            values[:, 0, k] = _simulate(forward, theta, rng)
        prior = with_free_variables(joint, to_posterior(joint, raw[None]), raw[None])

    simulated, observed, lost = {}, {}, []
    for factor, drawn in zip(joint.factors, values, strict=True):
        if not factor.has_replicates:
            continue
        name, seen = stem(factor), np.flatnonzero(~np.isnan(factor.recorded))
        recorded, drawn = as_shown(joint, factor, factor.recorded[seen], drawn)
        if share := np.isnan(drawn).mean():
            lost.append(f"{100 * share:.2g}% of {factor.name!r}")
        labels = {"chain": [0], "draw": np.arange(draws), f"{name}_row": np.arange(rows)}
        simulated[name] = xr.DataArray(drawn, labels)
        observed[name] = xr.DataArray(recorded, {f"{name}_row": seen})
    if lost:
        warn(
            "prior_overflow",
            f"Some simulated values are NaN ({', '.join(lost)}): under the prior they overflow, or "
            "leave the range of a term. Give the first of these columns narrower priors=.",
        )
    return {
        "prior": prior,
        "prior_predictive": xr.Dataset(simulated),
        "observed_data": xr.Dataset(observed),
    }


def as_shown(
    joint: Joint, factor: Factor, seen: np.ndarray, drawn: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A factor's observed and simulated values, in the form in which ArviZ compares them."""
    if factor.response is not None and joint.missing[factor.response].latent:
        drawn = drawn.clip(*joint.missing[factor.response].declared.bounds)
    # It draws integers as bars and floats as densities.
    if factor.family.values(seen) is None or (seen % 1).any() or np.isnan(drawn).any():
        return seen, drawn
    return seen.astype(np.int64), drawn.astype(np.int64)


def _all_simulated(joint: Joint) -> Joint:
    """The same chain, in which a conditional reads simulated values of complete columns too."""
    missing = {
        factor.name: MissingCells(factor.column, factor.family, latent=False)
        for factor in joint.factors
        if not factor.is_missingness
    }
    complete = missing.keys() - joint.missing.keys()
    factors = [
        bind_conditional(factor.conditional, factor.family, joint.table, missing)
        if complete.intersection(factor.conditional.parents)
        else factor
        for factor in joint.factors
    ]
    return Joint(joint.table, factors, missing)


def _carried_over(raw: np.ndarray, old: Factor, new: Factor) -> np.ndarray:
    """The same coefficients for a factor whose terms are in another order, and scaled anew."""
    if new is old:
        return raw
    if set(new.terms) != set(old.terms):
        raise MiateError(
            f"{old.conditional.formula!r} has terms that are collinear in the data, and would not "
            "be in simulated data. Remove those that the model warned of."
        )
    coefficients, parameters = old.to_user(raw)
    return new.from_user(coefficients[..., [old.terms.index(t) for t in new.terms]], parameters)


def _simulate(joint: Joint, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(conditional, row)"""
    rows = np.arange(len(joint.table))
    cells: Mapping[str, np.ndarray] = {
        name: cells.column.filled for name, cells in joint.missing.items()
    }
    values = np.full((len(joint.factors), len(rows)), np.nan)
    for factor, drawn in zip(joint.factors, values, strict=True):
        usable = np.ones(len(rows), dtype=bool)
        for name in factor.parents:
            usable &= ~np.isnan(cells[name])
        for piece in joint.pieces(factor, Points(rows, cells), usable):
            drawn[piece.rows] = _draw(piece, theta, rng)
        drawn[np.isinf(drawn)] = np.nan
        cells = cells if factor.is_missingness else {**cells, factor.name: drawn}
    return values


def _draw(piece: Piece, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    factor, run = piece.factor, piece.run(theta)

    def at(predictors: np.ndarray) -> np.ndarray:
        try:
            return factor.draw(list(predictors), run, rng)
        except ValueError:  # NumPy refuses all for one rate that is too large, so find it.
            if predictors.shape[1] == 1:
                return np.array([np.nan])
            return np.concatenate([at(half) for half in np.array_split(predictors, 2, axis=1)])

    predictors = np.array(factor.predictors_at(piece, run))
    finite, drawn = np.isfinite(predictors).all(axis=0), np.full(len(piece.rows), np.nan)
    drawn[finite] = at(predictors[:, finite])
    return drawn
