"""A fit says when NUTS ran on a quadratic in the place of some rows' likelihood."""

from types import SimpleNamespace

import numpy as np
import pytest
from tables import MIXED_ROLES, QUIET, ROLES, mixed

import miate
from miate.imputation import fitted
from miate.imputation.sampling import integration
from miate.imputation.sampling.expansion import positive_part
from miate.imputation.sampling.target import NormalTarget, Target
from miate.support.wrapper import unwrap


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
@pytest.mark.parametrize("imputation", ["causal", "flexible"])
def test_the_fit_and_the_methods_count_the_expanded_rows(imputation, tmp_path):
    data = miate.datasets.simulate("a", 200, 1)
    data.loc[::5, "x1"] = None
    options = {"estimators": "regression", "imputation": imputation, "m": 3}
    miate.estimate(data, **ROLES, **options, **QUIET).save(tmp_path / "result.nc")
    result = miate.load(tmp_path / "result.nc")
    # The flexible model has x2 last, so only a missing x1 that x2 tells of is in its likelihood.
    count = (data["x1"].isna() & data["x2"].notna()).sum() if imputation == "flexible" else 0
    assert unwrap(result.fit).expanded_rows == count
    result.report(page := tmp_path / "report.html")
    for text in (repr(result.fit), result.fit._repr_html_(), page.read_text("utf-8")):
        assert (f"{count} of the 200 rows was approximated" in " ".join(text.split())) == (
            count > 0
        )


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_turning_the_axes_leaves_the_density_as_it_is():
    data = miate.datasets.simulate("a", 200, 1)
    data.loc[::5, "x1"] = None
    model = unwrap(miate.causal_model(data, **ROLES, imputation="flexible"))
    size, mode = model.joint.size, model.mode
    plain = Target(model.pymc_model, np.zeros(size), np.eye(size))
    turned = Target(model.pymc_model, mode.raw, mode.root, model.integration.expansion)
    for position in np.random.default_rng(1).normal(size=(3, size)):
        (logp, gradient), expected = turned(position), plain(turned.parameters(position))
        assert logp == pytest.approx(expected[0], rel=1e-12)
        assert gradient == pytest.approx(expected[1] @ turned.root)


def test_only_the_directions_that_curve_upwards_are_flattened():
    rng = np.random.default_rng(2)
    unit, curvature = rng.normal(size=(5, 5)), np.array([3.0, -2, 0, 1e-3, -1e-3])
    axes = np.linalg.inv(unit).T @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    joint = SimpleNamespace(factors=[SimpleNamespace(prior_sd=np.ones(5))], is_flexible=False)
    found = positive_part(axes * curvature @ axes.T, unit, joint)
    assert found == pytest.approx(axes * curvature.clip(0) @ axes.T)


def test_a_large_flexible_model_is_sampled_on_the_density_of_its_graph(monkeypatch):
    monkeypatch.setattr(integration, "_MOST_EXACT_PARAMETERS", 10)
    model = unwrap(miate.causal_model(mixed(300), **MIXED_ROLES, imputation="flexible"))
    target = fitted._target(model)
    assert isinstance(target, NormalTarget)
    assert model.integration.expanded_rows == 300
    graph = Target(model.pymc_model, target.centre, target.root)
    top = graph(np.zeros(target.size))[0]
    for position in np.random.default_rng(1).normal(size=(3, target.size)):
        assert graph(position)[0] - top == pytest.approx(target(position)[0])
        assert graph(position)[1] == pytest.approx(target(position)[1], abs=1e-6)
