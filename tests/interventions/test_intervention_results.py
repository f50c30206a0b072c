"""Doses, mediation and regimes with missing values: from the call to the report and the file."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from interventions.worlds import TIMES, dosed, estimate, followed, mediated
from tables import QUIET, with_holes

import miate
from miate.cli import main
from miate.support.doubts import unannounced

ROLES = {"outcome": "y", "confounders": ["x", "z"]}
# The table, its columns with gaps, the question, the same as flags, and words of the report.
CASES = {
    "dose": (
        dosed,
        ["d"],
        {"treatment": miate.Dose("d", at=[1, 2, 3])},
        ["--treatment", "Dose(d, at=[1, 2, 3])"],
        "stabilised weights",
    ),
    "mediation": (
        mediated,
        ["m"],
        {"treatment": "a", "estimators": [miate.Mediation("m"), "aipw"]},
        ["--treatment", "a", "--estimators", "Mediation(m),aipw"],
        "affected no confounder",
    ),
    "over time": (
        followed,
        ["l1", "a1"],
        {"treatment": miate.OverTime(TIMES)},
        ["--treatment", "OverTime({a0: [], a1: [l1], a2: [l2]})"],
        "Rows that follow each regime",
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    world, gaps, question, flags, words = CASES[request.param]
    data = with_holes(full := world(500), np.random.default_rng(1), 0.25, gaps)
    result = miate.estimate(data, **ROLES, **question, m=8, cores=1, **QUIET)
    return result, data, full, gaps, question, flags, words


def complete(frame, treatment, **options):
    with unannounced():
        return miate.estimate(frame, **ROLES, treatment=treatment, m=2, **QUIET, **options)


def test_imputing_comes_near_the_whole_table(case):
    result, _, full, _, question, *_ = case
    whole, table = estimate(full, **question), result.summary(means=True)
    missing = result.diagnose()["variance"].table["missing_information"].max()
    assert (abs(table.estimate - whole.estimate) < 3.5 * table.se * np.sqrt(missing + 0.1)).all()


def test_a_saved_result_gives_the_report_and_a_sensitivity_analysis(case, tmp_path):
    result, data, _, gaps, *_, words = case
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.summary(means=True), result.summary(means=True))
    varied = miate.sensitivity(loaded, gaps[0], delta=[0, 1], progressbar=False)
    unmoved, moved = (rows.estimate.to_numpy() for _, rows in varied.summary().groupby("delta"))
    np.testing.assert_allclose(unmoved, result.summary().estimate)
    assert np.abs(moved - unmoved).max() > 0.02
    loaded.report(tmp_path / "page.html", sensitivity=varied)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(text in page for text in (words, "Adjusted mean of y", "Complete cases"))
    assert len(data.dropna()) in set(loaded.comparison().rows)


def test_the_command_gives_the_same(case, tmp_path):
    result, data, *_, flags, _ = case
    data.to_parquet(file := tmp_path / "data.parquet")
    usual = [
        "--outcome",
        "y",
        "--confounders",
        "x,z",
        "--m",
        "8",
        "--seed",
        "1",
        "--cores",
        "1",
        "--format",
        "csv",
        "-q",
    ]
    run = CliRunner().invoke(main, ["estimate", str(file), *flags, *usual])
    assert run.exit_code == 0, run.output
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run.stdout)).se, result.summary().se, 1e-5)


def test_the_fit_remembers_its_treatment(case):
    result, *_, question, _, _ = case
    own = {k: v for k, v in question.items() if k != "treatment"}
    again = miate.pool(miate.analyze(result.fit, **own, m=8, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), result.summary())


def test_the_chain_follows_the_order_in_time():
    data = with_holes(followed(300), np.random.default_rng(1), 0.2, ["z", "a0", "l2", "y"])
    model = miate.causal_model(data, **ROLES, treatment=miate.OverTime(TIMES), imputation="causal")
    order = ["x", "z", "a0", "l1", "a1", "l2", "a2", "y"]
    assert [(c.column, set(c.parents)) for c in model.conditionals] == [
        (name, set(order[:k])) for k, name in enumerate(order) if k
    ]


def test_the_curve_passes_through_the_means_and_its_band_is_wider():
    frame, at = dosed(500), [0, 1.5, 4]
    result = complete(frame, miate.Dose("d", at=at), by="group", cluster="site")
    curve = result.curves("ipw").summary()
    means = result.summary(means=True).query("estimator == 'ipw'").set_index("term")
    ends = curve.query("subgroup == 'group=M'").iloc[[0, -1]]
    for name in ("estimate", "se"):
        np.testing.assert_allclose(
            ends[name], means[name][["mean[0, group=M]", "mean[4, group=M]"]]
        )
    assert ((curve.band_low < curve.ci_low) & (curve.ci_high < curve.band_high)).all()
    assert len(result.curves().plot().lines) == 2


def test_the_checks_of_a_dose_fail_only_where_they_should():
    frame, checks = dosed(800), ["overlap", "balance", "weights"]
    diagnosis = complete(frame, miate.Dose("d")).diagnose()
    assert [diagnosis[name].ok for name in checks] == [True] * 3
    before = diagnosis["balance"].table.set_index("term").before
    assert before["x"] == pytest.approx(frame.x.corr(frame.d))
    flawed = complete(frame.assign(d=frame.d + 2 * frame.x), miate.Dose("d", at=[2, 7]))
    assert [flawed.diagnose()[name].ok for name in checks] == [False] * 3
    assert not miate.diagnostics.balance(flawed).ok


def test_positivity_names_the_time_at_which_it_fails():
    frame = followed(800)
    check = miate.diagnostics.overlap(complete(frame, miate.OverTime(TIMES)))
    assert check.ok
    assert check.table.followers.iloc[-1] == (frame[list(TIMES)] == 1).all(axis=1).sum()
    frame["a1"] *= frame.l1 > 0.2 * frame.z * frame.x - 0.3
    frame["a1"] |= frame.l1 > 0.5
    table = miate.diagnostics.overlap(complete(frame, miate.OverTime(TIMES))).table
    assert list(table.query("regime == 'always'").ok[:2]) == [True, False]


def test_a_mediator_that_the_arms_do_not_share_fails_its_check():
    frame, asked = mediated(400), miate.Mediation("m")
    shared = frame.assign(m=frame.m - frame.a)
    assert complete(shared, "a", estimators=asked).diagnose()["mediation"].ok
    apart = frame.assign(m=frame.m + 2 * frame.a)
    assert not complete(apart, "a", estimators=asked).diagnose()["mediation"].ok
