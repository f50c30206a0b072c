"""Data and shortcuts shared by the estimator tests."""

import numpy as np
import pandas as pd
from scipy.special import expit
from tables import encode

from miate.analyses.analysis import Analysis
from miate.analyses.catalogue import read_estimators
from miate.analyses.effects.checks.compared_arms import ComparedArms
from miate.analyses.effects.effect import Effect
from miate.analyses.plan import Plan
from miate.data.roles import Roles
from miate.data.survey import DesignColumns, Survey
from miate.data.table import Table
from miate.support.doubts import unannounced

SMOOTH = ("regression", "ipw", "ipw_ht", "aipw")
ALL = (*SMOOTH, "matching")


def curved(n, seed=0):
    """Data for which every working model on x1 and x2 is wrong."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-1.7, 1.7, (2, n))
    group = rng.random(n) < 0.45
    a = rng.random(n) < expit(-0.5 + 0.7 * x1 - 0.5 * x2 + 0.4 * x1**2 + 0.4 * x1 * x2)
    signal = 0.5 * x1 + 0.4 * x2**2 + a * (0.5 + 0.5 * x1 + 0.6 * group) - 0.6
    return pd.DataFrame(
        {
            "y": 6 + signal + rng.uniform(-1, 1, n) * (1 + a),
            "event": (rng.random(n) < expit(signal)).astype(float),
            "count": rng.poisson(np.exp(0.5 * signal)).astype(float),
            "a": a.astype(float),
            "x1": x1,
            "x2": x2,
            "group": np.where(group, "M", "F"),
        }
    )


def three_arms(n, seed=0):
    """`curved`, with its treated rows split by a chance that no working model has right."""
    frame, rng = curved(n, seed), np.random.default_rng([seed, 3])
    high = (frame.a == 1) & (rng.random(n) < expit(0.6 * frame.x2 - 0.3 * frame.x1**2))
    arm = np.where(high, "high", np.where(frame.a == 1, "low", "none"))
    arm = pd.Categorical(arm, ["none", "low", "high"])
    return frame.assign(a=arm, y=frame.y + high * (1 + 0.5 * frame.x2**2))


def plan_of(table, roles, estimators, design=None, **options):
    if design is not None:
        survey = Survey(DesignColumns(cluster="psu"), design, table.frame, np.arange(len(table)))
        table = Table.of(survey, table.columns, table.encoding)
    with unannounced():
        return Plan(Analysis(read_estimators(estimators), roles=roles, **options), table)


def arms_of(plan):
    return ComparedArms(plan, plan.part(Effect), {})


def kinds(found):
    return [doubt.kind for doubt in found.doubts]


def analysis(frame, estimators=ALL, outcome="y", confounders=("x1", "x2"), roles=(), **options):
    """An analysis of a frame whose treatment is `a`; incomplete columns count as imputed."""
    reference = "none" if frame.a.nunique() > 2 else None
    table = encode(frame, frame.columns[frame.isna().any()], treatment="a", reference=reference)
    return plan_of(table, Roles(outcome, "a", confounders, **dict(roles)), estimators, **options)


def estimate(frame, *arguments, **options):
    return analysis(frame, *arguments, **options)({})


def main(result):
    """The primary terms' estimates and standard errors."""
    keep = [term.primary for term in result.terms]
    n = result.influence.shape[1]
    return result.estimate[keep], np.linalg.norm(result.influence[keep], axis=1) / n


def jackknife(frame, run, rows):
    """For each term, the correlation and slope of the jackknife against the influence values."""
    full = run(frame)
    left_out = np.array([run(frame.drop(index=row)).estimate for row in rows])
    pseudo = (len(frame) - 1) * (full.estimate - left_out).T
    psi = full.influence[:, rows]
    correlation = [np.corrcoef(p, j)[0, 1] for p, j in zip(psi, pseudo, strict=True)]
    return np.array(correlation), (psi * pseudo).sum(axis=1) / (psi**2).sum(axis=1)


def assert_jackknife(frame, run, rows=range(16)):
    correlation, slope = jackknife(frame, run, list(rows))
    assert correlation.min() > 0.999
    # The jackknife exceeds the influence value by about the row's leverage.
    np.testing.assert_allclose(slope, 1, atol=0.02)


def assert_same(result, other, rows=slice(None), factor=1.0):
    np.testing.assert_allclose(result.estimate, other.estimate * factor, rtol=1e-6)
    expected = other.influence[:, rows] * factor
    np.testing.assert_allclose(result.influence, expected, atol=1e-5 * np.abs(expected).max())
