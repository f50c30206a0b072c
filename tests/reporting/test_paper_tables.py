"""Table 1, the comparison and E-values, against tableone, plain twins and published examples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import QUIET, ROLES, with_holes

import miate
from miate.analyses.effects.paper.e_values import e_value, e_value_of_limit
from miate.reporting.methods import methods
from miate.support.wrapper import unwrap

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")
NUMBERS = ["estimate", "se", "ci_low", "ci_high", "p_value"]
DESIGN = {"weights": "w", "cluster": "site"}


def fitted(data, **roles):
    """No test here depends on the quality of the posterior."""
    model = miate.causal_model(data, **ROLES | roles, imputation="causal")
    return model.fit(draws=20, tune=20, chains=1, **QUIET)


def analysed(fit, estimators="ipw", **options):
    return miate.pool(miate.analyze(fit, estimators, m=4, progressbar=False, **options))


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 500
    x1, x2 = rng.normal(size=(2, n))
    a = rng.random(n) < expit(x1 + x2 / 2)
    frame = pd.DataFrame(
        {"x1": x1, "x2": x2, "a": a * 1, "y": 1.0 * (rng.random(n) < expit(a + x1))}
    )
    frame = frame.assign(w=rng.uniform(1, 4, n), site=rng.integers(25, size=n), old=x1 > 0)
    frame = frame.assign(arm=rng.choice(["low", "high", "none"], n), score=a + x1 + x2)
    frame["days"], frame["died"] = rng.exponential(np.exp(-x1 / 2 - a)), rng.random(n) < 0.7
    return with_holes(frame, rng, 0.15, ["x2", "y"])


@pytest.fixture(scope="module")
def weighted(data):
    return fitted(data, **DESIGN)


def test_table_one_agrees_with_tableone():
    pytest.importorskip("causaldata")
    confounders = ["age", "wt71", "smokeintensity", "sex", "education"]
    fit = fitted(miate.datasets.nhefs(), outcome="death", treatment="qsmk", confounders=confounders)
    keys = ["variable", "level", "statistic"]
    expected = pd.read_csv(Path(__file__).with_name("tableone.csv"), dtype={"level": str})
    expected = expected.fillna({"level": ""}).set_index(keys)
    found = analysed(fit).baseline().set_index(keys)[1:]
    assert sorted(found.index) == sorted(expected.index)
    found = found.loc[expected.index]
    np.testing.assert_allclose(found.iloc[:, :3], expected.iloc[:, :3], rtol=1e-7)
    # tableone prints three decimals, and gives a level's difference no sign.
    gaps = found["smd[observed]"].where(found.index.get_level_values("level") == "", abs)
    np.testing.assert_allclose(gaps, expected["smd"], atol=5e-4)


def test_table_one_before_and_after_imputation(data, weighted):
    result = analysed(weighted)
    table = result.baseline(m=3).set_index(["variable", "statistic"])
    treated = data[data.a == 1]
    seen = treated.dropna(subset="x2")
    assert table.loc[("x2", "missing"), "observed[a = 1]"] == len(treated) - len(seen)
    row = table.loc["x2", "mean"]
    assert row["observed[a = 1]"] == pytest.approx(np.average(seen.x2, weights=seen.w))
    means = [np.average(t.x2[t.a == 1], weights=treated.w) for t in weighted.completed(3)]
    assert row["imputed[a = 1]"] == pytest.approx(np.mean(means))
    check = miate.diagnostics.balance(result, m=3).table.set_index("term").loc["x2"]
    assert (row["smd[imputed]"], row["smd_adjusted[ipw]"]) == pytest.approx(
        (check.before, check.after)
    )
    text = result.baseline(formatted=True, m=3).set_index(["variable", "statistic"])
    assert text.loc[("x2", "mean (SD)"), "imputed[a = 1]"].startswith(f"{np.mean(means):.2f} (")


def test_the_comparison_is_what_a_user_would_run(data, weighted):
    asked = {"estimators": ["regression", "aipw"], "scale": "ratio", "estimand": "ATT"}
    result = analysed(weighted, **asked)
    table = result.comparison().set_index("analysis")
    flagged = data.assign(whole=data.notna().all(axis=1), known=data.y.notna())
    complete = analysed(fitted(flagged, **DESIGN, subset="whole"), **asked)
    np.testing.assert_allclose(
        table.loc["complete cases", NUMBERS], complete.summary()[NUMBERS], 1e-6
    )
    np.testing.assert_array_equal(table.loc["imputed", NUMBERS], result.summary()[NUMBERS])
    risks = [np.average(arm.y, weights=arm.w) for _, arm in data.dropna(subset="y").groupby("a")]
    assert table.loc["unadjusted", "estimate"] == pytest.approx(risks[1] / risks[0])
    assert table["rows"].tolist() == [flagged.known.sum(), *[flagged.whole.sum()] * 2, 500, 500]


def test_too_few_complete_cases_are_a_note(data):
    apart = data.assign(x1=data.x1.mask(data.x2.notna() & (data.a == 1)))
    table = analysed(fitted(apart)).comparison().set_index("analysis")
    assert table["estimate"].isna().tolist() == [False, True, False]
    assert table.loc["complete cases", "note"].startswith("No estimate.")


@pytest.mark.parametrize(
    ("ratio", "low", "high", "expected", "digits"),
    [
        # VanderWeele and Ding's examples, with the E-values worked out from their formula by hand:
        # respiratory deaths without breastfeeding, and childhood leukaemia with it.
        (3.9, 1.8, 8.7, (7.26, 3.00), 2),
        (0.80, 0.71, 0.91, (1.81, 1.43), 2),
        # Smoking and lung cancer, as the vignette of their R package EValue prints it.
        (10.73, 8.02, 14.36, (20.94777, 15.52336), 5),
        (1.25, 0.9, 1.7, (1.81, 1), 2),
    ],
)
def test_worked_e_values(ratio, low, high, expected, digits):
    assert (round(e_value(ratio), digits), round(e_value_of_limit(low, high), digits)) == expected


def test_every_scale_gives_the_e_value_of_the_risk_ratio(weighted):
    ratio = analysed(weighted, scale="ratio", by="old")
    table, effects = ratio.e_values(), ratio.summary()[:2]
    assert table["term"].tolist() == ["ATE[old=False]", "ATE[old=True]"]
    np.testing.assert_allclose(table["e_value"], list(map(e_value, effects["estimate"])))
    for scale in "difference", "odds_ratio":
        other = analysed(weighted, scale=scale, by="old").e_values()
        # The log of the mean over imputations differs a little from the mean of the logs.
        np.testing.assert_allclose(other.iloc[:, 2:7], table.iloc[:, 2:7], rtol=0.02)


def test_three_arms_and_a_continuous_outcome(data):
    result = analysed(fitted(data, outcome="score", treatment="arm", reference="none"), "tmle")
    deviation = np.sqrt(
        np.average(data.groupby("arm").score.var(), weights=data.groupby("arm").size())
    )
    expected = np.exp(0.91 * result.summary()["estimate"] / deviation)
    np.testing.assert_allclose(result.e_values()["risk_ratio"], expected)
    by_arm = data.groupby("arm").x1
    gap = np.ptp(by_arm.mean()) / np.sqrt(by_arm.var().mean())
    assert result.baseline(m=2).loc[1, "smd[observed]"] == pytest.approx(gap)
    means = data.groupby("arm").score.mean()
    crude = result.comparison().query("analysis == 'unadjusted'").set_index("term")["estimate"]
    assert crude["ATE[low vs none]"] == pytest.approx(means["low"] - means["none"])
    assert "Joint test" in repr(result)
    assert result.diagnose()["overlap"].table["arm"].tolist() == ["none", "high", "low"]


def test_times_to_an_event(data):
    from statsmodels.duration.survfunc import SurvfuncRight

    def survival(**options):
        return analysed(fit, outcome=miate.Survival("days", "died", **options))

    fit = fitted(data, outcome=miate.Survival("days", "died"))
    curves = [SurvfuncRight(arm.days, arm.died) for _, arm in data.groupby("a")]
    alive = [curve.surv_prob[curve.surv_times <= 0.5][-1] for curve in curves]
    assert survival(at=0.5).comparison()["estimate"][0] == pytest.approx(alive[0] - alive[1])
    hazard = survival(measure="hazard")
    root = np.sqrt(hazard.summary()["estimate"][0])
    assert hazard.e_values()["risk_ratio"][0] == pytest.approx(
        (1 - 0.5**root) / (1 - 0.5 ** (1 / root))
    )
    with pytest.raises(miate.MiateError, match='measure="rmst"'):
        survival(measure="rmst").e_values()
    paragraph = methods(unwrap(analysed(fit, "aipw")), False, [])[0]
    assert "The censoring model (AIPW) was a Cox model in each arm, on x1 + x2." in paragraph


def test_the_report_of_a_time_to_an_event_has_its_curves(data, tmp_path):
    fit = fitted(data[:150], outcome=miate.Survival("days", "died"), confounders=["x1"])
    analysed(fit).report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert text.index("Censored, n") < text.index("The difference in risk")


def test_a_loaded_result_gives_the_same_tables(weighted, tmp_path):
    result = analysed(weighted, ["ipw", "balancing"])
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    for name in "baseline", "comparison", "e_values", "joint_test":
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(result, name)())


def test_what_has_no_such_table_is_refused(weighted):
    contrast = analysed(weighted).contrast(lambda t: 2 * t["ipw"])
    for method in contrast.comparison, contrast.e_values:
        with pytest.raises(miate.MiateError, match="is a contrast"):
            method()
    mean = analysed(weighted, miate.Mean("x2"))
    with pytest.raises(miate.MiateError, match="No causal estimator"):
        mean.baseline()
    assert mean.comparison()["analysis"].tolist() == ["complete cases", "imputed"]
