"""Estimators without a treatment, the user's own among them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from analyses.cases import assert_jackknife, assert_same, curved, plan_of
from scipy import stats
from scipy.special import expit
from tables import encode

from miate import GLM, EstimatingEquation, Mean, Proportion, Quantile
from miate.errors import MiateError


def describe(frame, estimators, **options):
    return plan_of(encode(frame, []), None, estimators, **options)({})


@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("event", "binomial"), ("count", "poisson")]
)
def test_glm_matches_statsmodels_and_its_sandwich(response, family):
    d, formula = curved(600), f"{response} ~ group + x1 * x2 + I(x2**2)"
    d["x1"] = 1e4 * d.x1 + 5e4
    result = describe(d, GLM(formula, family))
    fit = smf.glm(formula, d, family=getattr(sm.families, family.title())()).fit(
        cov_type="HC0", tol=1e-12
    )
    theirs = [name.replace(" ", "") for name in fit.params.index]
    order = [theirs.index(term.term.replace(" ", "")) for term in result.terms]
    np.testing.assert_allclose(result.estimate, fit.params.iloc[order], rtol=1e-5)
    covariance = result.influence @ result.influence.T / len(d) ** 2
    np.testing.assert_allclose(covariance, fit.cov_params().iloc[order, order], rtol=1e-4)


def test_influence_agrees_with_the_jackknife():
    specs = [Mean("y"), Proportion("y", below=6), GLM("event ~ x1 + x2", "binomial")]
    assert_jackknife(curved(3000), lambda frame: describe(frame, specs, by="group"))


def test_means_and_proportions():
    d = curved(300)
    d["grade"] = pd.cut(d.x1, 3, labels=["low", "mid", "high"])
    wanted = {
        "y": (Mean("y"), d.y),
        "P(count < 2)": (Proportion("count", below=2), d["count"] < 2),
        "P(count > 2)": (Proportion("count", above=2), d["count"] > 2),
        "P(5 < y < 7)": (Proportion("y", below=7, above=5), d.y.between(5, 7)),
        "P(group = F)": (Proportion("group", category="F"), d.group == "F"),
        "P(event = 1)": (Proportion("event"), d.event),
        "P(grade < high)": (Proportion("grade", below="high"), d.grade != "high"),
    }
    result = describe(d, [spec for spec, _ in wanted.values()])
    assert [term.term for term in result.terms] == list(wanted)
    rows = np.array([values for _, values in wanted.values()], dtype=float)
    np.testing.assert_allclose(result.estimate[:, None] + result.influence, rows, atol=1e-12)
    shares = d.grade.value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(describe(d, Proportion("grade")).estimate, shares)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_quantile_influence_is_that_of_the_true_density(q):
    y = np.random.default_rng(0).exponential(size=100_000)
    result, truth = describe(pd.DataFrame({"y": y}), Quantile("y", q)), stats.expon.ppf(q)
    exact = (q - (y <= truth)) / stats.expon.pdf(truth)
    assert result.estimate[0] == pytest.approx(np.quantile(y, q))
    # The density rests on about 1,500 rows, so it is known to 2.6%.
    assert result.influence[0] @ exact / (exact @ exact) == pytest.approx(1, abs=0.08)


def test_a_function_sees_the_completed_frame_and_may_name_its_terms():
    def moments(frame):
        values = frame[["x1", "x2"]].sort_values("x1")
        return values.mean(), values[["x2", "x1"]]

    d = curved(200)
    table = encode(d.assign(x2=d.x2.mask(d.index < 40)), ["x2"])
    result = plan_of(table, None, [moments, lambda f: (f.y.mean(), f.y - f.y.mean())])(
        {"x2": d.x2.to_numpy()}
    )
    assert [(t.estimator, t.term) for t in result.terms] == [
        ("moments", "x1"),
        ("moments", "x2"),
        ("custom", "estimate"),
    ]
    assert_same(result, describe(d, [Mean("x1"), Mean("x2"), Mean("y")]))


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_an_estimating_equation_gives_the_glm_in_any_units(unit):
    def score(frame, theta):
        residual = frame.event - expit(theta[0] + theta[1] * frame.x1)
        return [residual, residual * frame.x1]

    d = curved(400)
    d["x1"] *= unit
    result = describe(d, EstimatingEquation(score, {"intercept": 0, "slope": 0}))
    expected = describe(d, GLM("event ~ x1", "binomial"))
    assert [term.term for term in result.terms] == ["intercept", "slope"]
    np.testing.assert_allclose(result.estimate, expected.estimate, rtol=1e-6)
    np.testing.assert_allclose(result.influence, expected.influence, rtol=1e-3)


def test_stacked_and_piecewise_equations_agree_with_the_jackknife():
    def ratio(frame, theta):
        gap = np.full(len(frame), theta[0] - theta[2] * theta[1])
        return np.column_stack([frame.y - theta[0], frame["count"] - theta[1], gap])

    huber = EstimatingEquation(lambda frame, theta: np.clip(frame.y - theta, -1.5, 1.5), 6.0)
    specs = [EstimatingEquation(ratio, [1, 1, 1]), huber]
    assert_jackknife(curved(2000), lambda frame: describe(frame, specs), range(6))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mean("colour"), "unordered levels"),
        (lambda: Proportion("y"), "below=, above= or category="),
        (lambda: Proportion("colour", below="red"), "have no order"),
        (lambda: Proportion("colour", category="gren"), "Did you mean 'green'"),
        (lambda: Quantile("count"), "no valid variance"),
        (lambda: Quantile("y", 0.999), "too few"),
        (lambda: Quantile("y", 50), "between 0 and 1"),
        (lambda: GLM("y ~ x1", "binomial"), "values from 0 to 1"),
        (lambda: GLM("y ~ x1 + I(2 * x1)"), "Not every coefficient"),
        (lambda: GLM("event ~ x1 + rare", "binomial"), "Separation: 'rare'"),
        (lambda: GLM("rare ~ x1 + event", "poisson"), "Separation: 'event'"),
        (lambda: GLM("high ~ x1 + x2", "binomial"), "Separation: 'x2'"),
        (lambda: lambda f: f.y.mean(), r"must return \(estimate, influence"),
        (lambda: lambda f: (np.nan, f.y), "finite number"),
        (lambda: lambda f: (1.0, f.y[f.a == 1]), "Every row needs one value"),
        (lambda: lambda f: (1.0, f.gaps), "They lack 'gaps'"),
        (lambda: lambda f: (1.0, f.colour), "real numbers"),
        (lambda: lambda f: ({"p": 1.0}, {"q": f.y}), "influence values named"),
        (lambda: EstimatingEquation(lambda f, t: (f.y <= t) - 0.5, 6.0), "smooth in theta"),
        (lambda: EstimatingEquation(lambda f, t: f.y + t**2, 1.0), "no root|singular"),
        (lambda: EstimatingEquation(lambda f, t: [f.y - t.sum()] * 2, [0, 0]), "singular"),
    ],
)
def test_what_has_no_valid_answer_is_refused(make, message):
    d = curved(600)
    d = d.assign(colour=np.resize(["red", "green", "blue"], 600), gaps=d.y.mask(d.index < 5))
    d = d.assign(rare=d.event * (d.index % 10 == 0), high=(d.x2 > 0) * 1)
    with pytest.raises(MiateError, match=message):
        describe(d, make())
