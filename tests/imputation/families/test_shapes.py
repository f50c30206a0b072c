import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import miate
from miate.imputation.families import shapes

RNG = np.random.default_rng(1)


def test_positive_shapes_match_scipy():
    y = RNG.gamma(2, 3, 400)
    for ours, twin in [(shapes.gamma, stats.gamma), (shapes.log_normal, stats.lognorm)]:
        assert ours(y) == pytest.approx(twin.logpdf(y, *twin.fit(y, floc=0)).mean(), abs=1e-4)
    zeros = 100 * np.log(0.2) + 400 * np.log(0.8)
    assert 500 * shapes.two_part(np.pad(y, (0, 100))) == pytest.approx(
        zeros + 400 * shapes.gamma(y)
    )


def test_the_negative_binomial_matches_a_grid():
    y, size = RNG.negative_binomial(2, 0.35, 400), np.linspace(1, 4, 300)[:, None]
    best = stats.nbinom.logpmf(y, size, size / (size + y.mean())).mean(axis=1).max()
    assert shapes.negative_binomial(y) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("rounded", [False, True])
def test_the_clipped_normal_matches_scipy(rounded):
    y, half = RNG.normal(2, 3, 400).clip(0).round(0 if rounded else 9), rounded / 2
    seen, floor = y[y > 0], np.full(np.sum(y == 0), half)
    kept = {"interval": np.c_[seen - half, seen + half]} if rounded else {"uncensored": seen}
    best = stats.norm(*stats.norm.fit(stats.CensoredData(left=floor, **kept)))
    inside = np.log(best.cdf(seen + half) - best.cdf(seen - half)) if rounded else best.logpdf(seen)
    expected = (inside.sum() + best.logcdf(floor).sum()) / len(y)
    assert shapes.clipped_normal(y, rounded) == pytest.approx(expected, abs=1e-6)


def test_a_score_with_a_floor_is_imputed_without_bias():
    rng, n = np.random.default_rng(2), 20_000
    x = rng.normal(size=n)
    a = 1 * (rng.logistic(0.8 * x) > 0)
    latent = rng.normal(5 + 3 * x, 3)
    scores = [(latent + 1.5 * arm).round().clip(0) for arm in (0, 1)]
    y = np.where(rng.random(n) < special.expit(1.2 * x - 0.7), np.nan, np.choose(a, scores))
    result = miate.estimate(
        pd.DataFrame({"x": x, "a": a, "y": y}),
        outcome="y",
        treatment="a",
        confounders=["x"],
        estimators="regression",
        m=10,
        random_seed=1,
        progressbar=False,
    )
    row = result.summary().iloc[0]
    assert abs(row.estimate - np.mean(scores[1] - scores[0])) < 4 * row.se
