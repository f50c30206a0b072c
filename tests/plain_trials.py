"""Trials to test on, and their analysis as a textbook has it: by EM and conditional means."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

VISITS = ["y1", "y2", "y3"]
RULES = ["MAR", "J2R", "CR", "CIR", "LMCF"]


def simulated(n=240, arms=2, seed=0):
    """A third leave, and a few miss the first visit. `why` has a rule for each."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=n), np.arange(n) % arms
    steps = rng.normal(size=(n, 3)) * (1 + 0.2 * arm[:, None])
    y = 0.5 * x[:, None] + (steps - 0.3 - 0.4 * arm[:, None]).cumsum(axis=1)
    leaves = rng.random((n, 2)) < special.expit(-1.1 + 0.4 * y[:, :2])
    y[:, 1:][np.logical_or.accumulate(leaves, axis=1)] = np.nan
    y[(rng.random(n) < 0.06) & ~leaves[:, 0], 0] = np.nan
    return pd.DataFrame(y, columns=VISITS).assign(x=x, arm=arm, why=rng.choice(RULES, n))


def given(mean, covariance, y, known):
    """The means of all visits, and their covariance, for rows that share what is `known`."""
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known])
    return mean + (y - mean)[..., known] @ slopes, covariance - covariance[:, known] @ slopes


def by_rule(rule, left, own, reference):
    mean = (reference if rule == "CR" else own).copy()
    if rule == "J2R" or (rule == "CIR" and left == 0):
        mean[..., left:] = reference[..., left:]
    elif rule == "CIR":
        mean[..., left:] = reference[..., left:] + (own - reference)[..., [left - 1]]
    elif rule == "LMCF":
        mean[..., left:] = own[..., [left - 1]]
    return mean


def maximum_likelihood(x, y, w):
    kinds = (seen := ~np.isnan(y)) @ 2 ** np.arange(y.shape[1])
    groups = [(kinds == kind, seen[kinds == kind][0]) for kind in np.unique(kinds)]
    solver, filled = np.linalg.solve(x.T * w @ x, x.T * w), np.nan_to_num(y)
    spread = np.eye(y.shape[1]) * len(y)
    for _ in range(200):
        mean, before = x @ (slopes := solver @ filled), filled.copy()
        covariance = ((filled - mean).T * w @ (filled - mean) + spread) / w.sum()
        spread = 0
        for rows, known in groups:
            filled[rows], own = given(mean[rows], covariance, y[rows], known)
            spread = spread + w[rows].sum() * own
        if np.abs(filled - before).max() < 1e-5:
            return slopes, covariance
    raise AssertionError("EM did not settle.")


def effects(y, x, arm, left, rule, w, *, by_arm=False, cut=None, odds=False):
    """Each arm's at the last visit; with `cut`, on the risk of being below it there."""
    design = np.column_stack([arm[:, None] == np.unique(arm), x])
    reference = np.column_stack([np.zeros_like(arm)[:, None] == np.unique(arm), x])
    fitted = np.where(np.arange(3) < left[:, None], y, np.nan)
    if by_arm:
        design_ = reference_ = np.column_stack([np.ones(len(x)), x])
        fits = [maximum_likelihood(*(v[arm == a] for v in (design_, fitted, w))) for a in (0, 1)]
    else:
        design_, reference_ = design, reference
        fits = [maximum_likelihood(design, fitted, w)] * (arm.max() + 1)
    last, keys = np.empty(len(y)), np.column_stack([arm, left, rule, ~np.isnan(y)])
    for key in np.unique(keys, axis=0):
        (a, t, k), known, rows = key[:3], key[3:] > 0, (keys == key).all(axis=1)
        (slopes, covariance), own = fits[a], y[rows]
        mu, rho, early = design_[rows] @ slopes, reference_[rows] @ fits[0][0], np.arange(3) < t
        own = np.where(early, given(mu, covariance, own, known & early)[0], own)
        covariance = covariance if RULES[k] in ("MAR", "LMCF") else fits[0][1]
        mean, spread = given(by_rule(RULES[k], t, mu, rho), covariance, own, known | early)
        sd = np.sqrt(max(spread[2, 2], 1e-20))
        last[rows] = mean[:, 2] if cut is None else special.ndtr((cut - mean[:, 2]) / sd)
    if cut is None:
        means = np.linalg.solve(design.T * w @ design, design.T * w @ last)[:-1]
        return means[1:] - means[0]
    return risk_effects(design, last, odds)


def logistic(design, y, w=1.0):
    slopes = np.zeros(design.shape[1])
    for _ in range(8):
        p = special.expit(design @ slopes)
        slopes += np.linalg.solve(design.T * (w * p * (1 - p)) @ design, design.T @ (w * (y - p)))
    return slopes


def risk_effects(design, last, odds=False):
    """The design has each arm's indicator, and then the baseline."""
    slopes = logistic(design, last)
    risks = special.expit(slopes[:-1, None] + slopes[-1] * design[:, -1]).mean(axis=1)
    risks = special.logit(risks) if odds else risks
    return risks[1:] - risks[0]


def binary_effect(y, x, arm):
    """EM over each person's possible histories, with a logistic regression for each visit."""
    histories = np.array(list(product((0.0, 1.0), repeat=3)))
    person, which = np.nonzero(((y[:, None] == histories) | np.isnan(y)[:, None]).all(axis=2))
    design = np.column_stack([arm == 0, arm == 1, x])
    rows, w = np.hstack([design[person], histories[which]]), 1 / np.bincount(person)[person]
    for _ in range(200):
        chance, before = 1.0, w
        for k in (3, 4, 5):
            predictor = rows[:, :k] @ logistic(rows[:, :k], rows[:, k], before)
            chance = chance * special.expit(predictor * (2 * rows[:, k] - 1))
        w = chance / np.bincount(person, chance)[person]
        if np.abs(w - before).max() < 1e-5:
            return risk_effects(design, np.bincount(person, w * rows[:, -1]))
    raise AssertionError("EM did not settle.")


def effect_with_gaps_in_x(y, x, arm, rule):
    """x is normal beside the visits. Each person is two rows, whose x have the right moments for
    least squares: a deviation either way, or for two levels the mean on each side of the cut."""
    z, n, is_binary = np.column_stack([x, y]), len(x), len(np.unique(x[~np.isnan(x)])) == 2
    means, covariance = maximum_likelihood(np.eye(2)[arm], z, np.ones(n))
    keys, is_x = np.column_stack([arm, ~np.isnan(z)]), np.arange(4) == 0
    design, last, w = np.ones((2, n, 3)), np.empty((2, n)), np.empty((2, n))
    design[..., 1] = arm
    for key in np.unique(keys, axis=0):
        known, rows = key[1:] > 0, (keys == key).all(axis=1)
        mean, spread = given(means[key[0]], covariance, z[rows], known)
        mean, sd = mean[:, 0], np.sqrt(max(spread[0, 0], 0))
        for side, sign in enumerate((-1, 1)):
            share, drawn = 0.5, mean + sign * sd * (not known[0])
            design[side, rows, 2] = drawn
            if is_binary and not known[0]:
                share = special.ndtr(sign * (cut := (mean - 0.5) / sd))
                drawn = mean + sign * sd * np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi) / share
                design[side, rows, 2] = side
            own = np.column_stack([drawn, y[rows]])
            (mu, rest), (rho, _) = (given(means[a], covariance, own, is_x) for a in (key[0], 0))
            centre = by_rule(rule, np.flatnonzero(known).max(), mu[:, 1:], rho[:, 1:])
            last[side, rows] = given(centre, rest[1:, 1:], y[rows], known[1:])[0][:, 2]
            w[side, rows] = share
    design, last, w = design.reshape(-1, 3), last.ravel(), w.ravel()
    return np.linalg.solve(design.T * w @ design, design.T * w @ last)[1]


def left_out_in_turn(estimator, *columns):
    """The estimates, and their standard errors from leaving out each person."""
    n = len(columns[0])
    others = [estimator(*(np.delete(c, i, axis=0) for c in columns)) for i in range(n)]
    return estimator(*columns), np.sqrt((n - 1) * np.var(others, axis=0))


def jackknife(data, dropout, **options):
    y, n = data[VISITS].to_numpy(), len(data)
    left = (~np.isnan(y) * np.arange(1, 4)).max(axis=1)
    if "stop" in data:
        left = data["stop"].map(dict(zip(VISITS, range(3), strict=True))).fillna(pd.Series(left))
    rule = np.array([RULES.index(name) for name in data.get(dropout, [dropout] * n)])
    weights = np.asarray(data.get("w", np.ones(n)))
    columns = y, data["x"].to_numpy(), data["arm"].to_numpy(), np.array(left, int), rule, weights
    return left_out_in_turn(partial(effects, **options), *columns)
