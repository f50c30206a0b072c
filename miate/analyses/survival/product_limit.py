"""The weighted Aalen-Johansen estimator, which with one cause is Kaplan and Meier's."""

import numpy as np

from miate.analyses.survival.time_grid import Horizons
from miate.data.follow_up import CENSORED, EVENT
from miate.working_models.risk_sets import Cohort, totals_before, totals_from


def aalen_johansen(
    cohort: Cohort, weights: np.ndarray, horizons: Horizons
) -> tuple[np.ndarray, np.ndarray]:
    """The mean loss by each horizon, and (horizon, row) its derivative in each row's weight."""
    opens = np.diff(cohort.time, prepend=-np.inf) > 0
    step, times = opens.cumsum() - 1, cohort.time[opens]
    is_event, leaves = cohort.cause == EVENT, cohort.cause != CENSORED
    at_risk = np.maximum(totals_from(np.bincount(step, weights)), 1e-300)
    own, every = (np.bincount(step, weights * rows) / at_risk for rows in (is_event, leaves))
    stays = (1 - every).clip(0)
    by_own = horizons.loss(times) * np.append(1.0, stays[:-1].cumprod())
    gains = by_own * own
    later = np.zeros_like(gains)
    later[:, :-1] = totals_from(gains[:, 1:])
    by_every = -later / np.where(stays > 0, stays, 1)
    exposure = totals_before((gains + by_every * every) / at_risk).take(step + 1, axis=1)
    exit = (by_own / at_risk).take(step, axis=1) * is_event
    exit += (by_every / at_risk).take(step, axis=1) * leaves
    return gains.sum(axis=1), exit - exposure
