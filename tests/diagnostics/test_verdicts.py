"""Each check fires on data built to fail it, and is quiet on scenario (a)."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import QUIET, ROLES, with_holes

import miate
from miate import diagnostics
from miate.result import Result
from miate.support.wrapper import unwrap, wrap


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miate.MiateWarning)
        return function(*args, **options)


def analysed(fit, estimators, m=20, **options):
    influence = miate.analyze(fit, estimators, m=m, progressbar=False, **options)
    return quietly(miate.pool, influence)


@pytest.fixture(scope="module")
def flawed():
    """The arms barely overlap, x2 is skewed, and y is curved in x1."""
    rng, n = np.random.default_rng(1), 800
    x1, x2 = rng.normal(size=n), rng.exponential(size=n) - 1
    a = rng.random(n) < expit(3 * x1)
    y = a + x1**2 + x2 + rng.normal(size=n)
    data = with_holes(pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2}), rng, 0.1, ["x2"])
    return miate.causal_model(data, **ROLES, imputation="causal").fit(**QUIET)


@pytest.fixture(scope="module")
def extrapolated():
    """y is seen only where x is low, and is noisiest at the edge of what is seen."""
    rng, n = np.random.default_rng(1), 2000
    x = rng.normal(size=n)
    y = 5 * x + rng.normal(size=n) * np.where((x > -0.9) & (x < -0.7), 3, 0.3)
    data = pd.DataFrame({"x": x, "y": np.where(x < -0.7, y, np.nan)})
    with pytest.warns(miate.MiateWarning, match="imputed by extrapolation"):
        model = miate.JointModel(data, [miate.Conditional("y ~ x", miate.Normal())])
    return analysed(model.fit(**QUIET), miate.Mean("y"))


def test_scenario_a_passes_every_check(scenario_a):
    diagnosis = scenario_a.diagnose()
    assert diagnosis.ok
    assert list(diagnosis.skipped) == ["identification"]
    assert len(diagnosis.summary()) == 8
    assert all(check.table.get("ok", np.True_).all() for check in diagnosis.values())
    with pytest.raises(KeyError, match="Did you mean 'balance'"):
        diagnosis["balanse"]


def test_congeniality_covariances_are_the_papers(scenario_a):
    # The paper's Table 1 is over 5,000 data sets. One data set's estimate has a standard deviation
    # that is a few percent of the variance, and more under IPW's heavy tails.
    table = diagnostics.congeniality(scenario_a).table
    error = np.abs(1e4 * table["covariance"] - [0, -9, 0, -4])
    assert (error < np.array([0.1, 0.15, 0.1, 0.1]) * [24, 62, 25, 30]).all()
    assert (table["covariance"][[1, 3]] < table["covariance"][[0, 2]].min()).all()


def test_missing_information_of_a_mean_is_the_share_missing():
    rng = np.random.default_rng(1)
    data = with_holes(pd.DataFrame({"y": rng.normal(size=2000)}), rng, 0.4, ["y"])
    fit = miate.JointModel(data, [miate.Conditional("y ~ 1", miate.Normal())]).fit(**QUIET)
    table = diagnostics.variance(analysed(fit, miate.Mean("y"))).table
    # Its parts are means over 800 cells x 60 tables, each with a relative error of 0.7%.
    assert table["missing_information"][0] == pytest.approx(data["y"].isna().mean(), rel=0.03)


def test_patterns_are_counted(scenario_a):
    table = diagnostics.missingness(scenario_a.fit.model).table.set_index("missing")
    assert table["rows"]["x2"] == miate.datasets.simulate("a", 3000, 1)["x2"].isna().sum()
    assert table["rows"].sum() == 3000


def test_a_column_missing_in_one_arm_fails():
    data = miate.datasets.simulate("a", 300, 1, complete=True)
    data["x2"] = data["x2"].mask((data["a"] == 1) & (data.index % 10 > 0))
    check = diagnostics.missingness(miate.causal_model(data, **ROLES))
    assert not check.ok
    assert "missing among the treated" in check.verdict


def test_short_chains_fail(flawed):
    check = diagnostics.convergence(quietly(flawed.model.fit, draws=10, tune=30, **QUIET))
    assert not check.ok
    assert "tune=1000" in check.advice


def test_predictive_check_names_the_misfit_and_spares_the_right_model(flawed):
    check = diagnostics.predictive(flawed)
    assert "'x2' is skewed" in check.verdict
    assert "'y' depends on x1 squared" in check.verdict
    assert check.table.query("model == 'a'")["ok"].all()


def test_poor_overlap_fails_unless_the_estimand_avoids_it(flawed):
    check = diagnostics.overlap(analysed(flawed, ["regression"], m=2))
    assert not check.ok
    assert "trim=0.05" in check.advice
    assert diagnostics.overlap(analysed(flawed, ["ipw"], m=2, estimand="ATO")).ok


def test_a_confounder_left_out_of_the_weights_is_unbalanced(scenario_a):
    result = analysed(scenario_a.fit, [miate.IPW("x1")], m=3)
    check = diagnostics.balance(result, m=3)
    assert "'x2'" in check.verdict
    table = check.table.set_index("term")
    assert list(table["ok"]) == [True, False]

    import statsmodels.formula.api as smf

    before, after, sizes = [], [], []
    for data in scenario_a.fit.completed(3):
        e = smf.probit("a ~ x1", data).fit(disp=0).predict()
        control, treated = (g for _, g in data.assign(w=1 / abs(1 - data.a - e)).groupby("a"))
        unit = np.sqrt((control.x2.var() + treated.x2.var()) / 2)
        means = [np.average(arm.x2, weights=arm.w) for arm in (control, treated)]
        before.append((treated.x2.mean() - control.x2.mean()) / unit)
        after.append((means[1] - means[0]) / unit)
        sizes.append([arm.w.sum() ** 2 / (arm.w**2).sum() for arm in (control, treated)])
    found = table.loc["x2", ["before", "after"]].to_numpy(float)
    np.testing.assert_allclose(found, [np.mean(before), np.mean(after)], rtol=1e-5)
    effective = diagnostics.overlap(result, m=3).table["effective_rows"]
    np.testing.assert_allclose(effective, np.mean(sizes, axis=0), rtol=1e-5)


def test_too_few_tables_fail(scenario_a):
    check = diagnostics.variance(analysed(scenario_a.fit, ["regression"], m=1))
    assert not check.ok
    enough = int(check.advice.partition("m=")[2].partition(".")[0])
    assert diagnostics.variance(analysed(scenario_a.fit, ["regression"], m=enough)).ok


def test_tables_that_vary_too_much_fail(scenario_a):
    parts = unwrap(scenario_a).martingale
    wild = replace(parts, by_table=parts.estimate + 4 * (parts.by_table - parts.estimate))
    assert (
        "times as much"
        in diagnostics.variance(wrap(Result, replace(unwrap(scenario_a), martingale=wild))).verdict
    )


def test_extrapolation_fails_five_checks_and_skips_the_causal_ones(extrapolated):
    diagnosis = extrapolated.diagnose()
    assert "% missing" in diagnosis["missingness"].verdict
    assert "far from the observed" in diagnosis["imputations"].verdict
    assert "of the information is missing" in diagnosis["variance"].verdict
    assert "short of the martingale" in diagnosis["congeniality"].verdict
    assert [name for name in diagnosis if diagnosis[name].ok] == ["convergence"]
    assert all(check.advice for check in diagnosis.values() if not check.ok)
    assert {"overlap", "balance"} < diagnosis.skipped.keys()
    with pytest.raises(miate.MiateError, match="No causal estimator"):
        diagnostics.balance(extrapolated)


def test_a_result_without_its_question_skips_the_arms(scenario_a):
    assert "balance" in wrap(Result, replace(unwrap(scenario_a), plan=None)).diagnose().skipped


def test_wrong_arguments_are_named(scenario_a):
    with pytest.raises(miate.MiateError, match="needs a Result, not a Fit"):
        diagnostics.overlap(scenario_a.fit)
    with pytest.raises(miate.MiateError, match="needs a Fit or a Result"):
        diagnostics.predictive(scenario_a.fit.model)
    with pytest.raises(miate.MiateError, match="m=0"):
        diagnostics.balance(scenario_a, m=0)
    with pytest.raises(miate.MiateError, match="column='x1'"):
        diagnostics.imputations(scenario_a).plot(column="x1")
