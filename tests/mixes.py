"""Mixes of an analysis, its arguments, what is missing and the columns' types, as real calls."""

from dataclasses import dataclass, replace
from unittest.mock import Mock, patch

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit

import miate

# By family, the type of its response.
FAMILIES = {
    "gaussian": "float",
    "gamma": "skewed",
    "binomial": "bool",
    "poisson": "integer",
    "negative_binomial": "integer",
    "ordinal": "ordered",
    "multinomial": "text",
}
REGRESSIONS = (*FAMILIES, "Cox", "conditional logistic")
ESTIMATORS = {
    **{name: name for name in ("regression", "ipw", "ipw_ht", "aipw", "tmle")},
    **{name: name for name in ("balancing", "matching")},
    "learners": miate.AIPW(learner="auto", folds=2),
    "Mediation": miate.Mediation("between"),
}
TRIALS = ("Visits", "long Visits", "binary Visits")
EFFECTS = (*ESTIMATORS, "Dose", "OverTime", *TRIALS)
STAGED = ("impute, then describe", "impute, then GLM", "impute, then aipw", "PyMC model")
ANALYSES = (*REGRESSIONS, *EFFECTS, *STAGED)

# Each feature's arguments. Those with none change the table, or a role.
DESIGN = {
    "weights": {"weights": "weight"},
    "strata": {"strata": "region"},
    "cluster": {"cluster": "school"},
    "subset": {"subset": "adult"},
    "frequency": {"frequency": "people"},
    "by": {"by": "sex"},
}
IMPUTING = {
    "derived": {"derived": {"made": "size / 2 + other"}},
    "auxiliary": {"auxiliary": ["proxy"]},
    "MNAR": {"missingness": {"x": "MNAR"}},
    "flexible": {"imputation": "flexible"},
    "causal": {"imputation": "causal"},
}
QUESTION = {
    "three arms": {},
    "Survival": {},
    "scale": {"scale": "ratio"},
    "estimand": {"estimand": "ATT"},
    "trim": {"trim": 0.3},
}
GAPS = {f"missing {role}": {} for role in ("covariate", "outcome", "treatment", "subgroup")}
FEATURES = DESIGN | IMPUTING | QUESTION | GAPS

NUMBERS = ("float", "skewed", "integer", "Float64", "Int64")
TWO_LEVELS = ("bool", "0/1", "no/yes", "boolean")
TYPES = (*NUMBERS, *TWO_LEVELS, "text", "string", "ordered")
ROWS, HIDDEN = 360, 0.15


def can_be_asked(analysis, feature):
    """Whether the analysis's call has a place for the feature."""
    if analysis == "PyMC model":
        return feature in ("cluster", "by", "scale", "estimand", "trim", "missing covariate")
    if feature == "three arms":
        return analysis not in ("Dose", *REGRESSIONS, *STAGED[:2])
    if feature == "Survival" and analysis in TRIALS:
        return False
    return feature not in QUESTION or analysis in (*EFFECTS, "impute, then aipw")


@dataclass(frozen=True)
class Mix:
    analysis: str
    features: frozenset = frozenset()
    #: The types of the covariate that may be hidden, a complete one, the treatment and the outcome.
    x: str = "float"
    v: str = "float"
    a: str = "0/1"
    y: str = "float"
    seed: int = 0

    def __contains__(self, feature):
        return feature in self.features

    def __str__(self):
        types = f"x {self.x}, v {self.v}, a {self.a}, y {self.y}"
        return f"{self.seed}: {'; '.join([self.analysis, *sorted(self.features), types])}"

    def without(self, feature):
        return replace(self, features=self.features - {feature})


def draw(seed):
    """Successive seeds take the analyses in turn, and all else is random."""
    rng, analysis = np.random.default_rng(seed), ANALYSES[seed % len(ANALYSES)]
    chances = dict.fromkeys(FEATURES, 0.2) | dict.fromkeys(QUESTION, 0.15)
    chances |= {"missing covariate": 0.6, "missing outcome": 0.35, "MNAR": 0.1}
    features = {f for f, p in chances.items() if rng.random() < p and can_be_asked(analysis, f)}
    features -= {"causal"} if "flexible" in features else set()
    features -= set() if "by" in features else {"missing subgroup"}
    features |= {"missing covariate"} if "MNAR" in features else set()
    x, v, a, y = (
        str(rng.choice(types)) for types in (TYPES, TYPES, TWO_LEVELS, (*NUMBERS, *TWO_LEVELS))
    )
    return Mix(analysis, frozenset(features), x, v, a, y, seed)


def typed(kind, z):
    """A column of that type which rises with the standard scores `z`, and its effect on others."""
    if kind in TWO_LEVELS:
        yes = z > 0.1
        column = np.where(yes, "yes", "no") if kind == "no/yes" else yes
        return pd.Series(column).astype({"0/1": int, "no/yes": object}.get(kind, kind)), yes - 0.5
    if kind in NUMBERS:
        count = np.floor(np.exp(0.8 + 0.6 * z))
        values = {"skewed": np.exp(0.6 * z), "integer": count, "Int64": count}.get(kind, 10 + 2 * z)
        dtype = {"skewed": float, "integer": int}.get(kind, kind)
        return pd.Series(values).astype(dtype), (values - values.mean()) / values.std()
    codes = np.digitize(z, [-0.4, 0.5])
    column = pd.Series(pd.Categorical.from_codes(codes, ["low", "mid", "top"], ordered=True))
    return column.astype({"text": object, "ordered": column.dtype}.get(kind, kind)), codes - 1.0


def complete_table(mix):
    rng, n, name = np.random.default_rng([mix.seed, 1]), ROWS, mix.analysis
    row, data = np.arange(n), pd.DataFrame()

    def following(*causes):
        z = sum(causes) + rng.normal(size=n)
        return (z - z.mean()) / z.std()

    # Rows come in fours, which are the matched sets, and no part of the design splits those.
    data["set"], data["school"], data["region"] = row // 4, row // 8, row // 72
    data["weight"] = rng.uniform(1, 3, n // 4).repeat(4)
    data["adult"], data["people"] = row // 4 % 10 > 0, rng.integers(1, 3, n)
    data["sex"] = np.where(row // 4 % 2, "f", "m")
    data["v"], v = typed(mix.v, following())
    data["x"], x = typed("float" if name == "PyMC model" else mix.x, following(0.3 * v))
    data["proxy"] = following(x)
    data["size"], data["other"] = following(), following()
    before = 0.3 * x + 0.2 * v + 0.2 * ("derived" in mix) * (data["size"] / 2 + data["other"])
    arms = "float" if name == "Dose" else "text" if "three arms" in mix else mix.a
    data["a"], a = typed(arms, following(before))
    data["between"] = following(0.5 * a, before)
    data["a2"], a2 = typed(mix.a, following(0.3 * data["between"], 0.3 * a))
    causes = before + 0.4 * a + 0.3 * data["between"] * (name in ("Mediation", "OverTime"))
    causes += 0.3 * a2 * (name == "OverTime")

    kind = FAMILIES.get(name, "float" if name in TRIALS else mix.y)
    kind = mix.a if kind == "bool" or name == "binary Visits" else kind
    data["y"], _ = typed(kind, last := following(causes))
    data["y1"], _ = typed(kind, following(last))
    if name == "conditional logistic":
        is_case = pd.Series(last).groupby(data["set"]).rank() == 4
        data["y"], _ = typed(mix.a, is_case.to_numpy(float))
    event, end = rng.exponential(np.exp(-causes)), rng.uniform(0.5, 4, n)
    data["time"], data["died"] = np.minimum(event, end), 1 * (event < end)
    data["chance"] = 2 * HIDDEN * expit(v)
    return data


def with_gaps(mix, complete):
    """At random, given the complete covariate."""
    rng, data = np.random.default_rng([mix.seed, 2]), complete.copy()
    is_timed = mix.analysis == "Cox" or "Survival" in mix
    hidden = {
        "missing covariate": ["x", *["size"] * ("derived" in mix)]
        + ["between"] * (mix.analysis in ("Mediation", "OverTime")),
        "missing outcome": ["time" if is_timed else "y"],
        "missing treatment": ["a", *["a2"] * (mix.analysis == "OverTime")],
        "missing subgroup": ["sex"],
    }
    for name in (name for feature, own in hidden.items() if feature in mix for name in own):
        data[name] = data[name].mask(rng.random(len(data)) < data["chance"])
    return data


def run(mix, data, m=8):
    """The `Result` of the calls that a user would make."""
    given = {k: v for feature in sorted(mix.features) for k, v in FEATURES[feature].items()}
    name, quiet = mix.analysis, {"random_seed": mix.seed, "progressbar": False, "cores": 1}
    covariates = ["x", "v", *["made"] * ("derived" in mix)]
    terms = " + ".join(["a", *covariates])
    if name in REGRESSIONS:
        formula = {
            "Cox": f"Surv(time, died) ~ {terms}",
            "conditional logistic": f"y ~ {terms} + strata(set)",
        }.get(name, f"y ~ {terms}")
        family = name if name in FAMILIES else None
        return miate.regress(data, formula, family=family, m=m, **given, **quiet)

    roles = {"outcome": "y", "treatment": "a", "confounders": covariates}
    if "Survival" in mix:
        roles["outcome"] = miate.Survival("time", "died", at=0.7)
    if "three arms" in mix and "estimand" in mix and name != "OverTime":
        roles["treated"] = "top"
    if name in STAGED:
        return _in_stages(mix, data, roles, given, quiet, m)
    if name in ESTIMATORS:
        roles["estimators"] = [ESTIMATORS[name]]
    elif name == "Dose":
        roles["treatment"] = miate.Dose("a", at=[9, 11])
    elif name == "OverTime":
        roles["treatment"] = miate.OverTime({"a": [], "a2": ["between"]}, _regimes(mix))
    elif name == "long Visits":
        visits = [data.assign(week=1, y=data["y1"]), data.assign(week=2)]
        data = pd.concat(visits).drop(columns="y1").reset_index(names="id")
        roles["outcome"] = miate.Visits("y", visit="week", person="id")
    else:
        roles["outcome"] = miate.Visits(["y1", "y"], dropout="J2R" if name == "Visits" else "MAR")
    return miate.estimate(data, **roles, m=m, **given, **quiet)


def planned(mix, data):
    """The `Plan` of those calls, which stop short of sampling. Any refusal comes before that."""

    class Stopped(Exception):
        pass

    def stop(fit, plan, *_):
        raise Stopped(plan)

    def unsampled(model, *_):
        return Mock(model=model)

    with (
        patch.multiple("miate.api", fit_model=unsampled, measure=stop),
        patch("miate.models.fit_model", unsampled),
        pytest.raises(Stopped) as stopped,
    ):
        run(mix, data)
    return stopped.value.args[0]


def _regimes(mix):
    return {"never": ["no", "no"], "always": ["yes", "yes"]} if mix.a == "no/yes" else None


def _in_stages(mix, data, roles, given, quiet, m):
    later = {k: given.pop(k) for k in ("by", "scale", "estimand", "trim") if k in given}
    if mix.analysis == "PyMC model":
        fit = miate.JointModel.from_pymc(_pymc_model(data), data, **given).fit(**quiet)
    else:
        outcome = ["time", "died"] if "Survival" in mix else ["y"]
        columns = [*roles["confounders"], "a", *outcome, *["sex"] * ("by" in mix)]
        fit = miate.impute(data, columns, **given, **quiet)
    if mix.analysis == "impute, then describe":
        own = [miate.Mean("y"), miate.Proportion("a")]
        estimators = [*own, miate.Quantile("x") if mix.x == "float" else miate.Mean("other")]
    elif mix.analysis == "impute, then GLM":
        estimators = miate.GLM(f"y ~ a + {' + '.join(roles['confounders'])}")
    else:
        estimators, later = "aipw", later | roles
    return miate.pool(miate.analyze(fit, estimators, m=m, progressbar=False, **later))


def _pymc_model(data):
    """The incomplete covariate, given the other columns of the analysis."""
    others = pd.get_dummies(data[["v", "a", "y"]], drop_first=True).to_numpy(float)
    others = (others - others.mean(axis=0)) / others.std(axis=0)
    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, 2, shape=others.shape[1])
        mean = pm.Normal("level", 10, 5) + others @ slopes
        pm.Normal("x", mean, pm.HalfNormal("spread", 3), observed=data["x"])
    return model
