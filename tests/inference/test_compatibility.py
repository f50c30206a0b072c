import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import QUIET, with_holes

import miate
from miate import api

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x", "z"]}
CURVE = "x + z + I(x**2)"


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


@pytest.mark.parametrize(
    ("estimator", "treatment", "outcome"),
    [
        ("aipw", "x + z", "x + z"),
        (miate.IPW(CURVE), CURVE, "x + z"),
        (miate.AIPW("x * z", CURVE), CURVE, "x + z + x:z"),
        (miate.Regression("a * x + z"), "x + z", "x + z"),
        (miate.Regression("a + x + z + I(a*x)"), "x + z", "x + z"),
        (miate.Regression("a + x + z + a:I(x**2)"), "x + z", CURVE),
        (miate.Regression("center(x) + z"), "x + z", "x + z"),
        (miate.GLM("y ~ a + I(x**2)"), "x + z", CURVE),
        (miate.GLM("x ~ y + I(y**2)"), "x + z", "x + z"),
    ],
)
def test_only_terms_that_the_chain_does_not_span_are_added(data, estimator, treatment, outcome):
    model, question = api.prepare(miate.causal_model(data, **ROLES), estimator)
    assert [c.terms.replace(" ** ", "**") for c in model.conditionals] == ["z", treatment, outcome]
    assert question.notes == ()


def test_a_term_of_one_arm_is_in_the_chain(data):
    model = miate.causal_model(data, **ROLES, outcome_formula="a + x + z + a:x:z")
    assert model.conditionals[-1].terms == "x + z + x:z"


def test_a_later_analysis_warns_of_a_term_that_the_fit_lacks(data):
    fit = miate.causal_model(data, **ROLES).fit(**QUIET)
    influence = miate.analyze(fit, "regression", confounders=CURVE, m=2, progressbar=False)
    with pytest.warns(miate.MiateWarning) as caught:
        miate.pool(influence)
    assert "models 'y' with I(x ** 2), which the imputation" in str(caught[0].message)


def test_a_richer_model_or_a_complete_table_gives_no_doubt(data):
    rich = miate.causal_model(data, **ROLES, outcome_formula="poly(x, 3) + z")
    assert api.ask(rich, miate.Regression(CURVE)).notes == ()
    complete = miate.causal_model(data.dropna(), **ROLES)
    assert api.ask(complete, miate.Regression(CURVE)).notes == ()
