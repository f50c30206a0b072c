import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from tables import MIXED_ROLES, mixed

import miate
from miate.support.compat import USES_DATATREE, groups_of


@pytest.fixture(scope="module")
def chain():
    data = miate.datasets.simulate("a", n=150, random_seed=1)
    priors = {
        "Intercept": pm.Normal.dist(5, 0.5),
        "x1": pm.Normal.dist(-2, 0.1),
        "sigma": pm.Normal.dist(0, 3),
    }
    conditionals = [
        miate.Conditional("x2 ~ x1", miate.Normal(), priors=priors),
        miate.Conditional("a ~ x1 + x2"),
        miate.Conditional("y ~ a * x1 + x2", priors={"x2": 0.25}),
    ]
    return data, miate.JointModel(data, conditionals).prior_predictive(600, random_seed=1)


def test_named_priors_are_drawn_in_the_users_units_and_cut_to_their_range(chain):
    prior = groups_of(chain[1])["prior"].squeeze("chain")
    for draws, expected in [
        (prior["x2_coef"].sel(x2_term="Intercept"), stats.norm(5, 0.5)),
        (prior["x2_coef"].sel(x2_term="x1"), stats.norm(-2, 0.1)),
        (prior["x2_sigma"], stats.halfnorm(0, 3)),
        (prior["a_raw"].isel(a_index=1), stats.norm(0, 2.5)),
    ]:
        assert stats.kstest(draws.values, expected.cdf).pvalue > 0.001


def test_each_column_follows_the_simulated_ones_before_it(chain):
    data, groups = chain[0], groups_of(chain[1])
    x2, a, y = (groups["prior_predictive"][name].values[0] for name in ("x2", "a", "y"))
    x1, prior = data["x1"].to_numpy(), groups["prior"].squeeze("chain")
    terms = {"Intercept": 1, "a": a, "x1": x1, "a:x1": a * x1, "x2": x2}
    mean = sum(prior["y_coef"].sel(y_term=t).values[:, None] * x for t, x in terms.items())
    z = (y - mean) / prior["y_sigma"].values[:, None]
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    assert (a != data["a"].to_numpy()).mean() > 0.3
    np.testing.assert_array_equal(groups["observed_data"]["x2"], data["x2"].dropna())


@pytest.mark.filterwarnings("ignore:Dataset.to_array", "ignore:Passing a dict or None as alias")
def test_arviz_plots_it(chain):
    if USES_DATATREE:
        az.plot_ppc_dist(chain[1], group="prior_predictive", var_names=["x2"], num_samples=3)
    else:
        az.plot_ppc(chain[1], group="prior", var_names=["x2"], num_pp_samples=3)


@pytest.mark.parametrize("imputation", ["causal", "flexible"])
def test_mixed_columns_get_their_own_levels_and_a_seed_repeats(imputation):
    model = miate.causal_model(mixed(200), **MIXED_ROLES, imputation=imputation)
    first, second = (groups_of(model.prior_predictive(20, 1))["prior_predictive"] for _ in range(2))
    xr.testing.assert_identical(first, second)
    assert set(np.unique(first["region"])) == {0, 1, 2}
    assert first["lab"].shape == (1, 20, 200)
    assert np.isfinite(first["lab"]).all()


def test_a_count_that_overflows_is_nan_and_is_reported():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=40), "visits": rng.poisson(3, 40)})
    model = miate.JointModel(
        data, [miate.Conditional("visits ~ x", miate.Poisson(), priors={"x": 60.0})]
    )
    with pytest.warns(miate.MiateWarning, match="are NaN .*% of 'visits'"):
        visits = groups_of(model.prior_predictive(5, 1))["prior_predictive"]["visits"].values
    assert np.isnan(visits[..., data["x"].argmax()]).all()
    assert (visits[..., data["x"].argmin()] == 0).all()
    with pytest.raises(miate.MiateError, match=r"draws=100000000 .* Use at most"):
        model.prior_predictive(10**8)
