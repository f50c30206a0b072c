"""The Cox model as a regression, with strata, and the test of its proportional hazards."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from miate.working_models.cox import LARGEST_PREDICTOR, CoxFit, cox_likelihood
from miate.working_models.regression_model import Model, Rows
from miate.working_models.risk_sets import Exits, StratifiedExits


class RiskSets:
    """The rows that are at risk at some event of their stratum, by stratum and then time."""

    def __init__(self, time: np.ndarray, event: np.ndarray, strata: np.ndarray) -> None:
        self.made_from = time.copy(), event.copy(), strata.copy()
        codes = np.unique(strata, return_inverse=True)[1]
        first = np.full(codes.max() + 1, np.inf)
        np.minimum.at(first, codes[event > 0], time[event > 0])
        order = np.lexsort((event == 0, time, codes))
        self.rows = rows = order[(time >= first[codes])[order]]
        #: Where each stratum starts in `rows`.
        self.starts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
        self.exits = (
            StratifiedExits(time[rows], event[rows] > 0, codes[rows])
            if len(self.starts) > 1
            else Exits(time[rows], event[rows] > 0, after_events=False)
        )

    def elapsed(self) -> np.ndarray:
        """(exit,): all rows' Kaplan-Meier risk just before it, which is cox.zph's time scale."""
        time, event, _ = self.made_from
        which = np.unique(time, return_inverse=True)[1]
        hazards = np.bincount(which, event) / np.bincount(which)[::-1].cumsum()[::-1]
        return 1 - np.r_[1, (1 - hazards).cumprod()][which[self.rows[self.exits.rows]]]


def cox_model(rows: Rows, sets: RiskSets) -> Model[CoxFit]:
    design = rows.basis.coordinates[1:]
    likelihood = cox_likelihood(sets.exits, design, rows.weights, rows.what, exact=True)
    return Model(
        replace(likelihood, offset=rows.offset - rows.offset.mean()),
        [np.zeros(len(design))],
        rows.terms[1:],
        rows.layout[1:, 1:],
        lambda fit: rows.y - fit.residuals,
        CoxFit.leverage,
        separation="tells perfectly, among some rows, which have the event first or at all",
        largest_eta=LARGEST_PREDICTOR,
    )


class Trend(NamedTuple):
    """A score test that some coefficients do not change with time."""

    chi_square: float
    df: int


def check_hazards(
    fit: CoxFit, sets: RiskSets, layout: np.ndarray, groups: Mapping[str, Sequence[int]]
) -> dict[str, Trend]:
    """Grambsch and Therneau's test for each group of coefficients, as R's cox.zph makes it.

    R reads weights as counts. Here unequal ones get the sandwich, whose size is right in a large
    sample, and 6 or 7% for 5% with 200 events.
    """
    elapsed, residuals = sets.elapsed(), fit.schoenfeld()
    trend, to_columns = elapsed - elapsed.mean(), np.linalg.inv(layout).T
    score = to_columns @ (residuals @ (trend * fit.weights[fit.exits.rows]))
    mixed = fit.information(trend)
    explained = mixed @ fit.inverse_hessian
    if np.ptp(fit.weights):
        parts = fit.score_residuals(trend) - explained @ fit.score_residuals(np.ones(len(trend)))
        variance = parts @ parts.T
    else:
        variance = fit.information(trend**2) - explained @ mixed
    # In units of each column's own information, a trend that cannot be seen has no variance.
    scale = np.sqrt((to_columns @ np.linalg.inv(fit.inverse_hessian) * to_columns).sum(axis=1))
    score, variance = score / scale, to_columns @ variance @ to_columns.T / np.outer(scale, scale)
    tests = {}
    for name, group in groups.items():
        spread, axes = np.linalg.eigh(variance[np.ix_(group, group)])
        seen = spread > 1e-12
        statistic, df = ((score[list(group)] @ axes)[seen] ** 2 / spread[seen]).sum(), seen.sum()
        tests[name] = Trend(float(statistic), int(df))
    return tests
