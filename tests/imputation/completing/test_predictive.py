import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tables import QUIET, with_holes

import miate
from miate.support.compat import USES_DATATREE, groups_of

NAMES = ["u", "v", "w", "z"]


@pytest.fixture(scope="module")
def gaussian():
    """A chain of normals, whose observed-data likelihood is known; a row lacks 0 to 4 cells."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(150, 4)).cumsum(axis=1), columns=NAMES)
    data = with_holes(data, rng, 0.08, NAMES)
    data.iloc[:3] = [[np.nan] * 3 + [1.0], [np.nan] * 4, [np.nan, 0.5, np.nan, 2.0]]
    chain = [miate.Conditional(f) for f in ("u ~ 1", "v ~ u", "w ~ v", "z ~ w")]
    fit = miate.JointModel(data, chain).fit(draws=300, tune=100, **QUIET)
    return data, fit, fit.idata_with(log_likelihood=True, posterior_predictive=True)


def moments(draw):
    slopes = np.diag([draw[f"{name}_coef"].values[1] for name in NAMES[1:]], -1)
    mixing = np.linalg.inv(np.eye(4) - slopes)
    root = mixing * [draw[f"{name}_sigma"].item() for name in NAMES]
    return mixing @ [draw[f"{name}_coef"].values[0] for name in NAMES], root @ root.T


def test_log_likelihood_is_the_marginal_normal(gaussian):
    data, fit, idata = gaussian
    groups = groups_of(idata)
    assert set(groups_of(fit.idata)) == {"posterior", "sample_stats"}
    assert list(groups["log_likelihood"]["row"].values) == [0, *range(2, 150)]
    for at in {"chain": 0, "draw": 3}, {"chain": 1, "draw": 200}:
        mean, covariance = moments(groups["posterior"].sel(at))
        for found in groups["log_likelihood"]["observed"].sel(at):
            row = data.iloc[found["row"].item()].to_numpy()
            seen = ~np.isnan(row)
            exact = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            # Three cells are integrated by importance sampling, and fewer by quadrature.
            tolerance = 0.02 if seen.sum() == 1 else 1e-4
            assert found.item() == pytest.approx(exact.logpdf(row[seen]), abs=tolerance)


def test_replicates_are_paired_with_their_draw(gaussian):
    data, _, idata = gaussian
    groups = groups_of(idata)
    np.testing.assert_array_equal(groups["observed_data"]["u"], data["u"].dropna())
    drawn, posterior = groups["posterior_predictive"]["u"], groups["posterior"]
    z = (drawn - posterior["u_coef"].squeeze()) / posterior["u_sigma"]
    # Paired with other draws, these would have twice the variance.
    means = (z.mean("u_row") * np.sqrt(z.sizes["u_row"])).values.ravel()
    assert means.var() == pytest.approx(1, abs=4 * np.sqrt(2 / len(means)))


# ArviZ's own plots use what xarray and Matplotlib have deprecated.
@pytest.mark.filterwarnings("ignore:Dataset.to_array", "ignore:Passing a dict or None as alias")
def test_arviz_takes_the_container_as_it_is(gaussian):
    _, fit, idata = gaussian
    assert len(az.summary(fit.idata, var_names="~_raw", filter_vars="like")) == 11
    assert az.loo(idata).n_data_points == 149
    az.plot_trace(fit.idata, var_names=["v_coef"])
    az.plot_rank(fit.idata, var_names=["v_coef"])
    az.plot_energy(fit.idata)
    if USES_DATATREE:
        az.plot_ppc_dist(idata, var_names=["v"], num_samples=5)
    else:
        az.plot_ppc(idata, var_names=["v"], num_pp_samples=5)


def test_gibbs_rows_are_refused_a_likelihood():
    rng = np.random.default_rng(1)
    names = [f"c{k}" for k in range(5)]
    data = pd.DataFrame(rng.choice(list("abcdef"), (120, 5)), columns=names)
    data["y"] = rng.normal(size=120)
    data.loc[0, names] = None
    chain = [miate.Conditional(f"{name} ~ 1") for name in names]
    model = miate.JointModel(data, [*chain, miate.Conditional(f"y ~ {' + '.join(names)}")])
    with pytest.warns(miate.MiateWarning, match="not converged"):
        fit = model.fit(draws=8, tune=5, chains=1, **QUIET)
    with pytest.raises(miate.MiateError, match="too many missing categories"):
        fit.idata_with(log_likelihood=True)
    replicates = groups_of(fit.idata_with(posterior_predictive=True))["posterior_predictive"]
    assert set(np.unique(replicates["c0"])) == set(range(6))
