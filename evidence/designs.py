"""Simulated data sets with a known effect, and how their values go missing."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import miate


def holes(frame, rng, column, chance):
    frame[column] = frame[column].mask(rng.random(len(frame)) < chance)


def mixed_confounders(rng, n):
    z = rng.normal(size=n)
    binary = 1 * (rng.logistic(0.5 * z) > 0)
    nominal = rng.gumbel([0 * z, 0.4 * z - 0.2, 0.5 * binary - 0.4]).argmax(axis=0)
    ordinal = np.digitize(rng.logistic(0.4 * z + 0.4 * binary), [-0.6, 0.9])
    x = rng.normal(0.3 * z + 0.3 * binary - 0.3 * (nominal == 1) + 0.2 * (ordinal == 2))
    frame = pd.DataFrame({"z": z, "binary": binary, "x": x})
    frame["nominal"] = np.array(["p", "q", "r"])[nominal]
    frame["ordinal"] = pd.Categorical.from_codes(ordinal, ["low", "mid", "high"], ordered=True)
    treated = -0.4 + 0.3 * z + 0.4 * binary + 0.3 * x - 0.3 * (nominal == 2) + 0.2 * ordinal
    frame["a"] = 1 * (rng.logistic(treated) > 0)
    return frame, 0.5 * z + 0.6 * binary + 0.6 * x + 0.4 * (nominal == 1) + 0.3 * ordinal


def mixed_holes(frame, rng):
    """About a quarter of each, at random given the complete columns."""
    score = (frame.y - frame.y.mean()) / frame.y.std()
    for column in ("binary", "nominal", "ordinal", "x"):
        holes(frame, rng, column, expit(-1.3 + 0.3 * frame.z + 0.3 * frame.a + 0.3 * score))
    return frame


def mixed(rng, n=2000):
    frame, linear = mixed_confounders(rng, n)
    curved = 0.5 * frame.binary * frame.x + 0.25 * frame.x**2
    return mixed_holes(frame.assign(y=rng.normal(linear + curved + frame.a)), rng)


def poor_overlap(rng):
    frame = miate.datasets.simulate("a", 1000, rng, complete=True)
    frame["a"] = 1 * (rng.logistic(1.3 * frame.x1 + 1.3 * frame.x2) > 0)
    frame["y"] = rng.normal(frame.x1 + frame.x2 - frame.a)
    holes(frame, rng, "x2", expit(-0.8 + 0.4 * frame.x1))
    return frame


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


def three_arms(rng, n=900):
    """Each dose's effect varies with a confounder. A quarter of each confounder is missing."""
    x1 = rng.binomial(1, 0.4, n)
    x2 = rng.normal(0.5 * (x1 - 0.4))
    arm = rng.gumbel([0 * x2, 0.5 * x1 + 0.3 * x2 - 0.3, -0.4 * x1 + 0.6 * x2]).argmax(axis=0)
    effect = np.choose(arm, [0, 0.5 + 0.5 * (x1 - 0.4), 1 + 0.5 * x2])
    frame = pd.DataFrame({"x1": x1, "x2": x2, "a": np.array(["none", "low", "high"])[arm]})
    frame["y"] = rng.normal(effect + x1 + x2)
    for column in ("x1", "x2"):
        holes(frame, rng, column, expit(-1.6 + 0.3 * frame.y + 0.4 * (arm == 1)))
    return frame


# The treated start with the higher hazard and end with the lower, so the curves cross.
SHAPES, SCALES = np.array([1.4, 0.8]), np.array([4.0, 5.5])


def baseline(rng, n):
    x1 = rng.normal(size=n)
    x3 = 1.0 * (rng.logistic(0.5 * x1 - 0.3) > 0)
    return pd.DataFrame({"x1": x1, "x2": rng.normal(0.3 * x1 + 0.4 * x3), "x3": x3})


def scales(x, arm):
    """Of each row's Weibull time."""
    eta = 0.3 * x.x1 + (0.6 - 0.2 * arm) * x.x2 + 0.7 * x.x3 - 0.4
    return SCALES[arm] * np.exp(-eta.to_numpy() / SHAPES[arm])


def cohort(rng, n=600):
    """40% are censored, by chances that depend on x1 and x2. x2 and x3 are each 30% missing."""
    x = baseline(rng, n)
    a = 1 * (rng.logistic(0.3 * x.x1 + 0.4 * x.x2 + 0.5 * x.x3 - 0.3) > 0)
    event = scales(x, a) * rng.weibull(SHAPES[a])
    leaving = np.minimum(rng.exponential(8.6 * np.exp(-0.3 * x.x1 + 0.2 * x.x2)), 9)
    full = x.assign(a=a, time=np.minimum(event, leaving), status=1 * (event <= leaving))
    gaps = {
        "x2": expit(-1.3 + 0.4 * x.x1 + 0.6 * full.status),
        "x3": expit(-0.7 + 0.5 * a - 0.15 * full.time),
    }
    return full.assign(**{k: full[k].mask(rng.random(n) < chance) for k, chance in gaps.items()})


@cache
def risk_differences(times):
    """Averaged over so many people that their own error is about 1e-4."""
    x = baseline(np.random.default_rng(0), 1_000_000)

    def surviving(arm, time):
        return np.exp(-((time / scales(x, arm)) ** SHAPES[arm])).mean()

    return [surviving(0, time) - surviving(1, time) for time in times]


CLUSTERS, SIZE = 40, 20


def schools(rng):
    """Whole schools are treated, and a third of the residual variance lies between them."""
    school = np.arange(CLUSTERS).repeat(SIZE)
    a, x = rng.binomial(1, 0.5, CLUSTERS)[school], rng.normal(size=len(school))
    y = rng.normal(0.75 + 0.5 * a + x + rng.normal(0, 0.5**0.5, CLUSTERS)[school])
    y[rng.random(len(y)) < expit(0.8 * x)] = np.nan
    return pd.DataFrame({"school": school, "a": a, "x": x, "y": y})
