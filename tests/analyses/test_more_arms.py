"""Three or more arms, against R, the textbook formulas and the jackknife."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from analyses.cases import SMOOTH, analysis, arms_of, assert_jackknife, estimate, three_arms
from analyses.test_weights import assert_as_repeated_rows, design_of

from miate import MiateError, Regression

POPULATIONS = {
    "ATE": {},
    "ATT": {"estimand": "ATT", "treated": "high"},
    "ATC": {"estimand": "ATC"},
    "ATO": {"estimand": "ATO", "scale": "ratio", "outcome": "count", "outcome_model": "poisson"},
    "trimmed": {"trim": 0.15, "outcome": "event", "outcome_model": "logistic"},
}
# What multinomial.R prints: the first two rows' chances, with equal and unequal weights.
IN_R = [
    [
        [0.13895863, 0.24069705, 0.18705599, 0.43328834],
        [0.12976495, 0.23783025, 0.18554694, 0.44685786],
    ],
    [
        [0.13837059, 0.24151499, 0.18754529, 0.43256913],
        [0.12343082, 0.25295573, 0.17642, 0.44719346],
    ],
]


@pytest.mark.parametrize("weighted", [False, True])
def test_the_propensity_model_is_that_of_r(weighted):
    i = np.arange(1, 601)
    frame = pd.DataFrame({"x1": np.sin(i), "x2": np.cos(1.7 * i), "y": np.sin(3 * i)})
    arm = np.digitize(frame.x1 + 0.5 * frame.x2**2 + 2 * np.sin(7.3 * i), [-0.8, 0.2, 1.4])
    frame["a"] = np.array(["none", "p", "q", "r"])[arm]
    design = design_of(1.0 + i % 4) if weighted else None
    chances = arms_of(analysis(frame, "ipw", design=design)).population.chances
    np.testing.assert_allclose(chances[:, :2].T, IN_R[weighted], atol=2e-7)


@pytest.mark.parametrize("population", POPULATIONS)
def test_influence_agrees_with_the_jackknife_under_wrong_models(population):
    estimators = (*SMOOTH, Regression("a * x1 + x2"))
    run = partial(estimate, estimators=estimators, **POPULATIONS[population])
    assert_jackknife(three_arms(5000), run)


@pytest.mark.parametrize("population", POPULATIONS)
def test_a_weighted_row_counts_as_so_many_rows(population):
    assert_as_repeated_rows(three_arms(500), SMOOTH, **POPULATIONS[population])


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC", "ATO"])
def test_estimates_equal_the_textbook_formulas(estimand):
    d = three_arms(600)
    arm = d.a.cat.codes.to_numpy()
    e = sm.MNLogit(arm, sm.add_constant(d[["x1", "x2"]])).fit(disp=0).predict().T
    tilt = {"ATE": 1 + 0 * e[0], "ATT": e[2], "ATC": e[0], "ATO": 1 / (1 / e).sum(axis=0)}[estimand]
    target = {"ATT": arm == 2, "ATC": arm == 0}.get(estimand, tilt)
    means = []
    for k in range(3):
        mu, w = smf.ols("y ~ x1 + x2", d[arm == k]).fit().predict(d), (arm == k) * tilt / e[k]
        plain = np.average(mu, weights=target)
        means.append([plain, w @ d.y / w.sum(), plain + w @ (d.y - mu) / target.sum()])
    means = np.transpose(means)

    result = estimate(d, ("regression", "ipw", "aipw"), estimand=estimand, treated="high")
    expected = np.column_stack([means[:, 1:] - means[:, :1], means])
    np.testing.assert_allclose(result.estimate, expected.ravel(), rtol=1e-6)
    assert [term.term for term in result.terms[:5]] == [
        *(f"{estimand}[low vs none]", f"{estimand}[high vs none]"),
        *("mean[none]", "mean[low]", "mean[high]"),
    ]


def test_an_arm_that_some_rows_cannot_be_in_is_named():
    frame = three_arms(900)
    frame["site"] = np.where((frame.a != "high") & (frame.index % 4 == 0), "far", "near")
    with pytest.raises(MiateError, match=r"'site' rules out an arm.*in the 'high' arm"):
        analysis(frame, "ipw", confounders=("x1", "site"))
    analysis(frame, "ipw", confounders=("x1", "site"), estimand="ATO")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "matching"}, "'matching' needs a treatment with two arms"),
        ({"roles": {"link": "probit"}}, "link='probit' needs two arms"),
        ({"estimand": "ATT"}, "needs to be told whose effects"),
        ({"estimand": "ATT", "treated": "hihg"}, "is not a level of the treatment"),
        ({"trim": 0.45}, "for every arm"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(MiateError, match=message):
        analysis(three_arms(300), **{"estimators": "ipw"} | options)
