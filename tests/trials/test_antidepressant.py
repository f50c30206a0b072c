"""A real trial, against published values and R's mmrm, and through everything a user does next."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from tables import QUIET

import miate
from miate.cli import main

VISITS = miate.Visits("CHANGE", visit="VISIT", person="PATIENT", dropout="J2R")
ROLES = {"treatment": "THERAPY", "reference": "PLACEBO", "confounders": ["BASVAL"]}
# The estimate and its standard error over repeated trials. Those of J2R are from rbmi's vignette.
KNOWN = {"J2R": (-2.126, 0.858), "MAR": (-2.80, 1.11), "CR": (-2.37, 0.98), "CIR": (-2.45, 1.00)}
MMRM = pd.read_csv(Path(__file__).with_name("mmrm.csv"))


@pytest.fixture(scope="module")
def data(reference_data):
    return pd.read_csv(reference_data / "antidepressant.csv")


@pytest.fixture(scope="module")
def result(data):
    return miate.estimate(data, outcome=VISITS, **ROLES, m=400, **QUIET)


@pytest.mark.parametrize("rule", KNOWN)
def test_the_rules_give_the_known_values(result, rule):
    visits = replace(VISITS, dropout=rule)
    found = miate.pool(miate.analyze(result.fit, outcome=visits, m=400, progressbar=False))
    row, (estimate, se) = found.summary().iloc[-1], KNOWN[rule]
    assert row["estimate"] == pytest.approx(estimate, abs=4 * row["mc_se"])
    assert row["se"] == pytest.approx(se, rel=0.05)
    assert row["rubin_se"] == pytest.approx(1.11, rel=0.05)


def test_neither_the_order_of_the_rows_nor_the_shape_matters(data, result):
    shuffled = data.sample(frac=1, random_state=0)
    shuffled["VISIT"] = "Week " + (2 * shuffled["VISIT"]).astype(str)
    wide = data.pivot(index=["PATIENT", "THERAPY", "BASVAL"], columns="VISIT", values="CHANGE")
    columns = miate.Visits([4, 5, 6, 7], dropout="J2R")
    for frame, visits in (shuffled, VISITS), (wide.reset_index(), columns):
        other = miate.estimate(frame, outcome=visits, **ROLES, m=400, **QUIET).summary()
        pd.testing.assert_frame_equal(other.iloc[:, 2:], result.summary().iloc[:, 2:])


@pytest.mark.parametrize("covariance", ["shared", "by_arm"])
def test_mar_agrees_with_mmrm(data, covariance):
    visits = replace(VISITS, dropout="MAR", covariance=covariance)
    result = miate.estimate(data, outcome=visits, **ROLES, m=400, **QUIET)
    expected, posterior = MMRM[MMRM["covariance"] == covariance], result.fit.idata.posterior
    # The model's own means are mmrm's, to within the error of the posterior mean.
    means, error = posterior["mean"], 4 / np.sqrt(result.fit.convergence.ess)
    effects = means.sel(arm="DRUG") - means.sel(arm="PLACEBO")
    for draws, name in (effects, "estimate"), (means.sel(arm="PLACEBO"), "placebo_mean"):
        gaps = (draws - expected[name].to_numpy()).mean(["chain", "draw"])
        assert (np.abs(gaps) < error * draws.std(["chain", "draw"])).all()
    variance = np.diagonal(posterior["covariance"].values[:, :, 0], axis1=2, axis2=3)
    gaps = variance.mean(axis=(0, 1)) - expected["placebo_variance"]
    assert (np.abs(gaps) < variance.std(axis=(0, 1))).all()
    if covariance == "shared":  # Otherwise mmrm has slopes by arm, and the ANCOVA has not.
        table = result.summary()
        gaps = np.abs(table["estimate"] - expected["estimate"].to_numpy())
        assert (gaps < 4 * table["mc_se"] + 1e-6).all()
        np.testing.assert_allclose(table["se"], expected["se"], rtol=0.05)


def test_either_variance_can_be_the_primary_one(data, result):
    visits = replace(VISITS, variance="rubin")
    by_rubin = miate.estimate(data, outcome=visits, **ROLES, m=400, **QUIET)
    table, usual = by_rubin.summary(), result.summary()
    np.testing.assert_allclose(table[["se", "martingale_se"]], usual[["rubin_se", "se"]])
    pd.testing.assert_frame_equal(by_rubin.confint(), result.confint("rubin"))
    assert usual["p_value"].iloc[-1] < 0.05 < table["p_value"].iloc[-1]
    # 2,000 replicates give a standard deviation to 1.6%.
    np.testing.assert_allclose(by_rubin.bootstrap().std(), table["se"], rtol=0.065)
    average = by_rubin.contrast(lambda t: np.mean([t[term] for term in table["term"]])).summary()
    own = by_rubin.summary(means=True).query("term == 'ATE[average]'")
    np.testing.assert_allclose(average[["estimate", "se"]], own[["estimate", "se"]])


def test_a_grid_is_what_each_point_gives_alone(result, monkeypatch):
    result = miate.pool(miate.analyze(result.fit, m=20, progressbar=False))
    deltas = {"DRUG": [-2, 1, 5], "PLACEBO": [-3, 2]}
    grid = miate.sensitivity(result, "CHANGE", delta=deltas, progressbar=False)
    points = dict(list(grid.summary().groupby(["delta[DRUG]", "delta[PLACEBO]"])))
    assert len(points) == 4 * 3
    np.testing.assert_allclose(points[0, 0]["se"], result.summary()["se"])
    # 20 of 84 on the drug lack the last visit, and 23 of 88 on placebo.
    moved = points[5, -3]["estimate"].iloc[-1] - points[0, 0]["estimate"].iloc[-1]
    assert moved == pytest.approx(5 * 20 / 84 + 3 * 23 / 88, rel=0.02)
    tips = grid.tipping_point().query("term == 'ATE[VISIT 7]'")
    assert tips["tipping_point"].is_monotonic_increasing
    assert grid.plot().get_xlabel() == "delta[DRUG]"

    monkeypatch.setattr(miate.studies.sensitivity._Point, "_surface", None)
    alone = miate.sensitivity(result, "CHANGE", delta={"DRUG": 5, "PLACEBO": -3}, progressbar=False)
    np.testing.assert_allclose(alone.summary().iloc[:, 4:], points[5, -3].iloc[:, 4:], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Few events")
def test_a_saved_result_does_all_that_a_new_one_does(data, tmp_path):
    visits, derived = replace(VISITS, outcome="responder"), {"responder": "CHANGE <= -BASVAL / 2"}
    result = miate.estimate(data, outcome=visits, derived=derived, **ROLES, m=20, **QUIET)
    result.save(tmp_path / "trial.nc")
    loaded = miate.load(tmp_path / "trial.nc")
    assert repr(loaded) == repr(result)
    assert "risk difference" in loaded.description
    pd.testing.assert_frame_equal(loaded.comparison(), result.comparison())
    frame = loaded.fit.completed(1)[0]
    assert (frame["responder_7"] == (frame["CHANGE_7"] <= -frame["BASVAL"] / 2)).all()
    with pytest.raises(miate.MiateError, match="Vary 'CHANGE'"):
        miate.sensitivity(loaded, "responder", delta=1)
    deltas = {"DRUG": [0, 6], "PLACEBO": [0, 6]}
    grid = miate.sensitivity(loaded, "CHANGE", delta=deltas, progressbar=False)
    last = grid.summary().groupby(["delta[DRUG]", "delta[PLACEBO]"])["estimate"].last()
    assert last[6, 0] < last[0, 0] < last[0, 6]
    loaded.report(tmp_path / "report.html", sensitivity=grid)
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in "Who left, and when", "side by side", "LMCF", "adjusted risk", "Tipping point":
        assert text in page


def test_the_command_gives_the_same(reference_data, result):
    flags = (
        "--outcome CHANGE --visit VISIT --person PATIENT --dropout j2r --variance rubin --m 400 "
        "--treatment THERAPY --reference PLACEBO --confounders BASVAL --seed 1 --format json"
    )
    path = str(reference_data / "antidepressant.csv")
    done = CliRunner().invoke(main, ["estimate", path, *flags.split()])
    found = pd.DataFrame(json.loads(done.stdout)["estimates"])
    np.testing.assert_allclose(
        found[["estimate", "se"]], result.summary()[["estimate", "rubin_se"]]
    )
