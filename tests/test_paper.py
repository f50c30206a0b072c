"""The variance against Guan and Yang's Tables 2-5, and a quadrature study of scenario (e)."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import miate

pytestmark = pytest.mark.slow
# The published variances carry about 2% Monte Carlo error of their own.
PUBLISHED_ERROR = 0.02
EVIDENCE = Path(__file__).parents[1] / "evidence"
# Twenty repeats often lack ipw_ht's rare huge variances, and then understate their own error.
# These are the standard deviations of its estimated variance over 500 repeats.
IPW_HT_SPREADS = {"a": 0.0032, "b": 0.0050, "c": 0.046, "d": 0.0032}


def assert_near(variances, published, spread=None):
    spread = variances.std() if spread is None else spread
    error = np.hypot(spread / np.sqrt(len(variances)), PUBLISHED_ERROR * published)
    assert abs(variances.mean() - published) < 4 * error


@pytest.mark.parametrize("scenario", "abcd")
def test_the_papers_scenarios(scenario):
    paper = runpy.run_path(EVIDENCE / "published.py")["SCENARIOS"]
    records = miate.study(scenario, repeats=20, m=5, random_seed=1, progressbar=False).records
    for estimator, rows in records.groupby("estimator"):
        estimate, variances = paper[scenario, estimator]
        assert abs(rows.estimate.mean() - estimate) < 0.005 + 4 * rows.estimate.sem()
        spread = IPW_HT_SPREADS[scenario] if estimator == "ipw_ht" else None
        assert_near(rows.wald_variance, variances[5] / 1e4, spread)
    matching = records[records.estimator == "matching"]
    assert matching.rubin_variance.mean() > matching.wald_variance.mean()


def test_the_parameter_part_matters_with_few_tables():
    options = {"repeats": 60, "n": 1500, "m": 3, "random_seed": 1, "progressbar": False}
    records = miate.study("e", {"estimators": "regression"}, **options).records
    assert_near(records.wald_variance, 293e-4)
    assert_near(records.paper_variance, 240e-4)
