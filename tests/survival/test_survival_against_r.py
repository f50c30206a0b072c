"""Complete data against survival, survey and riskRegression. reference.R wrote reference.csv."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from survival.cohorts import AT, COHORT, analysis, errors, estimate

from miate import Survival
from miate.inference.design_variance import covariance_of_sum

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))
MEANS = slice(2, None)


def expected(case):
    rows = REFERENCE[REFERENCE.case == case]
    return rows.estimate.to_numpy(), rows.se.to_numpy()


@pytest.mark.parametrize("time", ["time", "year"])
@pytest.mark.parametrize("weight", ["one", "w", "ipw"])
@pytest.mark.parametrize(
    ("case", "status", "measure"),
    [("km", "ended", "risk"), ("rmst", "ended", "rmst"), ("aj", "cause", "risk")],
)
def test_weighting_is_survfit(case, status, measure, weight, time):
    confounders, design = (
        ("x1", "x2") * (weight == "ipw"),
        {"weights": "w"} if weight == "w" else {},
    )
    found = estimate(
        COHORT, Survival(time, status, AT, measure=measure), "ipw", confounders, design
    )
    values, se = expected(f"{case} {time} {weight}")
    np.testing.assert_allclose(found.estimate[MEANS], values, rtol=1e-7)
    if weight == "ipw":  # survfit takes the weights as known, and fitting them gains precision.
        assert (errors(found)[MEANS] < se).all()
    else:
        np.testing.assert_allclose(errors(found)[MEANS], se, rtol=1e-7)


@pytest.mark.parametrize("time", ["time", "year"])
@pytest.mark.parametrize("weight", ["one", "w"])
def test_the_hazard_ratio_has_coxphs_robust_error(weight, time):
    outcome = Survival(time, "cause", measure="hazard")
    found = estimate(COHORT, outcome, "ipw", (), {"weights": "w"} if weight == "w" else {})
    value, se = expected(f"cox {time} {weight}")
    np.testing.assert_allclose(found.estimate, value, atol=1e-6)
    # miate also counts the estimation of each arm's share, which matters next to nothing.
    np.testing.assert_allclose(errors(found), se, rtol=1e-3)


def test_the_hazard_ratio_counts_its_propensity_model_and_its_design():
    outcome = Survival("time", "cause", measure="hazard")
    found = estimate(COHORT, outcome, "ipw")
    np.testing.assert_allclose([found.estimate, errors(found)], expected("cox stacked"), rtol=1e-5)

    survey = analysis(
        COHORT, outcome, "ipw", (), {"weights": "w", "strata": "stratum", "cluster": "psu"}
    )
    found, (value, se) = survey({}), expected("cox survey")
    variance = covariance_of_sum(found.influence, survey.table.design) / len(COHORT) ** 2
    np.testing.assert_allclose(found.estimate, value, atol=1e-6)
    np.testing.assert_allclose(np.sqrt(variance[0]), se, rtol=5e-3)


@pytest.mark.parametrize("status", ["ended", "cause"])
@pytest.mark.parametrize(("model", "terms"), [("pooled", "a + x1 + x2"), ("by_arm", "x1 + x2")])
@pytest.mark.parametrize(
    ("estimator", "name"), [("regression", "GFORMULA"), ("ipw_ht", "IPTW"), ("aipw", "AIPTW")]
)
def test_each_estimator_is_riskregressions(estimator, name, model, terms, status):
    outcome = Survival("time", status, AT, censoring_formula=terms)
    found = estimate(COHORT, outcome, estimator, outcome_formula=terms)
    values, se = expected(f"{model} {status} {name}")
    # Elsewhere the two make a step of the hazard into a chance differently, by about 1 / rows.
    is_exact = status == "ended" and estimator != "aipw"
    assert np.abs((found.estimate - values) / se).max() < (1e-5 if is_exact else 0.06)
    np.testing.assert_allclose(errors(found), se, rtol=1e-5 if is_exact else 0.02)


def test_competing_cox_models_are_standardised_as_by_survfit():
    found = estimate(estimators="regression")
    np.testing.assert_allclose(found.estimate[MEANS], expected("standardised")[0], rtol=1e-6)
