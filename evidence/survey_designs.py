"""The simulation designs behind docs/validation.md, as arguments of `miate.study`."""

import numpy as np
import pandas as pd
from scipy.special import expit

ANALYSIS = {
    "outcome": "y",
    "treatment": "a",
    "confounders": ["x1", "x2"],
    "estimators": ["regression", "ipw"],
    "imputation": "causal",
}


def people(rng, n, shift=0.0, effect=0.0):
    """An average effect of 1. `shift` and `effect` are what a row's cluster adds."""
    x1 = rng.normal(size=n)
    x2 = rng.normal(0.3 * x1)
    a = 1 * (rng.logistic(0.4 * x1 + 0.4 * x2) > 0)
    y = rng.normal(shift + 0.5 * x1 + 0.7 * x2 + a * (1 + effect + 0.3 * x2))
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": y})


def with_gaps_in_x2(frame, rng):
    chance = expit(-1.1 + 0.4 * frame.x1 + 0.2 * frame.y)
    return frame.assign(x2=frame.x2.mask(rng.random(len(frame)) < chance))


def selected_on_outcome(rng):
    """About 600 rows. High outcomes are up to six times as likely to be sampled."""
    frame = people(rng, 2000)
    chance = 0.08 + 0.4 * expit(1.5 * (frame.y - 0.3))
    return with_gaps_in_x2(frame.assign(w=1 / chance)[rng.random(len(frame)) < chance], rng)


def two_clusters_a_stratum(rng):
    """15 strata of two clusters, about 750 rows. Those with a high x1 are oversampled."""
    cluster = np.repeat(np.arange(30), rng.integers(30, 71, 30))
    stratum = cluster // 2
    shift = np.linspace(-0.4, 0.4, 15)[stratum] + rng.normal(0, 0.25, 30)[cluster]
    frame = people(rng, len(cluster), shift, rng.normal(0, 0.3, 30)[cluster])
    chance = np.where(frame.x1 > 0.5, 0.9, 0.33)
    frame = frame.assign(stratum=stratum, psu=1 + cluster % 2, w=1 / chance)
    return with_gaps_in_x2(frame[rng.random(len(frame)) < chance], rng)


def cluster_trial(rng):
    """Ten clusters an arm, of 10 to 50 rows, with a residual intraclass correlation of 0.1."""
    cluster = np.repeat(np.arange(20), rng.integers(10, 51, 20))
    x1, x2 = rng.normal(size=len(cluster)), rng.normal(size=20)[cluster]
    a = cluster % 2
    y = rng.normal(a + 0.6 * x1 + 0.3 * x2 + rng.normal(0, 1 / 3, 20)[cluster])
    lost = rng.random(len(cluster)) < expit(-1.1 + 0.5 * x1 + 0.4 * a)
    columns = {"x1": x1, "x2": x2, "a": a, "y": np.where(lost, np.nan, y), "practice": cluster}
    return pd.DataFrame(columns)


def study(generate, **design):
    return lambda: {"generate": generate, "analysis": ANALYSIS | design, "truth": 1}


SURVEY_DESIGNS = {
    "selected_on_outcome": study(selected_on_outcome, weights="w"),
    "two_clusters_a_stratum": study(
        two_clusters_a_stratum, weights="w", strata="stratum", cluster="psu"
    ),
    "cluster_trial": study(cluster_trial, cluster="practice"),
}
