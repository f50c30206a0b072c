"""Rows past a limit enter by their expansion, which must leave the posterior where it was."""

import numpy as np
import pytest
from tables import MIXED_ROLES, mixed

import miate
from miate.imputation.sampling import integration
from miate.imputation.sampling.target import Target
from miate.support.wrapper import unwrap


@pytest.mark.parametrize("imputation", ["causal", "flexible"])
def test_slope_and_curvature_at_the_mode_are_kept(imputation, monkeypatch):
    def derivatives():
        model = unwrap(miate.causal_model(mixed(600), **MIXED_ROLES, imputation=imputation))
        target, steps = Target(model.pymc_model, model.mode.raw, model.mode.root), 1e-4
        gradient = target(np.zeros(target.size))[1]
        bends = [(target(steps * axis)[1] - gradient) / steps for axis in np.eye(target.size)]
        return model.integration.exact, gradient, np.array(bends)

    everyone, gradient, hessian = derivatives()
    monkeypatch.setattr(integration, "_EXACT_ROWS", (200, 200))
    some, other_gradient, other_hessian = derivatives()
    assert (everyone, some.sum()) == (None, 200)
    # In posterior standard deviations. The curvature differs where its negative part is cut off.
    assert other_gradient == pytest.approx(gradient, abs=1e-3)
    assert other_hessian == pytest.approx(hessian, abs=0.1)
