"""Every working model keeps one convention on shapes and weights."""

from functools import partial

import numpy as np
import pytest

from miate.working_models.cox import fit_cox
from miate.working_models.glm import fit_glm
from miate.working_models.multinomial_fit import fit_multinomial
from miate.working_models.orthonormal import Basis
from miate.working_models.risk_sets import Cohort

N = 80
RNG = np.random.default_rng(1)
DESIGN = Basis(np.vstack([np.ones(N), RNG.normal(size=(2, N))])).coordinates
COUNT = RNG.poisson(np.exp(0.3 * DESIGN[1])) * 1.0
WEIGHTS = RNG.uniform(1, 9, N)
EXITS = Cohort(np.arange(N) // 3, 1 * (COUNT > 0), np.arange(N)).exits(1)
FITTERS = {
    "linear": partial(fit_glm, "linear", DESIGN, COUNT),
    "logistic": partial(fit_glm, "logistic", DESIGN, 1.0 * (COUNT > 0)),
    "probit": partial(fit_glm, "probit", DESIGN, 1.0 * (COUNT > 0)),
    "poisson": partial(fit_glm, "poisson", DESIGN, COUNT),
    "multinomial": partial(fit_multinomial, DESIGN, np.eye(3)[:, COUNT.clip(0, 2).astype(int)]),
    "cox": partial(fit_cox, EXITS, DESIGN[1:]),
}


@pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)
def test_influence_is_the_derivative_in_the_logarithm_of_a_rows_weight(fitter):
    fit = fitter(WEIGHTS, "the model")
    gradients = np.random.default_rng(2).normal(size=(4, *fit.coefficients.shape))
    influence = fit.influence(gradients)
    assert influence.shape == (4, N)
    np.testing.assert_allclose(fit.influence(gradients[0]), influence[0], atol=1e-12)
    for row in range(0, N, 9):
        nudge = 1 + 0.02 * (np.arange(N) == row)
        up, down = (fitter(w, "the model").coefficients for w in (WEIGHTS * nudge, WEIGHTS / nudge))
        slope = gradients.reshape(4, -1) @ (up - down).ravel() / (2 * np.log(1.02))
        # A fit stops within 1e-6 standard errors, of about 0.15, and the difference is over 0.04.
        np.testing.assert_allclose(influence[:, row], slope, rtol=1e-3, atol=2e-5)
