"""The simulation designs behind docs/evidence.md, as arguments of `miate.study`."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import norm

import miate

SMOOTH = ["regression", "ipw", "aipw"]
ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
# Enough rows for a population value to be exact beside any study's Monte Carlo error.
POPULATION = 2_000_000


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


def mixed(rng, n):
    frame, linear = mixed_confounders(rng, n)
    curved = 0.5 * frame.binary * frame.x + 0.25 * frame.x**2
    return mixed_holes(frame.assign(y=rng.normal(linear + curved + frame.a)), rng)


def mixed_2000(rng):
    return mixed(rng, 2000)


def mixed_binary(rng):
    frame, linear = mixed_confounders(rng, 800)
    return mixed_holes(frame.assign(y=1 * (rng.logistic(linear - 1.8 + 0.7 * frame.a) > 0)), rng)


def true_risk_ratio():
    linear = mixed_confounders(np.random.default_rng(0), POPULATION)[1] - 1.8
    return expit(linear + 0.7).mean() / expit(linear).mean()


def true_att():
    """-1 - E[x1 + x2 | treated] in the paper's scenarios, by Stein's lemma."""
    slopes, covariance = np.array([0.3, 0.4]), np.array([[1, 0.2], [0.2, 1]])
    spread = np.sqrt(1 + slopes @ covariance @ slopes)
    return -1 - (covariance @ slopes).sum() / spread * norm.pdf(0.2 / spread) / ndtr(-0.2 / spread)


def subgroups(rng):
    n = 1000
    x1, group = rng.normal(size=n), rng.integers(2, size=n)
    x2 = rng.normal(0.3 * x1 + 0.4 * group)
    a = 1 * (rng.logistic(0.4 * x1 + 0.5 * x2 - 0.4 * group) > 0)
    y = rng.normal(x1 + x2 + 0.5 * group + a * (1 + group))
    frame = pd.DataFrame({"x1": x1, "x2": x2, "group": group, "a": a, "y": y})
    holes(frame, rng, "x2", expit(-1 + 0.4 * x1))
    holes(frame, rng, "group", expit(-1.6 + 0.2 * y))
    return frame


def half_missing(rng):
    frame = pd.DataFrame({"y": rng.normal(size=500)})
    holes(frame, rng, "y", 0.5)
    return frame


def proportion(data, rng, m):
    model = miate.JointModel(data, [miate.Conditional("y ~ 1", miate.Normal())])
    fit = model.fit(cores=1, random_seed=rng, progressbar=False)
    return miate.analyze(fit, miate.Proportion("y", below=-1), m=m, progressbar=False)


def survey_rows(rng, n):
    age = rng.normal(size=n)
    income = rng.normal(2.6 + 0.3 * age, 1.8).clip(0, 5)
    latent = rng.normal(3.4 + 0.2 * age - 0.15 * income)
    health = [np.round(latent - 0.35 * arm).clip(1, 5) for arm in (0, 1)]
    return age, income, health


def survey(rng):
    age, income, health = survey_rows(rng, 1000)
    a = 1 * (rng.normal(-0.1 - 0.15 * age + 0.25 * income) > 0)
    frame = pd.DataFrame({"x1": age, "x2": income, "a": a, "y": np.choose(a, health)})
    holes(frame, rng, "x2", expit(-2 + 0.3 * frame.y - 0.4 * a))
    return frame


def true_survey_effect():
    control, treated = survey_rows(np.random.default_rng(0), POPULATION)[2]
    return (treated - control).mean()


def auxiliary(rng):
    frame = miate.datasets.simulate("a", 600, rng, complete=True)
    frame["proxy"] = rng.normal(frame.y + frame.a, 0.7)
    holes(frame, rng, "y", expit(0.2 * frame.proxy - 0.3))
    return frame


def poor_overlap(rng):
    frame = miate.datasets.simulate("a", 1000, rng, complete=True)
    frame["a"] = 1 * (rng.logistic(1.3 * frame.x1 + 1.3 * frame.x2) > 0)
    frame["y"] = rng.normal(frame.x1 + frame.x2 - frame.a)
    holes(frame, rng, "x2", expit(-0.8 + 0.4 * frame.x1))
    return frame


def skewed(rng, n):
    """A log-normal confounder, and an outcome whose skewed noise grows with it. Both have gaps."""
    x1 = rng.normal(size=n)
    x2 = rng.lognormal(0.3 * x1, 0.6)
    a = 1 * (rng.logistic(0.4 * x1 + 0.5 * np.log(x2)) > 0)
    frame = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": a + x1 + x2 * rng.gamma(4, 0.5, n)})
    holes(frame, rng, "x2", expit(-1 + 0.5 * a + 0.5 * x1))
    holes(frame, rng, "y", expit(-1.6 + 0.4 * a + 0.4 * x1))
    return frame


def skewed_2000(rng):
    return skewed(rng, 2000)


FLEXIBLE = ROLES | {"imputation": "flexible", "estimators": ["regression", "aipw"]}
MIXED = ROLES | {"confounders": "z + binary + nominal + ordinal + x", "estimators": SMOOTH}
CURVED = MIXED | {"outcome_formula": "z + binary * x + I(x**2) + nominal + ordinal"}
ON_THE_SCORE = [
    miate.Matching(distance="propensity", name="matching_score"),
    miate.Matching(distance="propensity", bias_correction=False, name="matching_score_raw"),
]
SURVEY_FAMILIES = {"x2": miate.Censored(0, 5), "y": miate.Rounded(1, 5)}

# Functions, so that a population value is worked out only for the study that needs it.
DESIGNS = {
    **{f"paper_{s}": lambda s=s: {"generate": s, "m": (5, 10, 100)} for s in "abcd"},
    "scenario_e": lambda: {
        "generate": "e",
        "n": 1500,
        "m": 3,
        "analysis": {"estimators": "regression"},
    },
    "small_sample": lambda: {"generate": "a", "n": 200},
    "att": lambda: {
        "generate": "a",
        "n": 1000,
        "analysis": {"estimand": "ATT", "estimators": [*SMOOTH, *ON_THE_SCORE]},
        "truth": true_att(),
    },
    "subgroups": lambda: {
        "generate": subgroups,
        "analysis": ROLES | {"by": "group", "estimators": ["regression", "aipw"]},
        "truth": {"ATE[group=0]": 1, "ATE[group=1]": 2, "ATE[group=1] - ATE[group=0]": 1},
    },
    "proportion": lambda: {"generate": half_missing, "analysis": proportion, "truth": ndtr(-1)},
    "mixed_2000": lambda: {"generate": mixed_2000, "analysis": CURVED, "truth": 1},
    "risk_ratio": lambda: {
        "generate": mixed_binary,
        "analysis": MIXED | {"scale": "ratio"},
        "truth": true_risk_ratio(),
    },
    "survey": lambda: {
        "generate": survey,
        "analysis": ROLES
        | {"link": "probit", "families": SURVEY_FAMILIES, "estimators": [*SMOOTH, ON_THE_SCORE[0]]},
        "truth": true_survey_effect(),
    },
    "auxiliary": lambda: {
        "generate": auxiliary,
        "analysis": ROLES | {"link": "probit", "auxiliary": ["proxy"], "estimators": SMOOTH},
        "truth": -1,
    },
    "skewed_2000": lambda: {"generate": skewed_2000, "analysis": FLEXIBLE, "truth": 1},
    "poor_overlap": lambda: {"generate": poor_overlap, "analysis": ROLES, "truth": -1},
    "poor_overlap_steady": lambda: {
        "generate": poor_overlap,
        "analysis": ROLES | {"imputation": "auto", "estimators": ["tmle", "balancing"]},
        "truth": -1,
    },
}
