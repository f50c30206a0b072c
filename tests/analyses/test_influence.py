"""The smooth estimators against the jackknife, published values and plain twins."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from analyses.cases import SMOOTH, assert_jackknife, curved, estimate, main
from scipy.special import logit, ndtr

from miate import AIPW, IPW, Regression, datasets

POPULATIONS = {
    "ATE": {},
    "ATT": {"estimand": "ATT"},
    "ATC": {"estimand": "ATC"},
    "ATO": {"estimand": "ATO"},
    "trimmed": {"trim": (0.25, 0.7)},
    "trimmed ATT": {"estimand": "ATT", "trim": 0.3},
}
SCALES = {
    "difference": {"roles": {"link": "probit"}},
    "ratio": {"scale": "ratio", "outcome": "count", "outcome_model": "poisson"},
    "odds_ratio": {"scale": "odds_ratio", "outcome": "event", "outcome_model": "logistic"},
}
POOLED = (Regression("a * x1 + x2"), AIPW("a + x1", "x2 + I(x1**2)"))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("population", POPULATIONS)
def test_influence_agrees_with_the_jackknife_under_wrong_models(population, scale):
    options = POPULATIONS[population] | SCALES[scale]
    assert_jackknife(curved(3000), partial(estimate, estimators=SMOOTH + POOLED, **options))


def test_subgroup_influence_agrees_with_the_jackknife():
    run = partial(estimate, estimators=SMOOTH, by="group", scale="ratio", estimand="ATT")
    assert_jackknife(curved(4000), run)


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC", "ATO"])
def test_estimates_equal_the_textbook_formulas(estimand):
    d = curved(500)
    e = smf.probit("a ~ x1 + x2", d).fit(disp=0).predict(d)
    tilt = {"ATE": 1 + 0 * e, "ATT": e, "ATC": 1 - e, "ATO": e * (1 - e)}[estimand]
    target = {"ATT": d.a, "ATC": 1 - d.a}.get(estimand, tilt)
    means = []
    for arm, chance in enumerate([1 - e, e]):
        mu = smf.logit("event ~ x1 + x2", d[d.a == arm]).fit(disp=0).predict(d)
        w = (d.a == arm) * tilt / chance
        totals = [target @ mu, 0, w @ d.event, target @ mu + w @ (d.event - mu)]
        means.append(np.array(totals) / target.sum())
        means[-1][1] = np.average(d.event, weights=w)

    options = {"outcome_model": "logistic", "roles": {"link": "probit"}, "estimand": estimand}
    for scale, transform in [("difference", np.array), ("ratio", np.log), ("odds_ratio", logit)]:
        result = estimate(d, SMOOTH, "event", scale=scale, **options)
        expected = np.column_stack([transform(means[1]) - transform(means[0]), *means])
        np.testing.assert_allclose(result.estimate, expected.ravel(), rtol=1e-6)
        assert [term.log for term in result.terms[:3]] == [scale != "difference", False, False]


def test_trimming_averages_with_the_documented_weights():
    d = curved(500)
    e = smf.logit("a ~ x1 + x2", d).fit(disp=0).predict(d)
    mu0, mu1 = (smf.ols("y ~ x1 + x2", d[d.a == arm]).fit().predict(d) for arm in (0, 1))
    kept = ndtr((logit(e) - logit(0.5)) / 0.25) * ndtr((logit(0.9) - logit(e)) / 0.25)
    result = estimate(d, "regression", trim=(0.5, 0.9))
    assert result.estimate[0] == pytest.approx(np.average(mu1 - mu0, weights=kept))


def test_nhefs_gives_the_values_of_hernan_and_robins():
    pytest.importorskip("causaldata")
    data = datasets.nhefs().dropna(subset="wt82_71")
    squared = ["age", "smokeintensity", "smokeyrs", "wt71"]
    plain = ["sex", "race", "education", "exercise", "active"]
    data = pd.concat([data[["wt82_71", *squared, *plain]], data.qsmk.rename("a")], axis=1)
    terms = "sex + race + C(education) + C(exercise) + C(active)"
    terms += "".join(f" + {name} + I({name}**2)" for name in squared)
    pooled = Regression(terms + " + a + a:smokeintensity")
    result = estimate(data, [IPW(), pooled], "wt82_71", terms)
    np.testing.assert_allclose(main(result)[0], [3.4405, 3.5174], atol=5e-5)
