"""Three or more arms, and the steadier estimators, from the table to the result."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from tables import QUIET, ROLES, with_holes

import miate

EVERY = ["regression", "ipw", "aipw", "tmle", "balancing"]


def doses(n, columns=("x2",)):
    """The low dose adds 1 to the outcome, and the high one 3."""
    rng = np.random.default_rng(2)
    x1, x2 = rng.normal(size=(2, n))
    chances = softmax([0 * x1, 0.5 * x1 + 0.4 * x2, -0.6 * x2], axis=0)
    arm = (rng.random(n) > chances.cumsum(axis=0)[:2]).sum(axis=0)
    y = np.array([0, 1, 3])[arm] + x1 + 2 * x2 + rng.normal(size=n)
    frame = pd.DataFrame({"x1": x1, "x2": x2, "a": np.array(["placebo", "low", "high"])[arm]})
    return with_holes(frame.assign(y=y), rng, 0.25, columns)


@pytest.fixture(scope="module")
def result():
    return miate.estimate(doses(900), **ROLES, reference="placebo", estimators=EVERY, m=10, **QUIET)


def assert_true_effects(result):
    table = result.summary()
    truth = table.term.map({"ATE[high vs placebo]": 3, "ATE[low vs placebo]": 1})
    assert ((table.estimate - truth).abs() < 3.5 * table.se).all()


def test_each_arm_is_set_against_the_reference(result):
    assert_true_effects(result)
    assert "(high and low, each vs placebo)" in result.description


@pytest.mark.parametrize("imputation", ["causal", "flexible"])
def test_the_arm_and_the_outcome_may_be_missing_too(imputation):
    data = doses(700, ["x2", "a", "y"])
    found = miate.estimate(data, **ROLES, reference="placebo", imputation=imputation, m=10, **QUIET)
    assert found.summary().estimator.unique().tolist() == ["regression", "ipw", "aipw"]
    assert_true_effects(found)
    again = miate.pool(miate.analyze(found.fit, "aipw", reference="low", m=10, progressbar=False))
    pair = found.contrast(lambda t: t["aipw", "mean[high]"] - t["aipw", "mean[low]"]).summary()
    same = again.summary().set_index("term").loc["ATE[high vs low]"]
    assert pair.estimate[0] == pytest.approx(same.estimate)


def test_a_saved_result_can_be_asked_again(result, tmp_path):
    result.save(tmp_path / "arms.nc")
    loaded = miate.load(tmp_path / "arms.nc")
    pd.testing.assert_frame_equal(loaded.summary(means=True), result.summary(means=True))
    again = miate.pool(miate.analyze(loaded.fit, EVERY, m=10, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), result.summary())


def test_one_named_arm_can_be_the_population(result):
    influence = miate.analyze(result.fit, "aipw", estimand="ATT", treated="low", m=2)
    means = miate.pool(influence).summary(means=True).set_index("term").estimate
    assert means["mean[low]"] == pytest.approx(doses(900).query("a == 'low'").y.mean())


@pytest.mark.parametrize("departure", ["delta", "slope"])
def test_a_sensitivity_analysis_can_depart_in_one_arm(result, departure):
    grid = {departure: [1.0 if departure == "delta" else -1.0]}
    found = miate.sensitivity(result, "x2", **grid, arm="high", progressbar=False).summary()
    moved = found.query("estimator == 'regression'").set_index("term").estimate
    moved -= result.summary().query("estimator == 'regression'").set_index("term").estimate
    # Higher values of x2 explain more of that arm's outcome.
    assert moved["ATE[high vs placebo]"] < -3 * abs(moved["ATE[low vs placebo]"])


def test_a_guessed_reference_is_told():
    with pytest.warns(miate.MiateWarning, match="compared with 'placebo'.*reference='placebo'"):
        miate.causal_model(doses(100, []), **ROLES)


def test_of_two_arms_the_reference_is_the_control():
    data = doses(200, []).query("a != 'low'")
    found = miate.estimate(data, **ROLES, reference="high", estimators="ipw", **QUIET)
    assert "(placebo vs high)" in found.description
    with pytest.raises(miate.MiateError, match="both name 'high'"):
        miate.causal_model(data, **ROLES, reference="high", treated="high")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.a, {"treated": "low"}, 'can only name the population of estimand="ATT"'),
        (lambda d: d.a, {"reference": "plasebo"}, "Did you mean 'placebo'"),
        (lambda d: d.a.mask(d.index == 3, "lwo"), {}, "'lwo' in 1.*at least two rows"),
        (lambda d: d.x1, {}, "has 200 levels, and the limit is 12 arms"),
    ],
)
def test_an_unclear_treatment_is_refused(change, options, message):
    with pytest.raises(miate.MiateError, match=message):
        miate.estimate(doses(200).assign(a=change), **ROLES, **{"reference": "placebo"} | options)
