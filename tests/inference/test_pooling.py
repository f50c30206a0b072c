import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from tables import QUIET, ROLES, scenario_model

import miate
from miate.inference.bootstrap import WEIGHTS
from miate.result import Influence
from miate.support.wrapper import unwrap, wrap

M = 8


@pytest.fixture(scope="module")
def fit():
    return scenario_model("e", 1000).fit(**QUIET)


@pytest.fixture(scope="module")
def influence(fit):
    return miate.analyze(fit, ["regression", "aipw", miate.Mean("y")], m=M, progressbar=False)


@pytest.fixture(scope="module")
def result(influence):
    return miate.pool(influence)


def test_with_nothing_missing_the_result_is_the_full_sample_one():
    frame = miate.datasets.simulate("a", n=300, random_seed=1, complete=True)
    result = miate.estimate(frame, **ROLES, estimators="regression", m=3, **QUIET)
    fits = [smf.ols("y ~ x1 + x2", frame[frame.a == arm]).fit(cov_type="HC0") for arm in (0, 1)]
    row = result.summary().iloc[0]
    assert row.estimate == pytest.approx((fits[1].predict(frame) - fits[0].predict(frame)).mean())
    assert row.se == pytest.approx(row.rubin_se)
    assert 100 < row.df < 300
    pd.testing.assert_frame_equal(result.confint("rubin"), result.confint())
    assert row.mc_se == pytest.approx(0, abs=1e-12)
    assert "300 rows, all complete" in repr(result)


def test_rubins_rule_from_the_completed_tables(fit, result):
    means = np.array([(t.y.mean(), t.y.var() / len(t)) for t in fit.completed(M)])
    added = (1 + 1 / M) * means[:, 0].var(ddof=1)
    total = means[:, 1].mean() + added
    freedom = 1 / ((added / total) ** 2 / (M - 1) + 1 / result.summary().df.iloc[-1])
    expected = stats.t.interval(0.95, freedom, means[:, 0].mean(), total**0.5)
    # The correction for leverage is the n - 1 of the usual variance, to within 1 / n².
    assert result.summary().rubin_se.iloc[-1] == pytest.approx(total**0.5, rel=2e-6)
    assert tuple(result.confint("rubin").iloc[-1, 2:]) == pytest.approx(expected)


def test_the_variance_of_a_mean_has_its_closed_form():
    rng = np.random.default_rng(1)
    n, seen, m = 2000, 500, 2
    frame = pd.DataFrame({"y": np.where(np.arange(n) < seen, rng.normal(3, 2, n), np.nan)})
    fit = miate.JointModel(frame, [miate.Conditional("y ~ 1")]).fit(**QUIET)
    parts = unwrap(
        miate.pool(miate.analyze(fit, miate.Mean("y"), m=m, progressbar=False))
    ).martingale
    variance, unseen = frame.y.var(), n - seen
    # The fitted variance comes from the draws, and the covariances from 30 tables of 1,500 cells.
    noise = 4 * np.hypot(np.sqrt(2 / seen / fit.convergence.ess), 2 * np.sqrt(2 / (30 * unseen)))
    assert parts.data.item() == pytest.approx(variance / seen, rel=noise)
    assert parts.imputation.item() == pytest.approx(variance * unseen / n**2 / m, rel=noise)
    assert parts.parameter.item() == pytest.approx(
        (unseen / n) ** 2 * variance / seen / m, rel=noise
    )


def test_the_papers_formula_leaves_out_the_parameter_part(influence, result):
    parts, paper = unwrap(result).martingale, miate.pool(influence, variance="paper").summary()
    primary = [term.primary for term in unwrap(influence).values.terms]
    np.testing.assert_allclose(paper.se**2, np.diag(parts.data + parts.imputation)[primary])
    assert (result.summary().se ** 2 - paper.se**2 > np.diag(parts.parameter)[primary]).all()


@pytest.mark.parametrize("weights", WEIGHTS)
def test_the_bootstrap_has_the_closed_form_covariance(influence, weights):
    result = miate.pool(influence, bootstrap_weights=weights, replicates=3000)
    draws, covariance = result.bootstrap(), result.covariance().to_numpy()
    se = np.sqrt(np.diag(covariance))
    assert np.abs(draws.mean() / se).max() < 4 / np.sqrt(3000)
    assert np.abs((draws.cov() - covariance) / np.outer(se, se)).max(axis=None) < 4 * np.sqrt(
        2 / 3000
    )
    # A 2.5% quantile of normal draws has this error, in standard deviations.
    error = np.sqrt(0.025 * 0.975 / 3000) / stats.norm.pdf(1.96)
    gap = result.confint("quantile").iloc[:, 2:] - result.confint().iloc[:, 2:]
    assert np.abs(gap.div(se, axis=0)).max(axis=None) < 4 * error


def test_a_simultaneous_band_lies_between_pointwise_and_bonferroni(result):
    band, summary = result.confint("simultaneous"), result.summary()
    critical = (band.ci_high - summary.estimate) / summary.se
    tail = stats.t.sf(critical, summary.df)
    assert np.ptp(tail) < 1e-9
    assert 0.025 / 3 < tail[0] < 0.025


def test_intervals_and_p_values_use_welchs_degrees_of_freedom():
    y = np.random.default_rng(1).lognormal(size=40) - 1
    fit = miate.JointModel(pd.DataFrame({"y": y}), [miate.Conditional("y ~ 1")]).fit(**QUIET)
    influence = miate.analyze(fit, miate.Mean("y"), m=2, progressbar=False)
    squares = (y - y.mean()) ** 2
    t = stats.t(3 * squares.sum() ** 2 / (squares**2).sum(), y.mean(), stats.sem(y))
    row = miate.pool(influence).summary().iloc[0]
    assert (row.df, row.ci_low, row.ci_high) == pytest.approx((t.args[0], *t.interval(0.95)))
    assert row.p_value == pytest.approx(2 * min(t.cdf(0), t.sf(0)))
    paper = miate.pool(influence, variance="paper").summary().iloc[0]
    normal = stats.norm(y.mean(), stats.sem(y, ddof=0))
    assert (paper.ci_low, paper.ci_high) == pytest.approx(normal.interval(0.95))


def test_contrasts_follow_the_delta_method(fit, result):
    weights = np.array([1, -1, 0])
    row = result.contrast(lambda t: t["regression"] - t["aipw"], "gap").summary().iloc[0]
    assert row.term == "gap"
    assert row.se**2 == pytest.approx(weights @ result.covariance().to_numpy() @ weights, rel=1e-6)

    def effects(t):
        return {k: t[k, "mean[treated]"] - t[k, "mean[control]"] for k in ("regression", "aipw")}

    columns = ["estimate", "se", "rubin_se", "mc_se"]
    rebuilt = result.contrast(effects).summary()[columns]
    pd.testing.assert_frame_equal(rebuilt, result.summary()[columns].head(2))
    with pytest.raises(miate.MiateError, match="'ATE' names 2 terms"):
        result.contrast(lambda t: t["ATE"])


@pytest.mark.filterwarnings("ignore:Extreme weights")
def test_a_ratio_is_pooled_on_the_log_scale():
    frame = miate.datasets.simulate("a", n=500, random_seed=1)
    frame["y"] = (frame.y + np.random.default_rng(2).normal(0, 4, 500) > 1).astype(int)
    result = miate.estimate(frame, **ROLES, estimators="regression", scale="ratio", m=5, **QUIET)
    row = result.summary().iloc[0]
    assert np.log(row.ci_high / row.estimate) == pytest.approx(stats.t.isf(0.025, row.df) * row.se)
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(np.log(row.estimate)) / row.se, row.df))
    means = result.contrast(lambda t: t["mean[treated]"] / t["mean[control]"], log=True)
    assert means.summary().se[0] == pytest.approx(row.se, rel=0.01)  # second-order terms only


def test_one_table_is_enough_except_for_rubin(fit):
    result = miate.pool(miate.analyze(fit, "regression", m=1, progressbar=False))
    assert np.isfinite(result.confint("quantile").ci_low[0])
    assert np.isnan(result.summary().rubin_se[0])
    with pytest.raises(miate.MiateError, match="m of 2 or more"):
        result.confint("rubin")


def test_the_printed_result_says_what_it_is(result):
    text = " ".join(repr(result).split())
    for words in ("average effect of a (1 vs 0) on y", "1,000 rows", "missing at random", "95%"):
        assert words in text


def test_influence_values_are_labelled(influence):
    values = influence.dataset["influence"].sel(term="aipw: ATE")
    assert values.dims == ("draw", "row")
    np.testing.assert_allclose(values.mean("row"), 0, atol=1e-10)


def test_tables_that_vary_more_than_predicted_warn(influence):

    estimate = influence.dataset["estimate"]
    wild = influence.dataset.assign(estimate=estimate + 9 * (estimate - estimate.mean("table")))
    with pytest.warns(miate.MiateWarning, match="times as much between imputations"):
        miate.pool(wrap(Influence, unwrap(influence).with_dataset(wild)))


def test_a_fit_with_subgroups_also_gives_the_overall_effect():
    frame = miate.datasets.simulate("a", n=400, random_seed=1).assign(g=["u", "v"] * 200)
    fit = miate.estimate(frame, **ROLES, by="g", estimators="regression", m=2, **QUIET).fit
    overall = miate.pool(miate.analyze(fit, "regression", by=False, m=2, progressbar=False))
    assert list(overall.summary().term) == ["ATE"]
    with pytest.raises(miate.MiateError, match="must be one column"):
        miate.analyze(fit, by=["g", "x1"])


def test_in_a_survey_fitted_coefficients_cost_degrees_of_freedom():
    frame = miate.datasets.simulate("a", n=500, random_seed=1, complete=True)
    fit = miate.causal_model(frame.assign(w=1), **ROLES, weights="w").fit(**QUIET)
    influence = miate.analyze(fit, ["regression", "ipw", "aipw"], m=2, progressbar=False)
    squares = influence.dataset["influence"].values[::3, 0] ** 2
    welch = (squares**2).sum(axis=1) / squares.sum(axis=1) ** 2
    result = miate.pool(influence)
    # A design centres its terms, which changes Welch's part by about 1 / n.
    expected = welch + np.array([6, 3, 9]) / 1000
    np.testing.assert_allclose(1 / result.summary().df, expected, rtol=1 / 500)
    twice = result.contrast(lambda t: 2 * t["ipw"])
    assert twice.summary().df[0] == pytest.approx(result.summary().df[1])


def test_a_contrast_says_what_its_p_value_tests(result):
    ratio = result.contrast(lambda t: t["aipw"] / t["regression"])
    assert "tests a contrast of 0" in " ".join(repr(ratio).split())
    assert "tests a contrast" not in " ".join(repr(result).split())


def test_zero_and_one_keep_their_meaning_in_any_declared_order():
    frame = miate.datasets.simulate("a", n=200, random_seed=1, complete=True)
    frame["y"] = 1 * (frame.y > frame.y.median())
    asked = {"estimators": ["regression", miate.GLM("y ~ a", "binomial")], "m": 1}
    plain, backwards = (
        miate.estimate(frame.assign(y=y), **ROLES, **asked, **QUIET)
        for y in (frame.y, pd.Categorical(frame.y, [1, 0]))
    )
    frame["y"] = frame.y.map({0: "ill", 1: "well"})
    with pytest.warns(miate.MiateWarning, match="'well' is taken to be the event"):
        words = miate.estimate(frame, **ROLES, **asked, **QUIET)
    pd.testing.assert_frame_equal(plain.summary(), backwards.summary())
    assert words.description.count("y = well") == 2


def test_the_methods_name_what_each_estimator_adjusted_for(fit):
    from miate.reporting.methods import methods

    def text(*estimators):
        influence = miate.analyze(fit, estimators, m=M, progressbar=False)
        return methods(unwrap(miate.pool(influence)), False, [])[0]

    assert "We adjusted for x1, x2, and assumed" in text("regression", "matching")
    assert "for x1 (regression); for x1, x2 (aipw)," in text(miate.Regression("x1"), "aipw")


def test_arguments_of_the_wrong_kind_are_explained(influence, result, tmp_path):
    data = miate.datasets.simulate("a", n=200, random_seed=1)
    for call, message in [
        (lambda: result.contrast("aipw - regression"), "needs a function"),
        (lambda: result.save(tmp_path / "result.CSV"), "use export"),
        (lambda: result.report(tmp_path / "report.pdf"), "writes HTML"),
        (lambda: result.plot("forest.png"), "savefig"),
        (lambda: miate.pool(influence, bootstrap_weights=data.x1), "Use one of 'mammen'"),
        (lambda: miate.causal_model(data, **ROLES, families=miate.Normal()), "a dict by column"),
    ]:
        with pytest.raises(miate.MiateError, match=message):
            call()
    assert len(miate.causal_model(data, **ROLES, auxiliary=None).conditionals) == 3
