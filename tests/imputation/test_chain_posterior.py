"""Whichever model "auto" takes, fit.idata has the causal chain's regressions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from tables import QUIET, ROLES

import miate
from miate.imputation import fitted
from miate.support.compat import groups_of
from miate.support.wrapper import unwrap


def clumped(incomplete):
    rng, n = np.random.default_rng(1), 300
    x1, a = rng.normal(size=n), rng.integers(2, size=n)
    x2 = rng.normal(4 * rng.integers(2, size=n), 0.4)
    data = pd.DataFrame({"y": rng.normal(a + 2 * x1 + 0.3 * x2), "a": a, "x1": x1, "x2": x2})
    return data.assign(**{name: data[name].mask(rng.random(n) < 0.2) for name in incomplete})


def estimated(data):
    result = miate.estimate(data, **ROLES, estimators="regression", m=3, **QUIET)
    assert unwrap(result.fit.model).is_flexible
    return result


def posterior_of(fit):
    return groups_of(fit.idata)["posterior"]


@pytest.fixture(scope="module", params=[["x2"], ["x2", "y", "a"]], ids="-".join)
def case(request):
    return (data := clumped(request.param)), estimated(data)


def test_the_coefficients_are_those_of_the_causal_chain(case):
    data, result = case
    found = posterior_of(result.fit)
    causal = miate.causal_model(data, **ROLES, imputation="causal").fit(
        random_seed=2, progressbar=False
    )
    for name in ("a_coef", "y_coef", "y_sigma"):
        expected, draws = posterior_of(causal)[name], ("chain", "draw")
        mean, spread = expected.mean(draws), expected.std(draws)
        xr.align(found[name].mean(draws), mean, join="exact")
        assert found[name].dims == expected.dims
        # Each fit has at least 100 effective draws, so the means differ by 0.14 spreads at most.
        assert (abs(found[name].mean(draws) - mean) < 4 * 0.14 * spread).all()
    assert ("flexible_y_coef" in found) == data["y"].isna().any()


def test_they_change_nothing_else(case):
    fit = case[1].fit
    again = miate.Fit(fit.model, fit.idata, random_seed=fit.random_seed)
    pd.testing.assert_frame_equal(again.completed(1)[0], fit.completed(1)[0])
    prior = pm.stats.compute_log_prior(
        fit.idata,
        model=fit.model.pymc_model,
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    assert np.isfinite(prior["x2_raw"]).all()


def test_the_outcome_has_replicates(case):
    data, result = case
    groups = groups_of(result.fit.idata_with(posterior_predictive=True))
    assert set(groups["posterior_predictive"]) == {"x2", "a", "y"}
    np.testing.assert_array_equal(groups["observed_data"]["y"], data["y"].dropna())


def test_only_a_look_pays_and_a_saved_result_gives_the_same(tmp_path, monkeypatch):
    runs, sample = [], fitted.sample
    monkeypatch.setattr(fitted, "sample", lambda *args: runs.append(1) or sample(*args))
    result = estimated(clumped(["x2", "y"]))
    result.save(tmp_path / "before.nc")
    assert len(runs) == 1
    assert result.fit.idata is result.fit.idata
    assert len(runs) == 2
    result.save(tmp_path / "after.nc")
    for name in ("before.nc", "after.nc"):
        fit = miate.load(tmp_path / name).fit
        xr.testing.assert_identical(posterior_of(fit), posterior_of(result.fit))
        pd.testing.assert_frame_equal(fit.completed(1)[0], result.fit.completed(1)[0])
    assert len(runs) == 3
