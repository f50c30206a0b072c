"""The files in models/ run as a user would run them, and real tables need only column names."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from tables import QUIET

import miate

MODELS = Path(__file__).parents[1] / "models"
# Real tables have a few extreme weights, and saying so is right.
pytestmark = pytest.mark.filterwarnings("ignore:Extreme weights:miate.MiateWarning")


def run(name, arguments, monkeypatch, capsys):
    """Each estimator's printed estimate and standard error, and all that was printed."""
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines() if " ATE " in line]
    assert len(rows) == 4
    return *np.array([row[2:4] for row in rows], dtype=float).T, printed


@pytest.mark.parametrize(
    ("name", "truth"),
    [("scenario_mar", -1), ("scenario_mnar", -1), ("mixed_types", 1), ("own_family", 1)],
)
def test_a_worked_model_finds_its_true_effect(name, truth, monkeypatch, capsys):
    estimate, se, _ = run(name, [], monkeypatch, capsys)
    assert (np.abs(estimate - truth) < 4 * se).all()


def test_the_demo_is_near_the_books_complete_case_answer(monkeypatch, capsys):
    estimate, se, printed = run("nhefs", [], monkeypatch, capsys)
    assert "1,629 rows" in printed
    assert (np.abs(estimate - 3.44) < se).all()


# Reference values from a separate PyMC model, to two decimals: regression, ipw_ht and AIPW.
def test_nhanes_under_mar(reference_data, monkeypatch, capsys):
    estimate, se, _ = run("nhanes", ["MAR", reference_data / "nhanes"], monkeypatch, capsys)
    assert (np.abs(estimate[:3] - [-0.33, -0.51, -0.25]) < 0.005 + 0.1 * se[:3]).all()


@pytest.mark.slow
def test_nhanes_under_mnar(reference_data, monkeypatch, capsys):
    with pytest.warns(miate.MiateWarning, match="poverty_ratio"):
        estimate, se, _ = run("nhanes", ["MNAR", reference_data / "nhanes"], monkeypatch, capsys)
    assert (np.abs(estimate[:3] - [-0.38, -0.40, -0.32]) < 0.005 + 0.1 * se[:3]).all()


def test_lalonde_is_within_a_standard_error_of_its_complete_table(reference_data):
    names = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
    options = {"outcome": "re78", "treatment": "treat", "confounders": names, "m": 20} | QUIET
    incomplete, complete = (
        miate.estimate(reference_data / f"{name}.csv", **options).summary()
        for name in ("lalonde_mis", "lalonde_mis_complete")
    )
    assert (np.abs(incomplete.estimate - complete.estimate) < incomplete.se).all()


@pytest.mark.slow
def test_nhefs_with_eight_incomplete_confounders():
    complete = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "wt71"]
    incomplete = ["sbp", "dbp", "cholesterol", "income", "price71", "tax71", "hightax82"]
    result = miate.estimate(
        miate.datasets.nhefs(),
        outcome="wt82_71",
        treatment="qsmk",
        confounders=[*complete, *incomplete, "alcoholhowmuch"],
        **QUIET,
    )
    summary = result.summary()
    assert result.fit.convergence.ok
    assert (np.abs(summary.estimate - 3.44) < 2 * summary.se).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(No|Poor) overlap:miate.MiateWarning")
def test_rhc_with_all_its_confounders(reference_data):
    data = pd.read_csv(reference_data / "rhc.csv").fillna({"cat2": "none"})
    others = ["X", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "t3d30"]
    names = data.columns.drop([*others, "dth30", "swang1"])
    # Patients in a coma could not be asked about their daily activities.
    with pytest.warns(miate.MiateWarning, match="'adld3p' is observed in only 4 of the 436 rows"):
        result = miate.estimate(
            data, outcome="dth30", treatment="swang1", treated="RHC", confounders=names, **QUIET
        )
    summary = result.summary()
    assert result.fit.convergence.ok
    assert (summary.mc_se < 0.1 * summary.se).all()


def test_a_fit_of_a_bare_pymc_model_says_how_to_wrap_it():
    with pytest.raises(miate.MiateError, match="from_pymc"):
        miate.Fit(pm.Model(), None)
