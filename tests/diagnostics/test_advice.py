"""A failed check's advice is run as it is written, and has to clear the check."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import QUIET, ROLES, with_holes

import miate
from miate import diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")
SHORT = QUIET | {"draws": 40, "tune": 40, "chains": 1}


def table(strength=0.5, curve=0.0, missing=0.1, n=600):
    rng = np.random.default_rng(1)
    x1, x2 = rng.normal(size=n), rng.exponential(size=n) - 1
    a = rng.random(n) < expit(strength * x1)
    y = 3 * a + curve * x1**2 + x2 + rng.normal(size=n)
    return with_holes(pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2}), rng, missing, ["x2"])


def estimated(data, **options):
    return miate.estimate(data, **ROLES | {"imputation": "causal", "m": 5} | options, **SHORT)


def advised(check):
    assert not check.ok
    arguments = re.search(r"Run the analysis again with (.*?)\.( [A-Z]|$)", check.advice)[1]
    return eval(f"dict({arguments})", {"miate": miate})


def analysed(fit, **options):
    return miate.pool(miate.analyze(fit, m=2, progressbar=False, **options))


@pytest.fixture(scope="module")
def apart():
    return estimated(
        table(strength=2.5, curve=1, missing=0), estimators="regression", estimand="ATT"
    )


@pytest.mark.parametrize(
    "asked",
    [
        {"estimators": ["ipw", "aipw"]},
        {"estimators": miate.Matching(bias_correction=False), "estimand": "ATT"},
        {"estimators": ["ipw", "matching"], "trim": 0.001},
    ],
)
def test_advice_on_overlap_and_balance(apart, asked):
    check = diagnostics.overlap(analysed(apart.fit, **asked))
    assert "'x1'" in check.verdict
    again = analysed(apart.fit, **asked | advised(check))
    assert diagnostics.overlap(again).ok
    assert diagnostics.balance(again).ok


def test_the_question_is_kept_where_other_weights_will_do():
    result = estimated(table(strength=1, missing=0), estimators=[miate.IPW("x2")])
    check = diagnostics.balance(result)
    assert advised(check) == {"estimators": ["ipw"]}


def test_a_term_that_moves_the_estimate_is_advised(apart):
    data = table(strength=2.5, curve=1, missing=0)
    change = advised(diagnostics.predictive(apart))
    assert change == {"outcome_formula": "x1 + x2 + I(x1 ** 2)"}
    again = estimated(data, estimators="regression", estimand="ATT", **change)
    assert diagnostics.predictive(again).ok


def test_a_lacking_term_is_found_in_own_formulas_contrasts_and_hand_built_models(apart):
    def moved(result):
        check = diagnostics.predictive(result, m=2)
        assert not check.ok
        return re.search(r"'y' depends on x1 squared.*?; that (.*?)\.( |$)", check.verdict)[1]

    own = analysed(apart.fit, estimators=miate.Regression("x1 + x2"), estimand="ATT")
    assert moved(own) == moved(apart)
    assert "I(x1**2) to the formula of regression too" in diagnostics.predictive(own, m=2).advice
    assert moved(apart.contrast(lambda t: 2 * t["regression"])) == "may move an estimate"

    data = table(strength=2.5, curve=1, missing=0)
    fit = miate.JointModel(data, [miate.Conditional("y ~ x1 + x2", by="a")]).fit(**SHORT)
    assert moved(analysed(fit, estimators="regression", estimand="ATT", **ROLES)) == moved(apart)
    right = analysed(fit, estimators=miate.Regression("x1 + x2 + I(x1**2)"), **ROLES)
    assert diagnostics.predictive(right, m=2).ok


def test_a_misfit_is_an_alarm_only_where_it_can_move_the_estimate():
    little = estimated(table(missing=0.01), estimators="regression")
    assert "'x2' is skewed" in diagnostics.predictive(little.fit, m=3).verdict
    assert diagnostics.predictive(little, m=3).ok
    much = estimated(table(missing=0.4), estimators="regression")
    change = advised(diagnostics.predictive(much))
    assert diagnostics.predictive(
        estimated(table(missing=0.4), estimators="regression", **change)
    ).ok


def test_a_sensitivity_analysis_settles_what_no_argument_can():
    result = estimated(table(missing=0.75, n=300), estimators="regression")
    call = re.search(r"run (miate.sensitivity\(.*?)\), and", diagnostics.missingness(result).advice)
    holds = eval(f"{call[1]}, progressbar=False)", {"miate": miate, "result": result})
    assert result.diagnose(sensitivity=holds)["missingness"].ok
    tips = miate.sensitivity(result, "x2", delta=[-20, 20], arm="treated", progressbar=False)
    check = result.diagnose(sensitivity=[holds, tips])["missingness"]
    assert not check.ok
    assert "first includes no effect" in check.verdict


def test_a_sensitivity_analysis_that_could_not_tip_settles_nothing():
    rng = np.random.default_rng(2)
    data = table(missing=0, n=400)
    data["y"] = data["y"].mask(rng.random(400) < np.where(data["a"], 0.8, 0.5))
    result = estimated(data, estimators="regression")
    assert "delta=[-1, 1], arm='treated')" in diagnostics.missingness(result).advice

    def checked(delta, arm):
        varied = miate.sensitivity(result, "y", delta=[-delta, delta], arm=arm, progressbar=False)
        assert not varied.tipping_point()["tips"].any()
        return result.diagnose(sensitivity=varied)["missingness"]

    assert not checked(0.01, "treated").ok
    assert not checked(1, None).ok  # It moves both arms, which mostly cancels out.
    assert not checked(1, "control").ok
    assert (passed := checked(1, "treated")).ok
    assert "With 'y' varied in the treated arm: No conclusion changes" in passed.verdict


def test_a_hand_built_model_is_told_its_term_and_its_distribution():
    rng, n = np.random.default_rng(1), 600
    x = rng.normal(size=n)
    y = np.exp(0.3 * x**2 + rng.normal(0, 0.5, n))
    data = with_holes(pd.DataFrame({"x": x, "y": y}), rng, 0.2, ["y"])

    def checked(*conditional):
        model = miate.JointModel(data, [miate.Conditional(*conditional)])
        return diagnostics.predictive(model.fit(**SHORT), m=3)

    advice = checked("y ~ x", miate.Normal()).advice
    assert "add I(x**2) to its formula and give it the distribution miate.LogNormal()" in advice
    assert checked("y ~ x + I(x**2)", miate.LogNormal()).ok
