"""Each PyMC model in models/ recovers a known truth, and runs on its real data."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import expit
from tables import QUIET, scenario_model

import miate
from miate.cli import main

MODELS = Path(__file__).parents[3] / "models"
slow = pytest.mark.slow


def pooled(name, data, **options):
    file = runpy.run_path(str(MODELS / f"pymc_{name}.py"))
    fit = file["model"](data, **options).fit(cores=1, **QUIET)
    return miate.pool(miate.analyze(fit, **file["analysis"], progressbar=False))


# Each gives a table and its true values. The gaps are such that complete cases would miss those.
def schools(rng, n=2000):
    school, (small, girl) = np.arange(n) % 100, 1 * (rng.random((2, n)) < 0.5)
    level = rng.normal(0, 30, 100)[school]
    reading = rng.normal(500 + level + 10 * small + 15 * girl, 40)
    reading[rng.random(n) < expit(-level / 15 - 1 + small) * 0.9] = np.nan
    columns = {"school": school, "small": small, "girl": girl, "reading": reading}
    return pd.DataFrame(columns), {"Intercept": 500, "small": 10, "girl": 15}


def detection_limit(rng, n=600):
    age = rng.normal(40, 10, n)
    virus = rng.normal(8 - age / 20, 3)
    columns = {"age": age, "healthy": rng.normal(70 - 0.3 * age - 2 * virus, 5)}
    data = pd.DataFrame(columns | {"log_virus": np.where(virus < np.log(400), np.nan, virus)})
    return data, {"Intercept": 70, "age": -0.3, "log_virus": -2}


def selection(rng, n=2000):
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["educ", "exper", "age", "nwifeinc"])
    data = data.assign(expersq=data.exper**2, kidslt6=rng.poisson(0.5, n))
    wage = rng.normal(1 + 0.4 * data.educ + 0.2 * data.exper, 0.7)
    works = rng.random(n) < expit(2 * wage - 1 - data.kidslt6 - data.nwifeinc)
    truth = {"Intercept": 1, "educ": 0.4, "exper": 0.2, "expersq": 0}
    return data.assign(lwage=np.where(works, wage, np.nan)), truth


def measurement_error(rng, n=4000):
    true = rng.random(n) < 0.4
    columns = {"advanced": rng.random(n) < 0.2 + 0.6 * true, "local": true ^ (rng.random(n) < 0.2)}
    columns["relapse"] = rng.random(n) < 0.1 + 0.1 * columns["advanced"] + 0.6 * true
    validated = np.where(rng.random(n) < 0.2, true, np.nan)
    return (1 * pd.DataFrame(columns)).assign(unfavourable=validated), {"ATE": 0.1}


@pytest.mark.parametrize(
    "simulate",
    [
        detection_limit,
        *(pytest.param(f, marks=slow) for f in (schools, selection, measurement_error)),
    ],
)
def test_it_recovers_the_truth(simulate):
    data, truth = simulate(np.random.default_rng(1))
    result = pooled(simulate.__name__, data)
    found = result.summary().set_index("term").loc[list(truth)]
    assert (abs(found.estimate - list(truth.values())) < 4 * found.se).all()
    assert result.warnings == ()
    assert miate.diagnostics.imputations(result).ok


@slow
@pytest.mark.filterwarnings("ignore:Extreme weights:miate.MiateWarning")
@pytest.mark.parametrize("scenario", "ab")
def test_the_scenarios_agree_with_the_chain(scenario):
    data = miate.datasets.simulate(scenario, random_seed=1)
    result = pooled("scenario", data, at_random=scenario == "a")
    assert ("MNAR" in repr(result)) == (scenario == "b")
    fit = scenario_model(scenario, 3000, imputation="causal").fit(cores=1, **QUIET)
    ours, chain = result.summary(), miate.pool(miate.analyze(fit, progressbar=False)).summary()
    assert (abs(ours.estimate + 1) < 4 * ours.se).all()
    assert (abs(ours.estimate - chain.estimate) < 4 * np.hypot(ours.mc_se, chain.mc_se)).all()
    np.testing.assert_allclose(ours.se, chain.se, rtol=0.05)


@slow
@pytest.mark.parametrize("path", sorted(MODELS.glob("pymc_*.py")), ids=lambda path: path.stem)
def test_it_runs_as_a_script(path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [path.name])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert "martingale variance" in " ".join(printed.split())
    assert "Warning" not in printed


@slow
def test_the_command_takes_such_a_file(tmp_path):
    detection_limit(np.random.default_rng(1))[0].to_csv(path := tmp_path / "lab.csv", index=False)
    model = MODELS / "pymc_detection_limit.py"
    run = CliRunner().invoke(main, ["estimate", str(path), "--model", str(model), "--seed", "1"])
    assert run.exit_code == 0
    assert "healthy ~ log_virus + age" in " ".join(run.stdout.split())
