import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import QUIET, with_holes

import miate
from miate.questions import compatibility
from miate.questions.asking import ask, prepare
from miate.questions.declare import declare_effect
from miate.support.wrapper import unwrap

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x", "z"]}
CHAIN = ROLES | {"imputation": "causal"}
CURVE = "x + z + I(x**2)"


def lacking(model, *arguments, **options):
    return list(compatibility.doubts(unwrap(model), ask(unwrap(model), *arguments, **options)))


@pytest.fixture(scope="module")
def data():
    """The effect is 1, and the square of an incomplete column confounds it."""
    rng, n = np.random.default_rng(0), 600
    x, z = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < expit(0.5 * x**2 - 0.5))
    frame = pd.DataFrame({"x": x, "z": z, "a": a, "y": rng.normal(a + 2 * x**2 + z)})
    return with_holes(frame, rng, 0.3, ["x"])


def test_an_estimators_own_formula_reaches_the_imputation_model(data):
    own, shared = (
        miate.estimate(data, **ROLES, **options, m=10, **QUIET).summary().squeeze()
        for options in (
            {"estimators": miate.Regression(CURVE)},
            {"estimators": "regression", "outcome_formula": CURVE},
        )
    )
    assert abs(own.estimate - 1) < 3 * own.se
    assert abs(own.estimate - shared.estimate) < 4 * np.hypot(own.mc_se, shared.mc_se)


def _terms(model):
    return {c.column: c.terms.replace(" ** ", "**") for c in model.conditionals}


@pytest.mark.parametrize(
    ("estimator", "treatment", "outcome"),
    [
        ("aipw", "x + z", "x + z"),
        (miate.IPW(CURVE), CURVE, CURVE),
        (miate.AIPW("x * z", CURVE), CURVE, "x + z + x:z + I(x**2)"),
        (miate.Regression("a * x + z"), "x + z", "x + z"),
        (miate.Regression("a + x + z + I(a*x)"), "x + z", "x + z"),
        (miate.Regression("a + x + z + a:I(x**2)"), "x + z", CURVE),
        (miate.Regression("center(x) + z"), "x + z", "x + z"),
        (miate.GLM("y ~ a + I(x**2)"), "x + z", CURVE),
        (miate.GLM("x ~ y + a"), "x + z", "x + z"),
    ],
)
def test_only_terms_that_the_chain_does_not_span_are_added(data, estimator, treatment, outcome):
    model, plan = prepare(data, estimator, **CHAIN)
    assert _terms(model) == {"x": "z", "a": treatment, "y": outcome}
    assert not list(compatibility.doubts(model, plan))


def test_the_outcome_and_an_auxiliary_column_get_the_propensity_terms(data):
    data = data.assign(w=data.y + np.arange(len(data)) % 3)
    declaration = declare_effect(data, **CHAIN, propensity_formula=CURVE, auxiliary="w")
    model = declaration.model
    assert _terms(model) == {"x": "z", "a": CURVE, "y": CURVE, "w": "x + z + a + y + I(x**2)"}


@pytest.mark.parametrize("confounders", ["x + z", "poly(x, 2) + C(k)", "exp(x) * k + C(g)"])
@pytest.mark.parametrize("by", [None, "g"])
def test_the_usual_estimators_need_no_more_than_the_usual_chain(data, confounders, by):
    data = data.assign(g=data.index % 3, k=data.index % 4)
    arguments = CHAIN | {"confounders": confounders, "by": by}
    same, plan = prepare(data, **arguments)
    assert same.conditionals == declare_effect(data, **arguments).model.conditionals
    assert not list(compatibility.doubts(same, plan))


@pytest.mark.parametrize("listed", [[], ["g"]])
def test_each_subgroup_is_imputed_with_its_own_effect_and_slopes(listed):
    rng, n = np.random.default_rng(0), 2000
    x, g = rng.normal(size=n), rng.integers(3, size=n)
    a = 1 * (rng.random(n) < expit(0.6 * x))
    y = rng.normal(2 * a * (g == 1) + 3 * x * (g == 2))
    frame = with_holes(pd.DataFrame({"x": x, "g": g, "a": a, "y": y}), rng, 0.4, ["y"])
    roles = ROLES | {"confounders": ["x", *listed], "by": "g"}
    found = miate.estimate(frame, **roles, estimators="regression", m=10, **QUIET).summary()[:3]
    assert (abs(found.estimate - [0, 2, 0]) < 3.5 * found.se).all()


@pytest.mark.parametrize(
    ("chain", "options", "message"),
    [
        (["x ~ z", "a ~ x + z", "y ~ x + z"], {}, "'y' to a"),
        (["x ~ z", "a ~ x + z", "y ~ a * z"], {}, "'y' to x"),
        (["x ~ z", "y ~ a * (x + z)"], {}, "'a' to x"),
        (["x ~ z", "a ~ x + z", "y ~ a + x + z"], {}, "'y' to a:x, a:z"),
        (["x ~ z + g", "a ~ x + z + g", "y ~ a * (x + z) + g"], {"by": "g"}, "'y' to g:x"),
        (["x ~ z + a + y"], {"confounders": CURVE}, "'y' to I(x ** 2)"),
        (["x ~ z + a + y"], {}, None),
        (["x ~ z", "a ~ x + z", "y ~ a * (x + z)"], {}, None),
    ],
)
def test_a_chain_of_ones_own_is_checked_for_each_tie(data, chain, options, message):
    model = miate.JointModel(data.assign(g=data.index % 2), map(miate.Conditional, chain))
    notes = lacking(model, "regression", **ROLES | options)
    assert [message in note.text for note in notes] == [True] * (message is not None)


def test_a_model_that_imputes_nothing_may_lack_a_term(data):
    data = data.dropna().pipe(lambda d: d.assign(y=d.y.mask(d.index % 5 == 0)))
    model = miate.causal_model(data, **ROLES, outcome_formula=CURVE)
    assert lacking(model, "aipw", confounders=CURVE) == []


def test_a_term_of_one_arm_is_in_the_chain(data):
    model = miate.causal_model(data, **CHAIN, outcome_formula="a + x + z + a:x:z")
    assert model.conditionals[-1].terms == "x + z + x:z"


def test_a_later_analysis_warns_of_a_term_that_the_fit_lacks(data):
    fit = miate.causal_model(data, **CHAIN).fit(**QUIET)
    influence = miate.analyze(fit, "regression", confounders=CURVE, m=2, progressbar=False)
    with pytest.warns(miate.MiateWarning) as caught:
        result = miate.pool(influence)
    assert "relates 'y' to I(x ** 2), and the imputation" in str(caught[0].message)
    check = miate.diagnostics.congeniality(result)
    assert not check.ok
    assert "I(x ** 2)" in check.verdict
    assert check.advice.startswith("Fit again")


def test_a_richer_model_or_a_complete_table_gives_no_doubt(data):
    rich = miate.causal_model(data, **ROLES, outcome_formula="poly(x, 3) + z")
    assert lacking(rich, miate.Regression(CURVE)) == []
    complete = miate.causal_model(data.dropna(), **ROLES)
    assert lacking(complete, miate.Regression(CURVE)) == []


def test_the_options_of_an_effect_need_an_estimator_of_one(data):
    with pytest.raises(miate.MiateError, match="apply to causal estimators"):
        miate.estimate(data, **ROLES, estimators=miate.Mean("y"), scale="ratio")


@pytest.mark.parametrize(
    "unused", [{"outcome_model": "poisson"}, {"link": "probit"}, {"reference": 1}, {"treated": 0}]
)
def test_an_argument_that_no_estimator_reads_is_named(data, unused):
    model = miate.JointModel(data, [miate.Conditional("x ~ y + a")])
    with pytest.warns(miate.MiateWarning, match=f"{min(unused)}= does nothing"):
        ask(unwrap(model), miate.GLM("y ~ a"), **unused)
