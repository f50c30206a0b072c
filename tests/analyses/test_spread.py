"""Standard errors against the spread over simulated tables, where no jackknife is valid."""

import numpy as np
import pandas as pd
import pytest
from analyses.cases import analysis, main
from scipy.special import expit

from miate import Matching

MATCHING = (
    Matching(name="covariates"),
    Matching(4, bias_correction=False, name="uncorrected"),
    Matching(distance="propensity", name="score"),
    Matching(distance="propensity", bias_correction=False, name="score, uncorrected"),
)
POPULATIONS = ({}, {"estimand": "ATT"}, {"estimand": "ATO"}, {"trim": 0.25})


def draw(n, rng, curvature):
    x1, x2 = rng.uniform(-1.7, 1.7, (2, n))
    a = rng.random(n) < expit(-0.3 + 0.5 * x1 + 0.7 * x2)
    # Much of the outcome lies across the score, so estimating the score matters.
    y = 3 * x1 - 2 * x2 + a * (1 + 2 * x1) + curvature * x1 * (x1 + x2) + rng.normal(size=n)
    return {"y": y, "a": a * 1.0, "x1": x1, "x2": x2}


def ratios(estimators, n, runs, curvature=0, **options):
    """Root mean square standard error over the spread, for each estimator."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(draw(n, rng, curvature))
    # With a gap in every column, one analysis serves all the tables.
    frame = frame.mask(np.eye(n, 4, dtype=bool))
    study = analysis(frame, estimators, **options)
    values, errors = np.array(
        [main(study(draw(n, rng, curvature))) for _ in range(runs)]
    ).transpose(1, 0, 2)
    return np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1)


@pytest.mark.parametrize(
    ("options", "runs"),
    [
        ({}, 200),
        ({"estimand": "ATT"}, 200),
        *(pytest.param(options, 2000, marks=pytest.mark.slow) for options in POPULATIONS),
    ],
    ids=str,
)
def test_standard_errors_match_the_spread(options, runs):
    found = ratios((*MATCHING, "regression", "ipw", "aipw"), 1000, runs, **options)
    # 3.5 Monte Carlo errors of a standard deviation, as there are 28 comparisons.
    np.testing.assert_allclose(found, 1, atol=3.5 / np.sqrt(2 * runs))


def test_matching_errors_survive_a_wrong_outcome_model():
    found = ratios(MATCHING, 1000, 200, curvature=1.5)
    np.testing.assert_allclose(found, 1, atol=3.5 / np.sqrt(2 * 200))


@pytest.mark.slow
def test_matching_errors_are_not_too_small_under_a_wrong_outcome_model():
    # One-sided: bias-corrected matching on the score is known to be about 7% too large here.
    assert ratios(MATCHING, 1000, 2000, curvature=1.5).min() > 1 - 3.5 / np.sqrt(2 * 2000)
