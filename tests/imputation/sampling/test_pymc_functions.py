"""PyMC's and ArviZ's own functions take a fit, and give its posterior's answers."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from tables import QUIET

import miate
from miate.support.compat import USES_DATATREE, groups_of


def quick():
    """PyTensor's Python mode, since compiling would take longer than these few draws."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.fixture(scope="module", params=[True, False], ids=["integrated", "latent"])
def fit(request):
    data = miate.datasets.simulate("a", n=100, random_seed=1)
    priors = {"x1": pm.Laplace.dist(1, 0.5), "Intercept": pm.Normal.dist(0, 2)}
    priors["sigma"] = pm.HalfNormal.dist(3)
    chain = [miate.Conditional("x2 ~ x1", priors=priors), miate.Conditional("y ~ x1 + x2")]
    return miate.JointModel(data, chain, integrate=request.param).fit(**QUIET)


def test_the_log_prior_is_the_one_that_the_user_named(fit):
    graph = fit.model.pymc_model
    found = pm.stats.compute_log_prior(
        fit.idata, model=graph, extend_inferencedata=False, **quick()
    )
    posterior = groups_of(fit.idata)["posterior"]
    intercept, slope = np.moveaxis(posterior["x2_coef"].values, -1, 0)
    sigma = posterior["x2_sigma"].values
    expected = stats.norm(0, 2).logpdf(intercept) + stats.laplace(1, 0.5).logpdf(slope)
    expected += stats.halfnorm(0, 3).logpdf(sigma) + np.log(sigma)
    assert np.ptp(found["x2_raw"].values - expected) < 1e-8


def test_deterministics_are_computed_again(fit):
    posterior = groups_of(fit.idata)["posterior"]
    found = pm.compute_deterministics(posterior, model=fit.model.pymc_model, **quick())
    np.testing.assert_allclose(found["y_coef"], posterior["y_coef"])


def assert_gives_the_posterior(fit):
    # With y_coef left out of the trace, PyMC must compute it from the free variables.
    posterior = groups_of(fit.idata)["posterior"].isel(draw=slice(5))
    with pytest.warns(UserWarning, match="Potentials"):
        found = pm.sample_posterior_predictive(
            posterior.drop_vars("y_coef"), fit.model.pymc_model, var_names=["y_coef"], **quick()
        )
    np.testing.assert_allclose(found["posterior_predictive"]["y_coef"], posterior["y_coef"])


def test_posterior_predictive_sampling_gives_no_prior_draws(fit):
    assert_gives_the_posterior(fit)


def test_nor_does_it_for_a_file_of_the_first_release():
    saved = Path(__file__).parents[2] / "release" / "fixtures" / "0.1.0" / "pymc5.nc"
    assert_gives_the_posterior(miate.load(saved).fit)


def test_pymc_is_refused_a_draw_from_a_named_prior(fit):
    with pytest.raises(miate.MiateError, match=r"Use model\.prior_predictive\(\)"):
        pm.draw(fit.model.pymc_model["x2_raw"], mode="FAST_COMPILE")


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
def test_loo_pit_forgets_the_outcome_that_a_missing_predictor_was_drawn_from():
    rng = np.random.default_rng(1)
    x = rng.normal(size=200)
    data = pd.DataFrame({"x": np.where(rng.random(200) < 0.4, np.nan, x)})
    data["y"] = y = x + rng.normal(size=200)
    chain = [miate.Conditional("x ~ 1"), miate.Conditional("y ~ x")]
    fit = miate.JointModel(data, chain).fit(**QUIET)
    idata = fit.idata_with(log_likelihood=True, posterior_predictive=True)
    pit = np.asarray(az.loo_pit(idata)["y"] if USES_DATATREE else az.loo_pit(idata, y="y"))

    mean = groups_of(idata)["posterior"].mean(["chain", "draw"])
    (intercept, slope), gaps = mean["y_coef"].values, data["x"].isna()
    centre = intercept + slope * data["x"].fillna(mean["x_coef"].item())
    spread = np.hypot(mean["y_sigma"].item(), gaps * slope * mean["x_sigma"].item())
    errors = np.abs(pit - stats.norm(centre, spread).cdf(y))
    # A proportion of 400 draws is off by about 0.02. Without weights, the gaps' rows are by 0.07.
    assert errors[gaps].mean() < 0.04
    assert errors[~gaps].mean() < 0.025
