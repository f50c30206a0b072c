"""Show what a change to the code does to the results of varied, seeded calls.

    python evidence/seeded_calls.py record FOLDER [CALL ...]     before the change
    python evidence/seeded_calls.py compare FOLDER [CALL ...]    after it

A call's record has its numbers, and all that it prints, checks and reports.
"""

import difflib
import html
import json
import re
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import miate

QUIET = {"random_seed": 1, "progressbar": False}
ROUNDING = 1e-6


def cohort(n=500, gaps=("lab", "smoker")):
    rng = np.random.default_rng(n)
    age, smoker, site = rng.normal(50, 10, n), rng.random(n) < 0.4, rng.choice(list("nsw"), n)
    lab = rng.normal(0.3 * smoker + (age - 50) / 30)
    a = 1 * (rng.random(n) < expit(0.5 * lab + 0.4 * smoker - 0.3))
    y = a + lab + smoker + age / 20 + rng.normal(size=n)
    times = rng.exponential([6 * np.exp(0.5 * a - 0.4 * lab), np.full(n, 15), np.full(n, 12)])
    frame = pd.DataFrame({"age": age, "smoker": 1 * smoker, "site": site, "lab": lab, "a": a})
    frame = frame.assign(
        y=y,
        sick=np.where(y > 3.5, "ill", "well"),
        visits=rng.poisson(np.exp(y / 4)),
        cost=np.exp(y / 2),
        dose=np.array(["placebo", "low", "high"])[a * rng.integers(1, 3, n)],
        marker=lab + rng.normal(size=n),
        time=times.min(axis=0),
        cause=np.array([1, 2, 0])[times.argmin(axis=0)],
        dead=1 * (times.argmin(axis=0) == 0),
        weight=rng.uniform(1, 4, n),
        clinic=np.arange(n) % 40,
        zone=np.arange(n) % 4,
        adult=age > 40,
    )
    return frame.assign(**{name: frame[name].mask(rng.random(n) < 0.2) for name in gaps})


def effect(data=None, **options):
    roles = {"outcome": "y", "treatment": "a", "confounders": ["age", "smoker", "lab"]}
    return miate.estimate(cohort() if data is None else data, **roles | options, m=20, **QUIET)


def by_hand(estimators, **options):
    chain = ["smoker ~ age", "lab ~ age + smoker", "a ~ age + smoker + lab"]
    chain += ["y ~ a + age + smoker + lab"]
    fit = miate.JointModel(cohort(), list(map(miate.Conditional, chain))).fit(**QUIET)
    return miate.pool(miate.analyze(fit, estimators, m=20, progressbar=False, **options))


def mean_of_lab(frame):
    return frame["lab"].mean(), frame["lab"] - frame["lab"].mean()


def survival(status="dead", **options):
    return miate.Survival("time", status, **options)


ALL = ["regression", "ipw", "ipw_ht", "aipw", "matching", "tmle", "balancing"]
STEADY = ["regression", "aipw", "tmle", "balancing"]
DESIGN = {"weights": "weight", "strata": "zone", "cluster": "clinic"}
DESCRIPTIVE = [miate.Mean("lab"), miate.Proportion("smoker"), miate.Quantile("lab", 0.25)]
MATCHINGS = [miate.Matching(3, "propensity"), miate.Matching(2, "inverse_variance", False)]
OWN_FORMULAS = [miate.Regression("a * lab + age"), miate.IPW("age + I(lab**2)", name="curved")]
CALLS = {
    "default": effect,
    "complete": partial(effect, cohort(gaps=()), estimators=ALL),
    "flexible": partial(effect, imputation="flexible", estimators=ALL),
    "chain": partial(effect, imputation="causal", link="probit"),
    "att": partial(effect, estimand="ATT", estimators=ALL),
    "atc": partial(effect, estimand="ATC", estimators=MATCHINGS),
    "ato": partial(effect, estimand="ATO", estimators=ALL),
    "trimmed": partial(effect, trim=0.2, estimators=ALL),
    "risk_ratio": partial(effect, outcome="sick", event="ill", scale="ratio"),
    "odds_ratio": partial(effect, outcome="sick", scale="odds_ratio", estimators=STEADY),
    "counts": partial(effect, outcome="visits", scale="ratio"),
    "skewed_outcome": partial(effect, cohort(gaps=("cost", "lab")), outcome="cost"),
    "missing_treatment": partial(effect, cohort(gaps=("a", "lab")), imputation="flexible"),
    "subgroups": partial(effect, by="site"),
    "missing_subgroups": partial(effect, by="smoker", imputation="flexible", scale="difference"),
    "formulas": partial(effect, confounders="age + C(site) + smoker + lab + I(lab**2)"),
    "own_formulas": partial(effect, estimators=OWN_FORMULAS, outcome_formula="lab * smoker"),
    "auxiliary": partial(effect, auxiliary=["marker"], families={"lab": miate.StudentT()}),
    "mnar": partial(effect, cohort(800, ("lab",)), missingness="MNAR"),
    "three_arms": partial(effect, treatment="dose", reference="placebo"),
    "three_arms_att": partial(effect, treatment="dose", estimand="ATT", treated="high", by="adult"),
    "survey": partial(effect, **DESIGN, subset="adult"),
    "clusters": partial(effect, cluster="clinic", estimators=STEADY, by="smoker"),
    "small": partial(effect, cohort(60), outcome="dead", confounders=["age", "site", "lab"]),
    "risks": partial(effect, outcome=survival(at=[2, 4])),
    "competing": partial(effect, outcome=survival("cause"), scale="ratio", imputation="causal"),
    "rmst": partial(effect, outcome=survival(at=4, measure="rmst"), by="adult"),
    "hazard": partial(effect, outcome=survival(measure="hazard"), **DESIGN),
    "censoring": partial(
        effect,
        outcome=survival(at=3, censoring_formula="age"),
        treatment="dose",
        scale="odds_ratio",
    ),
    "mixed_estimators": partial(effect, estimators=["aipw", *DESCRIPTIVE, mean_of_lab]),
    "descriptive": partial(by_hand, [*DESCRIPTIVE, miate.GLM("y ~ a * lab")], by="site"),
    "by_hand": partial(by_hand, ALL, outcome="y", treatment="a", confounders=["age", "lab"]),
}


def record(call):
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", miate.MiateWarning)
        result, path = call(), Path(folder)
        result.report(path / "report.html")
        result.save(path / "result.nc")
        words = [result, result.fit.model, miate.load(path / "result.nc").diagnose()]
        page = re.sub(r"<style>.*?</style>", "", (path / "report.html").read_text(), flags=re.S)
    words.append(html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</(tr|p|h\d)>", "\n", page))))
    table = result.summary(means=True).set_index(["estimator", "term"]).select_dtypes("number")
    lines = "\n".join(map(str, words)).splitlines()
    return {
        "numbers": table.to_numpy().tolist(),
        "words": [*map(str, table.index), *(" ".join(line.split()) for line in lines)],
    }


def differences(old, new):
    before, after = np.array(old["numbers"]), np.array(new["numbers"])
    if before.shape != after.shape:
        yield f"The summary's shape went from {before.shape} to {after.shape}."
    elif not np.allclose(before, after, ROUNDING, 1e-12, equal_nan=True):
        gap = np.abs(after[:, 0] - before[:, 0]) / before[:, 1]
        yield f"The numbers differ. An estimate moved by {gap.max():.2g} standard errors."
    yield from list(difflib.unified_diff(old["words"], new["words"], n=0, lineterm=""))[2:]


if __name__ == "__main__":
    action, folder, *chosen = sys.argv[1:]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name in chosen or CALLS:
        kept = Path(folder, f"{name}.json")
        if action == "compare":
            found = list(differences(json.loads(kept.read_text()), record(CALLS[name])))
            print(f"{name}: {'changed' if found else 'the same'}", *found, sep="\n  ", flush=True)
        elif not kept.exists():
            kept.write_text(json.dumps(record(CALLS[name])))
