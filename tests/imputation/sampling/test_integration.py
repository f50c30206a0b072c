"""Integrating cells out gives the posterior that latent variables give, or steps aside."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tables import QUIET, ROLES, assert_same_posterior, scenario_model, with_holes

import miate
from miate.imputation.cells.gauss_rules import tailored
from miate.imputation.density.parameters import to_posterior
from miate.imputation.sampling import integration
from miate.imputation.sampling.graph import LATENT
from miate.imputation.sampling.target import Target
from miate.support.wrapper import unwrap


def steep(integrate):
    rng = np.random.default_rng(1)
    frame = miate.datasets.simulate("b", n=400, random_seed=11, complete=True)
    frame["x2"] = frame.x2.where(rng.normal(1.5 + 2.5 * frame.x2) > 0)
    return miate.causal_model(
        frame, **ROLES, missingness="MNAR", link="probit", integrate=integrate
    )


def squared(integrate):
    rng = np.random.default_rng(2)
    frame = miate.datasets.simulate("a", n=300, random_seed=12, complete=True)
    frame["y"] += 0.4 * frame.x2**2
    roles = ROLES | {"confounders": "x1 + x2 + I(x2**2)"}
    return miate.causal_model(with_holes(frame, rng, 0.3, ["x2"]), **roles, integrate=integrate)


def two_bounded_cells(integrate):
    rng = np.random.default_rng(3)
    frame = miate.datasets.simulate("a", n=300, random_seed=13, complete=True)
    frame["x1"], frame["x2"] = frame.x1.clip(-1, 1.5), frame.x2.clip(-1)
    families = {"x1": miate.Censored(-1, 1.5), "x2": miate.Censored(-1, latent=True)}
    frame = with_holes(frame, rng, 0.2, ["x1", "x2"])
    return miate.causal_model(frame, **ROLES, families=families, integrate=integrate)


def scenario_d(integrate):
    return scenario_model("d", 400, integrate=integrate)


@pytest.mark.parametrize("build", [scenario_d, steep, squared, two_bounded_cells])
def test_same_posterior_as_latent_variables(build):
    fast, plain = (
        build(integrate).fit(draws=500, tune=150, **QUIET) for integrate in (True, False)
    )
    assert unwrap(fast.model).integration.cover.components.dimension.any()
    assert not unwrap(plain.model).integration.cover.components.dimension.any()
    assert_same_posterior(fast, plain)


def test_rough_nodes_give_way_before_sampling(monkeypatch):
    monkeypatch.setattr(integration, "_TOLERANCE", 1e-12)
    assert LATENT in steep(True).pymc_model.named_vars


def test_rough_nodes_give_way_after_sampling(monkeypatch):
    model = scenario_model("a", 150)
    assert LATENT not in model.pymc_model.named_vars
    monkeypatch.setattr(integration, "_TOLERANCE", 1e-12)
    assert LATENT in model.fit(**QUIET).model.pymc_model.named_vars


def test_a_cell_with_two_modes_takes_a_grid_where_few_nodes_fail(monkeypatch):
    few_nodes = squared(True).fit(draws=500, tune=150, **QUIET)

    def too_few(cover, raw, size, curved):
        return tailored(cover, raw, 1, curved)

    monkeypatch.setattr(integration, "tailored", too_few)
    on_a_grid = squared(True).fit(draws=500, tune=150, **QUIET)
    assert unwrap(on_a_grid.model).integration.nodes > 9
    assert LATENT not in on_a_grid.model.pymc_model.named_vars
    assert_same_posterior(on_a_grid, few_nodes)


def test_a_cell_with_two_modes_is_drawn_from_both():
    rng = np.random.default_rng(4)
    v = rng.normal(size=400)
    frame = with_holes(pd.DataFrame({"v": v, "w": rng.normal(2 * v**2)}), rng, 0.25, ["v"])
    model = miate.JointModel(frame, [miate.Conditional("v ~ 1"), miate.Conditional("w ~ I(v**2)")])
    far = (frame.v.isna() & (frame.w > 4)).to_numpy()
    imputed = np.array([table.v[far] for table in model.fit(**QUIET).completed(100)])
    assert np.abs(imputed).mean() > 1.3
    # Each row is on either side about half the time; the fitted mean of v tilts it a little.
    assert np.abs((imputed > 0).mean(axis=0) - 0.5).max() < 0.1 + 4 * 0.05


def test_many_continuous_cells_are_drawn_from_the_normal_conditional():
    rng = np.random.default_rng(5)
    values = rng.normal(size=(300, 5)).cumsum(axis=1)
    frame = pd.DataFrame(values, columns=list("pqrsw"))
    frame.loc[:59, list("pqrs")] = np.nan
    formulas = ["p ~ 1", "q ~ p", "r ~ q", "s ~ r", "w ~ s"]
    fit = miate.JointModel(frame, [miate.Conditional(f) for f in formulas]).fit(**QUIET)
    p = to_posterior(unwrap(fit.model).joint, unwrap(fit).imputer.centre[None, None]).isel(
        chain=0, draw=0
    )
    links = np.linalg.inv(np.eye(5) - np.diag([p[f"{k}_coef"].values[1] for k in "qrsw"], -1))
    mean = links @ [p[f"{k}_coef"].values[0] for k in "pqrsw"]
    covariance = links * [float(p[f"{k}_sigma"]) ** 2 for k in "pqrsw"] @ links.T
    slope = covariance[:4, 4] / covariance[4, 4]
    root = np.linalg.cholesky(covariance[:4, :4] - np.outer(slope, covariance[4, :4]))
    expected = mean[:4, None] + np.outer(slope, frame.w[:60] - mean[4])
    tables = islice(unwrap(fit).imputer.reference_tables(), 50)
    z = np.array([np.linalg.solve(root, [t[k][:60] for k in "pqrs"] - expected) for t in tables])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert abs(np.mean(z[1:] * z[:-1])) < 0.005 + 4 / np.sqrt(z[1:].size)


@pytest.mark.filterwarnings("ignore:Column 'x2' is .*observed in")
@pytest.mark.parametrize("complete_treated", [0, 2, 1000])
def test_sufficient_statistics_give_the_density_of_every_row(complete_treated):
    frame = miate.datasets.simulate("a", 300, 1, complete=True)
    frame["x2"] = np.sign(frame.x2).mask((frame.a == 1) & (frame.a.cumsum() > complete_treated))
    frame.loc[::7, "x2"] = np.nan
    conditionals = [
        miate.Conditional("x2 ~ x1", priors={"x1": 0.2}),
        miate.Conditional("a ~ x1 + x2"),
        miate.Conditional("y ~ x1 * x2", by="a", priors={"x2": 1.5}),
    ]
    model = miate.JointModel(frame, conditionals)
    mode, integration = unwrap(model).mode, unwrap(model).integration
    density = Target(model.pymc_model, mode.raw, mode.root)
    positions = np.random.default_rng(1).normal(size=(3, density.dimension))
    raws = [density.parameters(position) for position in positions]
    by_row = integration.cover.log_likelihood(raws) + np.array(
        [*map(unwrap(model).prior.logp, raws)]
    )
    np.testing.assert_allclose(np.diff([density(p)[0] for p in positions]), np.diff(by_row))
