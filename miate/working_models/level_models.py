"""Regressions of a response with levels: proportional odds, and multinomial."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import special

from miate.errors import MiateError
from miate.working_models.glm import GLMFit
from miate.working_models.multinomial_fit import log_chances, multinomial_likelihood
from miate.working_models.paired import PairedFit, paired_likelihood
from miate.working_models.regression_model import Coefficient, Model, Rows, own_leverage


def _in_level(rows: Rows) -> np.ndarray:
    """(level, row): 1 where the row has that level."""
    in_level = 1.0 * (rows.y == np.arange(len(rows.levels))[:, None])
    if (empty := np.flatnonzero(~in_level.any(axis=1))).size:
        raise MiateError(
            f"No row has the level {rows.levels[empty[0]]!r} of the response in {rows.what}. "
            "Merge it with another level."
        )
    return in_level


def ordinal_model(rows: Rows) -> Model[PairedFit]:
    """The log odds of a level or a lower one are its threshold less the predictor, as in polr."""
    in_level, columns, offset = _in_level(rows), rows.basis.coordinates[1:], rows.offset
    cuts, weights = len(in_level) - 1, rows.weights
    # A row's two predictors are those log odds for its own level, and for the level below.
    design = np.block([[in_level[:-1], in_level[1:]], [-columns, -columns]])
    ends = np.array([np.where(in_level[-1], np.inf, 0.0), np.where(in_level[0], -np.inf, 0.0)])

    def height(eta: np.ndarray) -> float:
        upper, lower = eta.reshape(2, -1) + ends
        between = np.log(-np.expm1(lower - upper))
        return weights @ (special.log_expit(upper) + special.log_expit(-lower) + between)

    def derivatives(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        upper, lower = eta.reshape(2, -1) + ends
        tails, apart = special.expit([-upper, lower]), 1 / np.expm1(upper - lower)
        shared = apart * (1 + apart)
        return (tails + apart) * [[1], [-1]], tails * (1 - tails) + shared, -shared

    def chances(fit: PairedFit) -> np.ndarray:
        predictor = fit.coefficients[cuts:] @ columns + offset
        below = special.expit(fit.coefficients[:cuts, None] - predictor)
        return np.diff(below, axis=0, prepend=0.0, append=1.0)

    layout = np.eye(len(design))
    layout[:cuts, cuts:], layout[cuts:, cuts:] = -rows.layout[0, 1:], rows.layout[1:, 1:]
    thresholds = special.logit((in_level @ weights).cumsum()[:-1] / weights.sum()) + offset.mean()
    likelihood = paired_likelihood(design, rows, derivatives, height, 0.0)
    return Model(
        replace(likelihood, offset=-np.tile(offset, 2)),
        [np.r_[thresholds, np.zeros(len(columns))]],
        [Coefficient(f"{a}|{b}", "threshold") for a, b in pairwise(rows.levels)] + rows.terms[1:],
        layout,
        chances,
        PairedFit.leverage,
    )


def multinomial_model(rows: Rows) -> Model[GLMFit]:
    """Each later level against the first. An offset adds to each of those log odds."""
    in_level, design, later = _in_level(rows), rows.basis.coordinates, rows.levels[1:]
    likelihood = multinomial_likelihood(design, in_level, rows.weights, rows.what, exact=True)
    totals, start = in_level @ rows.weights, np.zeros((len(later), len(design)))
    start[:, 0] = np.log(totals[1:] / totals[0]) - rows.offset.mean()

    def leverage(fit: GLMFit) -> np.ndarray:
        influence = fit.influence(np.eye(start.size).reshape(-1, *start.shape))
        moves = np.einsum("kji,ji->ki", influence.reshape(*start.shape, -1), design)
        chances = np.exp(log_chances(fit.eta)[1:])
        bent = rows.weights * chances * (moves - (chances * moves).sum(axis=0))
        return own_leverage(moves, bent, fit.score)

    return Model(
        replace(likelihood, offset=rows.offset),
        [start],
        [term._replace(level=level) for level in later for term in rows.terms],
        np.kron(np.eye(len(later)), rows.layout),
        lambda fit: np.exp(log_chances(fit.eta)),
        leverage,
    )
