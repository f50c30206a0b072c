"""TMLE and entropy balancing, against plain twins and the jackknife."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from analyses import test_influence, test_more_arms
from analyses.cases import analysis, arms_of, curved, estimate, jackknife, main, three_arms
from analyses.test_weights import design_of
from scipy import optimize
from scipy.special import expit, logit

from miate import TMLE, Balancing, MiateError

pytestmark = pytest.mark.filterwarnings("ignore:Column .* holds:miate.MiateWarning")

# A bound that many rows meet, so that its part in the influence values is tested too.
STEADY = ("tmle", TMLE(bound=0.3), "balancing")
CASES = {name: (curved, options) for name, options in test_influence.POPULATIONS.items()}
CASES |= {name: (curved, options) for name, options in test_influence.SCALES.items()}
CASES |= {f"arms, {k}": (three_arms, v) for k, v in test_more_arms.POPULATIONS.items()}


@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_in_each_rows_survey_weight(case):
    generate, options = CASES[case]
    frame, step = generate(500), 1e-4
    weights = np.random.default_rng(1).uniform(1, 3, len(frame))

    def run(row=0, factor=1.0):
        changed = weights * np.where(np.arange(len(frame)) == row, factor, 1)
        return estimate(frame, STEADY, design=design_of(changed), **options)

    found = [run(row, 1 + step).estimate - run(row, 1 - step).estimate for row in range(6)]
    influence = run().influence
    np.testing.assert_allclose(
        np.transpose(found) * len(frame) / (2 * step), influence[:, :6], atol=1e-3 * influence.std()
    )


@pytest.mark.parametrize("case", ["ATE", "ATT", "odds_ratio", "arms, ATE", "arms, ATO"])
def test_influence_agrees_with_the_jackknife_under_wrong_models(case):
    generate, options = CASES[case]
    run = partial(estimate, estimators=STEADY, **options)
    correlation, slope = jackknife(generate(5000), run, list(range(16)))
    assert correlation.min() > 0.999
    np.testing.assert_allclose(slope, 1, atol=0.02)


def test_tmle_equals_its_three_regressions():
    d = curved(500)
    e, means = smf.logit("a ~ x1 + x2", d).fit(disp=0).predict(d), []
    for arm, chance in enumerate([1 - e, e]):
        own = d.a == arm
        offset = logit(smf.logit("event ~ x1 + x2", d[own]).fit(disp=0).predict(d))
        update = sm.GLM(
            *(d.event[own], np.ones(own.sum()), sm.families.Binomial()),
            offset=offset[own],
            var_weights=1 / chance[own].clip(0.3),
        )
        means.append(expit(offset + update.fit().params.iloc[0]).mean())
    result = estimate(d, TMLE(bound=0.3), "event", outcome_model="logistic")
    np.testing.assert_allclose(result.estimate[1:], means, rtol=1e-6)
    raised = (np.where(d.a, e, 1 - e) < 0.3).sum()
    assert f"Bounded propensity scores: {raised} of 500 rows" in result.doubts[0].text


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_balancing_weights_balance_exactly_and_have_the_most_entropy(estimand):
    d = curved(80)
    weights = arms_of(analysis(d, Balancing("x1 + I(x2**2)"), estimand=estimand)).weights[
        "balancing"
    ]
    terms, control = np.array([1 + 0 * d.x1, d.x1, d.x2**2]), (d.a == 0).to_numpy()
    totals = terms @ (d.a if estimand == "ATT" else np.ones(80))
    for rows in (control, ~control):
        np.testing.assert_allclose(terms[:, rows] @ weights[rows], totals, rtol=1e-7)
    best = optimize.minimize(
        lambda w: w @ np.log(w),
        np.ones(control.sum()),
        jac=lambda w: 1 + np.log(w),
        bounds=[(1e-9, None)] * control.sum(),
        constraints=optimize.LinearConstraint(terms[:, control], totals, totals),
        tol=1e-13,
    )
    np.testing.assert_allclose(weights[control], best.x, atol=1e-4)


def test_a_level_that_the_population_lacks_gets_no_weight():
    d = curved(300)
    d["site"] = np.where((d.a == 0) & (d.index % 9 == 0), "far", "near")
    options = {"estimators": "balancing", "estimand": "ATT"}
    with_far = estimate(d, confounders=("x1", "site"), **options)
    without = estimate(d[d.site == "near"], confounders=("x1",), **options)
    np.testing.assert_allclose(main(with_far), main(without), rtol=1e-5)


@pytest.mark.parametrize(
    ("column", "named"),
    [
        (lambda d: (d.a == 1) & (d.index % 40 == 0), "'z'"),
        (lambda d: d.x2 + 9000 * (d.index == d.a.idxmax()), "'z'"),
        (
            lambda d: d.x1 + 0.01 * d.x2 + 9 * (d.index == d.a.idxmax()),
            "'(x1|z)', '(x1|z)' at once",
        ),
    ],
)
def test_where_no_weights_exist_the_error_names_the_terms(column, named):
    d = curved(400)
    with pytest.raises(MiateError, match=f"No balancing weights.*control rows.*mean of {named}"):
        analysis(d.assign(z=1.0 * column(d)), "balancing", confounders=("x1", "z"))


def test_one_wild_confounder_leaves_both_sane():
    rng = np.random.default_rng(4)
    x = rng.lognormal(0, 0.2, 3000)
    d = pd.DataFrame({"a": rng.binomial(1, expit(6 * (x - 1))), "y": rng.binomial(1, 0.25, 3000)})
    x[d.a.idxmin()] = 9
    options = {"confounders": ("x",), "outcome_model": "logistic"}
    result = estimate(d.assign(x=x), ("aipw", "tmle", "balancing"), **options)
    (aipw, *steady), (_, *se) = main(result)
    assert abs(aipw) > 1
    assert (np.abs(steady) < 3 * np.array(se)).all()
    assert max(se) < 0.03
    assert any('"tmle" and "balancing"' in doubt.text for doubt in result.doubts)


def test_tmle_keeps_to_the_range_where_a_line_leaves_it():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=1000)
    d = pd.DataFrame({"x": x, "a": 1 * (rng.random(1000) < expit(2 - 2.5 * x))})
    d["y"] = (30 * x + rng.normal(size=1000)).clip(0, 10)
    options = {"confounders": ("x",), "estimand": "ATC"}
    regression, tmle = (estimate(d, name, **options).estimate[2] for name in ("regression", "tmle"))
    assert 9 < tmle < 10 < regression


def test_an_arm_with_no_event_has_a_risk_of_zero():
    d = curved(200)
    d["event"] *= d.a
    result = estimate(d, ("tmle", "balancing"), "event", outcome_model="logistic")
    np.testing.assert_allclose(result.estimate[[1, 4]], 0, atol=1e-12)
