"""A fit says when NUTS ran on a quadratic in the place of some rows' likelihood."""

import numpy as np
import pytest
from tables import QUIET, ROLES

import miate
from miate.imputation.sampling.expansion import Expansion, added
from miate.imputation.sampling.target import Target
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


def test_two_expansions_about_different_centres_add_up():
    rng = np.random.default_rng(1)
    one, other = (Expansion(*rng.normal(size=(2, 4)), rng.normal(size=(4, 4))) for _ in range(2))
    points = rng.normal(size=(20, 4))

    def heights(expansion):
        away = points - expansion.centre
        return away @ expansion.gradient - 0.5 * ((away @ expansion.root) ** 2).sum(axis=1)

    assert np.ptp(heights(added(one, other)) - heights(one) - heights(other)) < 1e-10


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
