import numpy as np
import pytest

from miate.working_models.glm import fit_glm
from miate.working_models.orthonormal import Basis


@pytest.mark.parametrize("start", [-18.0, -10.0, 25.0])
def test_a_level_that_was_separated_in_the_rehearsal_converges(start):
    rare, y = np.arange(100) < 2, np.arange(100) % 2 * 1.0
    design = Basis(np.array([np.ones(100), rare])).coordinates
    fit = fit_glm("logit", design, y, np.ones(100), "the model", start * rare)
    np.testing.assert_allclose(fit.eta, 0, atol=1e-5)


def test_several_redundant_columns_are_all_found():
    rng = np.random.default_rng(1)
    x, z, flag = *rng.normal(size=(2, 200)), 1.0 * (rng.random(200) < 0.3)
    design = np.array([np.ones(200), flag, flag**2, x, 3 * x - flag, z, 1e4 * (x - z), x * z])
    basis = Basis(design)
    assert basis.redundant.tolist() == [2, 4, 6]
    np.testing.assert_allclose(basis.coordinates @ basis.coordinates.T / 200, np.eye(5), atol=1e-12)
