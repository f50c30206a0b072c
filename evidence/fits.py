"""One repeat of each kind of study, through miate's public calls."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import designs
import dropout_trials
import false_alarms
import intervention_designs
import numpy as np
import pandas as pd
import pymc as pm
from peers import REGRESSIONS, M, real_sample, seeded
from real.populations import POPULATIONS

import miate

QUIET = {"progressbar": False}
ONE_CORE = QUIET | {"cores": 1}
DEFAULT_M = 100


def attempt(fit, name, number):
    """A repeat that raises leaves a row that says why, so that it is counted."""
    start = time.process_time()
    try:
        rows = fit(name, number)
    except Exception as error:
        rows = pd.DataFrame({"failure": [f"{type(error).__name__}: {error}"]})
    return rows.assign(method="miate", cpu_seconds=time.process_time() - start)


def rows_of(result):
    rubin = result.confint("rubin")
    return result.summary().assign(
        rubin_low=rubin.ci_low, rubin_high=rubin.ci_high, m=result.m, warned=bool(result.warnings)
    )


@dataclass(frozen=True)
class Design:
    draw: Callable
    #: One value, one for each term of an estimator, or a function that gives them.
    truth: object
    arguments: dict
    m: int = M


def design(draw, truth, m=M, **arguments):
    roles = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
    return Design(draw, truth, roles | arguments, m)


def scenario(letter, n=3000, m=DEFAULT_M, **arguments):
    """The paper's estimators, with the probit links that its data have."""
    paper = {"link": "probit", "estimators": ["regression", "ipw_ht", "aipw", "matching"]}
    return design(partial(miate.datasets.simulate, letter, n), -1, m, **paper | arguments)


TIMES = 1, 3, 5
SURVEY = {"estimators": ["regression", "ipw"]}
DESIGNS = {
    "paper_a": scenario("a"),
    "paper_b": scenario("b", m=M, missingness="MNAR"),
    "paper_d": scenario("d", m=M, missingness="MNAR"),
    "scenario_e": scenario("e", n=1500, m=3, estimators="regression"),
    "mixed": design(
        designs.mixed,
        1,
        confounders="z + binary + nominal + ordinal + x",
        outcome_formula="z + binary * x + I(x**2) + nominal + ordinal",
        estimators=["regression", "ipw", "aipw"],
    ),
    "selected": design(designs.selected_on_outcome, 1, weights="w", **SURVEY),
    "strata": design(
        designs.two_clusters_a_stratum, 1, weights="w", strata="stratum", cluster="psu", **SURVEY
    ),
    "cluster_trial": design(designs.cluster_trial, 1, cluster="practice", **SURVEY),
    "survival": design(
        designs.cohort,
        partial(designs.risk_differences, TIMES),
        outcome=miate.Survival("time", "status", TIMES, censoring_formula=["x1", "x2", "x3"]),
        confounders=["x1", "x2", "x3"],
    ),
    "three_arms": design(
        designs.three_arms,
        [1, 0.5],
        reference="none",
        estimators=["regression", "ipw", "aipw", "tmle", "balancing"],
    ),
    "dose": design(intervention_designs.dosed, [0.3, 1], treatment=miate.Dose("dose", [-1, 0, 1])),
    "mediation": design(
        intervention_designs.mediated, [0.4, 0.48, 0.88], estimators=[miate.Mediation("m")]
    ),
    "over_time": design(
        intervention_designs.followed,
        1.5 - 0.4 * 0.6 - 0.6 * 0.9,
        treatment=miate.OverTime({"a0": [], "a1": ["l1"], "a2": ["l2"]}),
        confounders=["x1"],
    ),
    "learners": design(
        intervention_designs.curved,
        1,
        confounders=["x1", "x2", "x3"],
        estimators=["aipw", miate.AIPW(learner="auto", name="learners")],
    ),
    "poor_overlap": design(
        designs.poor_overlap, -1, estimators=["regression", "ipw", "aipw", "tmle", "balancing"]
    ),
}


def simulated(name, number):
    own, rng = DESIGNS[name], seeded(name, number)
    rows = rows_of(
        miate.estimate(own.draw(rng), **own.arguments, m=own.m, random_seed=rng, **ONE_CORE)
    )
    truth = own.truth() if callable(own.truth) else own.truth
    return rows.assign(truth=np.resize(truth, len(rows)))


def roles_in(table):
    return {"outcome": "y", "treatment": "a", "confounders": list(table.columns[2:])}


def real_effect(name, number):
    holed = real_sample(name, number)[0]
    options = {"estimators": "regression", "outcome_model": "linear", "m": M}
    return rows_of(
        miate.estimate(holed, **roles_in(holed), **options, random_seed=number, **ONE_CORE)
    )


def regression(name, number):
    case = REGRESSIONS[name]
    options = {"family": case.family, "m": M, "random_seed": number}
    result = miate.regress(case.tables(number)[0], case.formula, **options, **ONE_CORE)
    return rows_of(result).drop(columns="estimator")


def trial(name, number):
    """One fit serves every rule."""
    rng, visits = seeded(name, number), dropout_trials.VISITS
    data = dropout_trials.trial(rng, 200, dropout_trials.EFFECTS[name])
    model = miate.causal_model(data, outcome=visits, treatment="arm", confounders=["x"])
    fit, rows = model.fit(random_seed=rng, **ONE_CORE), []
    for rule, truth in dropout_trials.truths(name).items():
        result = miate.pool(miate.analyze(fit, outcome=replace(visits, dropout=rule), **QUIET))
        rows.append(rows_of(result).tail(1).assign(estimator=rule, truth=truth))
    return pd.concat(rows)


def multilevel(data, **options):
    with pm.Model() as model:
        b, spread = pm.Normal("b", 0, 5, shape=3), pm.HalfNormal("spread", 3, shape=2)
        level = pm.Normal("level", b[0] + b[1] * data.a.to_numpy()[:: designs.SIZE], spread[0])
        expected = level[data.school.to_numpy()] + b[2] * data.x.to_numpy()
        pm.Normal("y", expected, spread[1], observed=data.y)
    return miate.JointModel.from_pymc(model, data, "school").fit(**options)


def own_model(name, number):
    rng = seeded(name, number)
    fit = multilevel(designs.schools(rng), random_seed=rng, **ONE_CORE)
    result = miate.pool(miate.analyze(fit, miate.GLM("y ~ a + x"), m=M, **QUIET))
    return rows_of(result).assign(truth=[0.75, 0.5, 1])


def on_complete_data(table, seed):
    fit = miate.causal_model(table, **roles_in(table)).fit(random_seed=seed, **ONE_CORE)
    model = "logistic" if table.y.nunique() == 2 else "linear"
    return miate.analyze(fit, ["regression", "ipw", "aipw"], outcome_model=model, m=1, **QUIET)


@cache
def population_effects(name):
    return miate.pool(on_complete_data(POPULATIONS[name].table, 0)).summary().estimate


def small_sample(name, number):
    """150 complete rows of each population in turn."""
    rng, source = seeded(name, number), list(POPULATIONS)[number % len(POPULATIONS)]
    table = POPULATIONS[source].table.sample(150, replace=True, random_state=rng, ignore_index=True)
    influence = on_complete_data(table, rng)
    result, plain = miate.pool(influence), miate.pool(influence, variance="paper").summary()
    rows = pd.concat([result.summary().assign(term="default"), plain.assign(term="uncorrected")])
    return rows.assign(truth=population_effects(source), m=1, warned=bool(result.warnings))


def checked(name, number):
    """Every check of a sound analysis, or for each fault in turn the check that should find it."""
    rng, faults = seeded(name, number), false_alarms.FAULTS
    fault = None if name == "sound" else list(faults)[number % len(faults)]
    data, arguments = false_alarms.analysis(rng, fault)
    result = miate.estimate(data, **arguments, random_seed=rng, **ONE_CORE)
    found = result.diagnose().summary()[["check", "ok"]]
    found = found[found.check == faults[fault]] if fault else found
    return found.assign(m=result.m, warned=bool(result.warnings))
