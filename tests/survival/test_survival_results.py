"""A time to an event from end to end: imputing, curves, saving, the report and the command."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from survival.cohorts import COHORT, errors, estimate, with_gaps
from tables import QUIET

import miate
from miate import Survival
from miate.cli import main

ROLES = {"treatment": "a", "confounders": ["x1", "x2"]}
SHORT = {"draws": 40, "tune": 40, "chains": 1, "m": 2, **QUIET}

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")


@pytest.fixture(scope="module")
def result():
    outcome = Survival("time", "cause", at=[5, 2])
    return miate.estimate(with_gaps(), outcome=outcome, **ROLES, imputation="causal", **SHORT)


def confounded(n):
    """x2 confounds strongly and drives the censoring. It is hidden more often after an event."""
    rng = np.random.default_rng(1)
    x1, x2 = rng.normal(size=(2, n))
    a = 1 * (rng.logistic(x2) > 0)
    event = 4 * rng.weibull(1 + a / 2) * np.exp(-(0.3 * x1 + x2) / (1 + a / 2))
    leaving = rng.exponential(8 * np.exp(-0.4 * x2))
    full = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "time": np.minimum(event, leaving)})
    full["cause"] = 1 * (event < leaving)
    return full, full.assign(x2=full.x2.mask(rng.random(n) < 0.3 + 0.3 * full.cause))


@pytest.mark.parametrize("imputation", ["causal", "flexible"])
@pytest.mark.parametrize("n", [2000, pytest.param(30_000, marks=pytest.mark.slow)])
def test_imputing_keeps_a_confounders_tie_to_survival(imputation, n):
    (full, data), outcome = confounded(n), Survival("time", "cause", 3)
    asked = {"outcome": outcome, "estimators": "regression", "imputation": imputation, "m": 10}
    found = miate.estimate(data, **ROLES, **asked, **QUIET).summary().iloc[0]
    wanted = estimate(full, outcome, "regression")
    # The part of the error that the hidden values would have removed.
    allowed = 3 * np.sqrt(found.se**2 - errors(wanted)[0] ** 2)
    assert abs(found.estimate - wanted.estimate[0]) < allowed

    blind = data.x2.fillna(pd.Series(np.random.default_rng(2).normal(size=n)))
    diluted = estimate(data.assign(x2=blind), outcome, "regression")
    assert abs(diluted.estimate[0] - wanted.estimate[0]) > 2 * allowed


def test_the_chain_has_a_hazard_for_each_cause_and_can_be_declared_again(result):
    assert result.summary().term.tolist() == ["ATE[t=5]", "ATE[t=2]"] * 3
    model = result.fit.model
    assert [repr(c.family) for c in model.conditionals if c.column == "time"] == [
        "Hazard(cause = 0, censoring)",
        "Hazard(cause = 2)",
        "Hazard(cause = 1)",
    ]
    again = miate.Fit(miate.JointModel(with_gaps(), model.conditionals), result.fit.idata)
    assert again.completed(1)[0].notna().all(axis=None)
    assert set(model.prior_predictive(draws=3, random_seed=1)["prior_predictive"]) == {
        "x1",
        "a",
    }


def test_curves_pass_through_the_estimates_within_wider_bands(result):
    table, summary = result.curves("ipw").summary(), result.summary(means=True)
    names = {"treated - control": "ATE[t=2]", "control": "mean[control, t=2]"}
    for curve, term in names.items():
        point = table[(table.curve == curve) & (table.time == 2)]
        row = summary[(summary.estimator == "ipw") & (summary.term == term)]
        np.testing.assert_allclose(point.estimate, row.estimate)
        np.testing.assert_allclose(point.se, row.se, rtol=0.03)  # The reference tables may differ.
    banded = table.dropna()
    assert 0.5 * len(table) < len(banded) < len(table)
    widths = (banded.band_high - banded.band_low) / (banded.ci_high - banded.ci_low)
    assert widths.between(1.1, 1.7).all()  # Bonferroni's would be 1.6 times, with normal tails.
    control = table.query("curve == 'control'")
    assert control.at_risk.tolist() == [
        np.sum(COHORT.time[COHORT.a == 0] >= t) for t in control.time
    ]


def test_curves_of_three_arms_in_subgroups_under_a_design():
    frame = COHORT.assign(a=np.array(["none", "low", "high"])[COHORT.a * (1 + COHORT.psu % 2)])
    roles = {"treatment": "a", "confounders": ["x1"], "reference": "none", "by": "x2"}
    outcome, design = Survival("year", "ended", 3), {"weights": "w", "cluster": "psu"}
    found = miate.estimate(frame, outcome=outcome, **roles, **design, estimators="ipw", **SHORT)
    curves, summary = found.curves(), found.summary(means=True).set_index("term")
    table = curves.summary().query("time == 3").set_index(["subgroup", "curve"])
    for place, term in {
        ("x2=1", "low - none"): "ATE[low vs none, t=3][x2=1]",
        ("x2=0", "high"): "mean[high, t=3, x2=0]",
    }.items():
        columns = ["estimate", "se", "ci_low"]
        np.testing.assert_allclose(
            *(t[columns].astype(float) for t in (table.loc[place], summary.loc[term]))
        )
    line = curves.plot(difference=True, subgroup="x2=1").lines[1]
    assert line.get_label() == "a: low vs none"
    assert line.get_ydata()[-1] == table.estimate["x2=1", "low - none"]


def test_a_saved_result_can_be_asked_again_and_reported(result, tmp_path):
    result.save(tmp_path / "saved.nc")
    loaded = miate.load(tmp_path / "saved.nc")
    again = miate.pool(miate.analyze(loaded.fit, m=2, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), result.summary())
    loaded.report(tmp_path / "report.html")
    assert "The risk of cause = 1 in each arm" in (tmp_path / "report.html").read_text("utf-8")


def test_a_confounder_can_be_shifted(result):
    table = miate.sensitivity(
        result, "x1", delta=[0, 1], arm="treated", progressbar=False
    ).summary()
    unmoved, moved = (table[table.delta == delta].estimate.to_numpy() for delta in (0, 1))
    np.testing.assert_allclose(unmoved, result.summary().estimate)
    # Sicker treated rows than was thought make the treatment look better.
    assert (moved < unmoved).all()


def test_flags_give_what_the_function_gives(tmp_path):
    frame = COHORT.assign(cause=np.array(["moved", "relapse", "death"])[COHORT.cause])
    frame.to_csv(path := tmp_path / "cohort.csv", index=False)
    flags = "--outcome time --treatment a --confounders x1,x2 --m 2 --draws 20 --tune 20 --at 2,5"
    more = "--status cause --event death --censored moved --measure rmst --censoring-formula x1"
    line = ["estimate", str(path), "--format", "csv", *flags.split()]
    found = pd.read_csv(io.StringIO(CliRunner().invoke(main, [*line, *more.split()]).stdout))
    outcome = Survival("time", "cause", [2, 5], 2, "rmst", censoring_formula="x1")
    expected = estimate(COHORT, outcome, ["regression", "ipw", "aipw"])
    np.testing.assert_allclose(
        found.estimate, expected.estimate[[t.primary for t in expected.terms]]
    )
    assert "--at needs a time to an event" in CliRunner().invoke(main, line).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"missingness": {"x1": "MNAR"}, "auxiliary": "w", "weights": "psu", "subset": "early"},
        {"imputation": "flexible", "auxiliary": "w", "by": "x2"},
    ],
)
def test_other_models_impute_an_arm_too_and_take_a_slope(options, tmp_path):
    frame = with_gaps().assign(early=COHORT.index < 380, time=pd.to_timedelta(COHORT.time, "D"))
    frame["a"] = frame.a.mask(frame.index % 20 == 0)
    outcome = Survival("time", "cause", pd.Timedelta(days=3))
    found = miate.estimate(frame, outcome=outcome, **ROLES, **options, **SHORT)
    found.save(tmp_path / "saved.nc")
    loaded = miate.load(tmp_path / "saved.nc")
    assert loaded.fit.completed(1)[0].time.equals(frame.time)
    table = miate.sensitivity(loaded, "x1", slope=0.1, progressbar=False).summary()
    summary = found.summary()
    assert (np.abs(table.estimate - summary.estimate) < summary.se).all()


@pytest.mark.slow
def test_a_study_takes_a_survival_outcome(tmp_path):
    asked = ROLES | {"outcome": Survival("time", "cause", 3), "estimators": "aipw"}
    settings = {"analysis": asked, "truth": 0, "m": 2, "folder": tmp_path, "workers": 1, **QUIET}
    first, resumed = (miate.study(lambda _: with_gaps(), repeats=n, **settings) for n in (2, 3))
    assert set(first.summary().term) == set(resumed.summary().term) == {"ATE[t=3]"}
