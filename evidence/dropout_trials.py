"""Trials of 200 people with four visits, of whom a third leave."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import miate

RULES = "MAR", "J2R", "CR", "CIR", "LMCF"
VISITS = miate.Visits(["y1", "y2", "y3", "y4"])
PLACEBO, SLOPES = np.array([-1.5, -3.0, -4.0, -5.0]), np.array([-1.0, -1.5, -2.0, -2.0])
EFFECTS = {"trial_null": np.zeros(4), "trial_effect": np.array([-0.5, -1.5, -2.5, -3.0])}
SD = np.array([4.5, 5.5, 6.0, 6.5])
COVARIANCE = np.outer(SD, SD) * (0.3 + 0.7 * 0.65 ** np.abs(np.subtract.outer(range(4), range(4))))


def trial(rng, n, effect):
    """Those who do badly at one visit are likelier to miss all later ones."""
    x, arm = rng.normal(size=n), np.arange(n) % 2
    y = PLACEBO + np.outer(x, SLOPES) + np.outer(arm, effect)
    y += rng.multivariate_normal(np.zeros(4), COVARIANCE, n, method="cholesky")
    leaves = rng.random((n, 3)) < special.expit(-1.75 + 0.08 * y[:, :3])
    y[:, 1:][np.logical_or.accumulate(leaves, axis=1)] = np.nan
    return pd.DataFrame(y, columns=VISITS.outcome).assign(x=x, arm=arm)


@cache
def truths(name):
    """At the last visit, by rule: four million people, imputed with the true parameters."""
    effect = EFFECTS[name]
    if not effect.any():
        return dict.fromkeys(RULES, 0.0)
    data = trial(np.random.default_rng(0), 4_000_000, effect)
    y, arm = data[list(VISITS.outcome)].to_numpy(), data["arm"].to_numpy()
    reference = PLACEBO + np.outer(data["x"], SLOPES)
    own, seen = reference + np.outer(arm, effect), (~np.isnan(y)).sum(axis=1)
    moves = {rule: np.zeros(len(y)) for rule in RULES}
    for t in (1, 2, 3):
        mu, rho = own[seen == t], reference[seen == t]
        carried = (mu - rho)[:, :t] @ np.linalg.solve(COVARIANCE[:t, :t], COVARIANCE[:t, -1])
        moves["J2R"][seen == t] = jump = rho[:, -1] - mu[:, -1]
        moves["CR"][seen == t] = jump + carried
        moves["CIR"][seen == t] = jump + mu[:, t - 1] - rho[:, t - 1]
        moves["LMCF"][seen == t] = mu[:, t - 1] - mu[:, -1]
    return {k: effect[-1] + own[arm == 1].mean() - own[arm == 0].mean() for k, own in moves.items()}
