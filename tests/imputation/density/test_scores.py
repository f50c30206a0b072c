"""Scores and information against a likelihood that is integrated here, with SciPy alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from tables import with_holes

import miate
from miate.imputation.completing.imputer import Imputer
from miate.imputation.density.parameters import to_posterior
from miate.support.wrapper import unwrap

N = 70


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(1)
    x, b = rng.normal(size=N), rng.integers(2, size=N)
    v = rng.normal(0.5 * x + b)
    a = (rng.normal(0.4 * v) > 0.2).astype(int)
    frame = pd.DataFrame({"x": x, "b": b, "v": v, "a": a, "y": rng.normal(v + a - b + 0.3 * v * b)})
    frame = with_holes(frame, rng, 0.25, ["b", "v", "y"])
    model = miate.JointModel(
        frame,
        [
            miate.Conditional("b ~ x"),
            miate.Conditional("v ~ x + b"),
            miate.Conditional("a ~ v", miate.Bernoulli("probit")),
            miate.Conditional("y ~ v * b", by="a"),
            miate.Missingness("v ~ v"),
        ],
    )
    return frame, model


def row_likelihoods(frame, model, raw):
    p = to_posterior(unwrap(model).joint, raw[None, None]).isel(chain=0, draw=0)
    p = {name: p[name].values for name in p}
    x, seen_b, seen_v, a, y = (frame[k].to_numpy(float)[:, None] for k in "xbvay")
    grid = np.linspace(-8, 8, 161)
    v = np.where(np.isnan(seen_v), grid, seen_v)
    step = np.where(np.isnan(seen_v), grid[1] - grid[0], 1 / len(grid))
    arm, total = a[:, 0].astype(int), 0
    for b in (0, 1):
        density = special.expit((2 * b - 1) * (p["b_coef"][0] + p["b_coef"][1] * x))
        density = density * (np.isnan(seen_b) | (seen_b == b))
        mean = p["v_coef"][0] + p["v_coef"][1] * x + p["v_coef"][2] * b
        density = density * stats.norm.pdf(v, mean, p["v_sigma"])
        density *= special.ndtr((2 * a - 1) * (p["a_coef"][0] + p["a_coef"][1] * v))
        c = p["y_coef"][arm].T[:, :, None]
        outcome = stats.norm.pdf(
            y, c[0] + c[1] * v + c[2] * b + c[3] * v * b, p["y_sigma"][arm, None]
        )
        density *= np.where(np.isnan(y), 1, outcome)
        observed = p["v_observed_coef"][0] + p["v_observed_coef"][1] * v
        density *= special.expit(np.where(np.isnan(seen_v), -observed, observed))
        total += (density * step).sum(axis=1)
    return np.log(total)


def test_scores_and_information(case):
    frame, model = case
    # Away from the mode, so that no term vanishes.
    raw = unwrap(model).mode.raw + np.random.default_rng(2).normal(
        0, 0.05, unwrap(model).joint.size
    )
    found = Imputer(
        unwrap(model).mode,
        unwrap(model).prior,
        unwrap(model).resolution.unresolved,
        raw[None],
        1,
    ).linearisation
    scores = approx_fprime(raw, lambda r: row_likelihoods(frame, model, r), centered=True)
    np.testing.assert_allclose(found.scores, scores, atol=1e-5)
    hessian = approx_hess(raw, lambda r: row_likelihoods(frame, model, r).sum())
    np.testing.assert_allclose(
        found.information - unwrap(model).prior.precision(raw), -hessian, atol=2e-3
    )
    assert not found.score_noise.any()


def test_drawn_rows_give_the_same_within_their_noise(case):
    _, model = case
    raw, none = unwrap(model).mode.raw[None], unwrap(model).resolution.unresolved
    summed = unwrap(model).mode.summed
    exact = Imputer(unwrap(model).mode, unwrap(model).prior, none, raw, 1).linearisation
    drawn = Imputer(
        unwrap(model).mode,
        unwrap(model).prior,
        summed.any_in_row(summed.dimension > 0),
        raw,
        1,
    )
    error, noise = drawn.linearisation.scores - exact.scores, drawn.linearisation.score_noise
    # About 20 rows are drawn, so each sum of squares has as many degrees of freedom, or fewer.
    ratio = (error**2).sum() / np.trace(noise)
    assert stats.chi2.ppf(1e-4, 20) / 20 < ratio < stats.chi2.isf(1e-4, 20) / 20


def test_named_priors_replace_the_defaults():
    import pymc as pm

    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(5, 3, 30), "v": rng.normal(2, 4, 30)})
    priors = {"Intercept": pm.Normal.dist(1, 2), "x": pm.StudentT.dist(4, mu=0, sigma=0.5)}
    priors["sigma"] = pm.HalfNormal.dist(3)
    model = miate.JointModel(frame, [miate.Conditional("v ~ x", priors=priors)])

    def expected(raw):
        p = to_posterior(unwrap(model).joint, raw[None, None]).isel(chain=0, draw=0)
        (intercept, slope), sigma = p.v_coef.values, float(p.v_sigma)
        coefficients = stats.norm.logpdf(intercept, 1, 2) + stats.t.logpdf(slope, 4, 0, 0.5)
        return coefficients + stats.halfnorm.logpdf(sigma, 0, 3) + np.log(sigma)

    one, other = rng.normal(0, 0.5, (2, 3))
    prior = unwrap(model).prior
    assert prior.logp(one) - prior.logp(other) == pytest.approx(expected(one) - expected(other))
    np.testing.assert_allclose(prior.precision(one), -approx_hess(one, expected), atol=1e-4)
