"""Risks: which level counts, intervals that stay possible, and estimates that do not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from tables import QUIET

import miate

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x"]}


def quietly(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miate.MiateWarning)
        return miate.estimate(data, **ROLES | {"m": 2} | QUIET | options)


def trial(control, treated, rows=500):
    """So many events in each arm, and a confounder that is balanced exactly."""
    y = np.concatenate([np.arange(rows) < control, np.arange(rows) < treated]) * 1
    return pd.DataFrame({"y": y, "a": np.repeat([0, 1], rows), "x": np.arange(2 * rows) % 2})


@pytest.fixture(scope="module")
def deaths():
    data = trial(100, 200)
    return data.assign(y=2 - data["y"])  # 1 = dead, 2 = alive


@pytest.mark.parametrize(
    ("spelling", "event", "ratio"),
    [
        ({1: 1, 2: 2}, 1, 2),
        ({1: 1, 2: 2}, "1", 2),
        ({1: 1, 2: 2}, 2, 0.75),
        ({1: "Dead", 2: "Living"}, "dead", 2),
        ({1: 0, 2: 1}, 0, 2),
        ({1: False, 2: True}, "no", 2),
    ],
)
def test_event_names_the_level_that_counts(deaths, spelling, event, ratio):
    data = deaths.assign(y=deaths["y"].map(spelling))
    result = miate.estimate(data, **ROLES, event=event, scale="ratio", m=2, **QUIET)
    np.testing.assert_allclose(result.summary()["estimate"], ratio, rtol=1e-6)
    assert f"on y = {spelling[1 if ratio == 2 else 2]}," in result.description


def test_an_event_that_is_a_guess_is_a_warning(deaths):
    with pytest.warns(miate.MiateWarning, match=r"2 is taken to be the event.*event=1"):
        miate.estimate(deaths, **ROLES, m=2, **QUIET)


def test_the_model_and_the_saved_file_keep_the_event(deaths, tmp_path):
    fit = miate.causal_model(deaths, **ROLES, event=1).fit(**QUIET)
    miate.pool(miate.analyze(fit, "ipw", m=2, progressbar=False)).save(tmp_path / "r.nc")
    fit = miate.load(tmp_path / "r.nc").fit
    for options, effect in [({}, 0.2), ({"confounders": []}, 0.2), ({"event": 2}, -0.2)]:
        result = miate.pool(miate.analyze(fit, "ipw", m=2, progressbar=False, **options))
        assert result.summary()["estimate"].item() == pytest.approx(effect)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": 3}, "event=3 is not a level of the outcome 'y', which has 1, 2"),
        ({"event": 1, "outcome": "z"}, "needs an outcome with two levels, and 'z' has 3"),
        ({"event": 1, "estimators": miate.Mean("y")}, "event= applies to causal estimators"),
    ],
)
def test_an_event_that_cannot_apply_is_refused(deaths, options, message):
    with pytest.raises(miate.MiateError, match=message):
        miate.estimate(deaths.assign(z=deaths.index % 3), **ROLES | options, **QUIET)


@pytest.fixture(scope="module")
def no_events():
    return quietly(trial(8, 0))


@pytest.mark.parametrize("method", ["wald", "quantile", "rubin"])
def test_few_events_get_the_exact_binomial_interval(no_events, method):
    table = no_events.confint(method, means=True).set_index(["term", "estimator"]).sort_index()
    for arm, events in [("control", 8), ("treated", 0)]:
        exact = stats.binomtest(events, 500).proportion_ci()
        found = table.loc[f"mean[{arm}]"].drop("matching")  # whose variance has its own noise
        np.testing.assert_allclose(found, [exact] * 3, atol=1e-5)
    assert table.loc[("mean[treated]", "matching"), "ci_high"] == pytest.approx(0.00735, abs=1e-5)


def test_few_events_are_counted_in_a_warning(no_events, tmp_path):
    (warning,) = no_events.warnings
    assert "8 of 500 control rows and 0 of 500 treated rows" in warning
    no_events.save(tmp_path / "r.nc")
    loaded = miate.load(tmp_path / "r.nc")
    pd.testing.assert_frame_equal(loaded.summary(means=True), no_events.summary(means=True))


def test_a_proportion_of_one_has_an_interval_below_it():
    fit = miate.causal_model(trial(8, 0), **ROLES).fit(**QUIET)
    influence = miate.analyze(
        fit, miate.Proportion("y", category=0), by="a", m=2, progressbar=False
    )
    with pytest.warns(miate.MiateWarning, match="Empty proportion"):
        result = miate.pool(influence)
    ends = result.confint().set_index("term").loc["P(y = 0)[a=1]", ["ci_low", "ci_high"]]
    assert tuple(ends) == pytest.approx(tuple(stats.binomtest(500, 500).proportion_ci()))


def test_each_subgroup_has_its_own_count_of_events():
    data = pd.concat([trial(50, 60, 200).assign(g="A"), trial(30, 0, 100).assign(g="B")])
    table = quietly(data, estimators="ipw", by="g").summary(means=True).set_index("term")
    high = stats.binomtest(0, 100).proportion_ci().high
    assert table.loc["mean[treated, g=B]", "ci_high"] == pytest.approx(high)
    common = table.loc["mean[treated, g=A]"]
    assert common["ci_high"] + common["ci_low"] == pytest.approx(2 * common["estimate"])


def one_huge_weight(outcome):
    rng = np.random.default_rng(4)
    x = rng.lognormal(0, 0.2, 3000)
    a = rng.binomial(1, expit(6 * (x - 1)))
    y = rng.binomial(1, 0.25, 3000) if outcome == "binary" else rng.uniform(1, 5, 3000)
    first = np.flatnonzero(a == 0)[0]
    x[first], y[first] = 9, y.max()
    return pd.DataFrame({"y": y, "a": a, "x": x})


@pytest.mark.parametrize(
    ("outcome", "scale"), [("binary", "difference"), ("binary", "ratio"), ("score", "difference")]
)
def test_an_impossible_estimate_is_marked_on_its_row(outcome, scale):
    result = quietly(one_huge_weight(outcome), estimators=["regression", "aipw"], scale=scale)
    assert result.summary()["note"].tolist() == ["", "impossible"]
    rows = {line.split()[0]: line for line in repr(result).splitlines() if " ATE " in line}
    assert rows["aipw"].endswith("impossible")
    assert "impossible" not in rows["regression"]
    assert result.warnings[0].startswith("Impossible estimate: aipw puts")
    assert np.abs(result.plot().get_xlim()).max() < 2
    if outcome == "binary":
        risks = result.confint(means=True).query("term != 'ATE'")[["ci_low", "ci_high"]]
        assert risks.stack().between(0, 1).all()
