import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tables import QUIET, ROLES, scenario_model

import miate
from miate import diagnostics
from miate.data.table import Column
from miate.imputation.completing import identification
from miate.inference import soundness
from miate.support.wrapper import unwrap


@pytest.mark.parametrize("scenario", ["b", "d"])
def test_identified_scenarios_are_quiet(scenario):
    fit = scenario_model(scenario, 3000).fit(**QUIET)
    assert miate.pool(miate.analyze(fit, ["regression"], m=20, progressbar=False)).warnings == ()
    for check in diagnostics.identification, diagnostics.imputations, diagnostics.predictive:
        assert check(fit).ok
    assert diagnostics.identification(fit).plot().get_yticklabels()


def test_a_confounder_that_nothing_tells_about_warns():
    rng, n = np.random.default_rng(1), 600
    x1, x2, noise = rng.normal(size=(3, n))
    a = rng.random(n) < 0.5
    x2[rng.random(n) < 0.3] = np.nan
    data = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": x1 - a + noise})
    model = miate.causal_model(data, **ROLES, missingness="MNAR", integrate=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", miate.MiateWarning)
        fit = model.fit(draws=200, tune=100, **QUIET)
        result = miate.pool(miate.analyze(fit, "regression", m=5, progressbar=False))
    (text,) = (text for text in result.warnings if "barely identify" in text)
    assert text in [str(warning.message) for warning in caught]
    assert not diagnostics.identification(result).ok


def test_one_wild_table_is_chance_but_many_are_not(scenario_a):
    parts = unwrap(scenario_a).martingale
    errors = parts.by_table - parts.estimate
    one = errors.copy()
    one[0] = 14 * errors.std(axis=0)

    def checked(errors):
        by_table = parts.estimate + errors - errors.mean(axis=0)
        return soundness.between_table_ratio(replace(parts, by_table=by_table))

    (ratio, off), (same_ratio, all_off) = checked(one), checked(errors * np.sqrt(5))
    assert ratio[0] == pytest.approx(same_ratio[0], rel=0.1)
    assert (off[0], all_off[0]) == (False, True)


@pytest.mark.parametrize(
    ("kind", "observed", "imputed", "words"),
    [
        ("numeric", np.linspace(0, 1, 100), np.linspace(0.93, 1, 40), "above 96%"),
        ("numeric", np.linspace(0, 1, 100), np.linspace(-2, 3, 40), "outside the observed range"),
        ("nominal", np.arange(99) % 3.0, np.ones(40), "100% are b, as 33%"),
        ("nominal", np.arange(99) % 3.0, np.arange(40) % 2.0, None),
        ("numeric", np.linspace(0, 1, 100), np.full(3, 9.0), None),
    ],
)
def test_implausible_imputations(kind, observed, imputed, words):
    column = Column("x", "x", kind, observed, tuple("abc") * (kind == "nominal"))
    found = identification.implausibility(column, imputed[None])
    assert words in found if words else found == ""


@pytest.mark.slow
def test_nhanes_under_free_mnar_warns(reference_data):
    declare = runpy.run_path(Path(__file__).parents[2] / "models" / "nhanes.py")["model"]
    model = declare(pd.read_csv(reference_data / "nhanes_2015_2016.csv"), "MNAR")
    with pytest.warns(miate.MiateWarning, match="'poverty_ratio' are far from the observed"):
        result = miate.pool(
            miate.analyze(model.fit(**QUIET), "regression", m=20, progressbar=False)
        )
    assert "nearly a cut-off" in diagnostics.identification(result).verdict
    assert not diagnostics.imputations(result).ok
