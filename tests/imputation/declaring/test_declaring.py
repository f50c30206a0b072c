import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from tables import MIXED_ROLES, QUIET, ROLES, assert_same_posterior, mixed, scenario_model

import miate
from miate import Conditional, MiateError, MiateWarning, Missingness


@pytest.fixture(scope="module")
def data():
    return miate.datasets.simulate("d", n=300, random_seed=1)


def test_the_printed_model_shows_each_formula_and_family():
    text = repr(miate.causal_model(mixed(300), **MIXED_ROLES, missingness={"lab": "MNAR"}))
    for expected in (
        "missing not at random (MNAR) in lab through unseen values of smoker, region, grade, lab",
        "and the others at random",
        "y ~ age + smoker + region + grade + lab, by a",
        "observed(lab) ~ age + smoker + region + grade + lab + a",
        "Bernoulli(link='logit')",
        "Nominal()",
        "Ordinal()",
    ):
        assert expected in text


def test_the_imputation_model_has_the_terms_of_the_analysis(data):
    model = miate.causal_model(
        data.assign(later=data.x1**3, group=np.arange(300) % 3),
        **ROLES,
        outcome_formula="bs(x2, df=4) + a",
        propensity_formula="x1 * x2",
        auxiliary=["later"],
        by="group",
        imputation="causal",
    )

    def by_group(*terms):
        return {"C(group)", *terms, *(f"C(group):{term}" for term in terms)}

    outcome = by_group("bs(x2, df=4)", "x1", "x1:x2") | {"C(group):x2"}
    assert {c.column: set(c.terms.split(" + ")) for c in model.conditionals} == {
        "x2": {"x1", "C(group)"},
        "a": by_group("x1", "x2", "x1:x2"),
        "y": outcome,
        "later": outcome | {"a", "y"},
    }


@pytest.mark.parametrize(
    ("conditionals", "message"),
    [
        ([Conditional("x2 ~ y"), Conditional("y ~ x2")], "cycle: 'x2' -> 'y' -> 'x2'"),
        ([Conditional("x2 ~ x11")], "no column 'x11'. Did you mean 'x1'"),
        ([Conditional("y ~ x2")], "'x2' has .* missing values and no model"),
        ([Conditional("x2 ~ x1"), Conditional("x2 ~ a")], "'x2' has 2 conditionals"),
        ([Conditional("x2 ~ x1"), Missingness("x1 ~ a")], "'x1' has no missing value"),
        ([Conditional("x2 ~ x1", miate.Gamma())], "'x2' has '-.* which Gamma\\(\\) cannot give"),
        ([Conditional("x2 ~ x1", miate.Bernoulli())], "beside its two main levels"),
        ([Conditional("x2 ~ x1"), Conditional("y ~ log(x2)")], "logarithm or root of 'x2'"),
        ([Conditional("x2 ~ x1", priors={"x": 1})], "'x' .* names nothing.* Did you mean 'x1'"),
        ([Conditional("x2 ~ x1", priors={"sigma": 1})], "one PyMC distribution"),
        ([Conditional("x2 ~ x1", priors={"x1": pm.HalfNormal.dist()})], "rules out part"),
        *(
            ([Conditional("x2 ~ x1", priors={"x1": prior})], f"prior for 'x1' .* {cause}")
            for prior, cause in [
                (pm.Normal.dist(0, pm.HalfNormal.dist(1)), "a random parameter"),
                (pm.NormalMixture.dist(pm.Dirichlet.dist([1, 1]), [0, 1], 1), "a random parameter"),
                (pm.Normal.dist(0, pt.dscalar()), "no value"),
                (pm.Normal.dist() * pm.HalfCauchy.dist(1), "no density"),
                (pt.as_tensor(1.0) + 2, "no density"),
                (pm.Poisson.dist(2), "not continuous"),
                (pm.Normal.dist(0, -1), "impossible parameter"),
            ]
        ),
        ([], "one or more Conditional"),
    ],
)
def test_a_wrong_declaration_is_refused(data, conditionals, message):
    with pytest.raises(MiateError, match=message):
        miate.JointModel(data, conditionals)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confounders": ["x1", "y"]}, "'y' is given as the outcome and as a confounder"),
        ({"confounders": ["x1", "x1"]}, "'x1' is given twice as a confounder"),
        ({"auxiliary": ["x2"]}, "as a confounder and as an auxiliary column"),
        ({"families": {"x3": miate.Normal()}}, "families names 'x3'"),
        ({"families": {"x2": miate.Normal}}, "Call it: Normal\\(\\)"),
        ({"missingness": "MCAR"}, "Use one of 'MAR', 'MNAR'"),
        ({"link": "log"}, "link='log'"),
        ({"m": 0}, "m=0 must be a whole number"),
        ({"level": 95}, "level=95 must lie between"),
        ({"estimators": ["forest"]}, "forest"),
        ({"random_seed": -1}, "random_seed=-1"),
        (
            {"confounders": ["x1", "z", "y"], "families": {"x1": miate.Beta()}},
            "3 problems",
        ),
    ],
)
def test_a_wrong_call_is_refused_before_sampling(data, options, message, monkeypatch):
    monkeypatch.delattr("miate.imputation.model.build_model")
    with pytest.raises(MiateError, match=message):
        miate.estimate(data, **ROLES | options)


def test_an_arm_with_fewer_rows_than_parameters_shares_the_others_slopes(data):
    few = pd.concat([data[data.a == 0], data[data.a == 1].dropna().head(6)])
    roles = ROLES | {"confounders": "bs(x1, df=5) + x2", "imputation": "causal"}
    outcome = miate.causal_model(few, **roles).conditionals[-1]
    assert (outcome.by, outcome.parents) == (None, ("x1", "x2", "a"))
    assert miate.causal_model(data, **roles).conditionals[-1].by == "a"
    with pytest.raises(MiateError, match="'y' has 9 parameters but only 8 observed rows"):
        miate.causal_model(few.tail(8), **roles)


def test_text_without_an_order_cannot_be_ordinal():
    with pytest.raises(MiateError, match="'region' has no declared order"):
        miate.causal_model(mixed(200), **MIXED_ROLES, families={"region": miate.Ordinal()})


def test_constant_and_repeated_columns_are_dropped_with_a_warning(data):
    frame = data.assign(one=1.0, twice=2 * data.x1, close=data.x1 + 1e-3 * np.cos(np.arange(300)))
    with pytest.warns(MiateWarning) as caught:
        model = miate.causal_model(
            frame, **ROLES | {"confounders": ["x1", "one", "twice", "close"]}
        )
    assert sorted(str(w.message).split("'")[1] for w in caught) == ["one", "twice"]
    assert model.pymc_model.coords["a_term"] == ("Intercept", "x1", "close")


def test_missingness_that_uses_the_outcome_warns_unless_its_slope_is_fixed(data):
    chain = [Conditional("x2 ~ x1"), Conditional("y ~ x1 + x2", by="a")]
    with pytest.warns(MiateWarning, match="data alone do not identify"):
        miate.JointModel(data, [*chain, Missingness("y ~ y + x1")])
    fit = miate.JointModel(data, [*chain, Missingness("y ~ y + x1", priors={"y": 0.1})]).fit(
        **QUIET
    )
    np.testing.assert_allclose(fit.idata.posterior.y_observed_coef.sel(y_observed_term="y"), 0.1)


def test_mnar_with_only_the_outcome_missing_warns():
    data = miate.datasets.simulate("e", n=300, random_seed=1)
    with pytest.warns(MiateWarning, match="same as MAR"):
        miate.causal_model(data, **ROLES | {"confounders": ["x1"]}, missingness="MNAR")


def test_the_posterior_is_labelled_and_in_the_users_units():
    import statsmodels.formula.api as smf

    frame = miate.datasets.simulate("a", n=300, random_seed=1, complete=True)
    frame["x1"] = 1e4 + 500 * frame.x1
    fit = miate.causal_model(frame, **ROLES).fit(**QUIET)
    draws = fit.idata.posterior.y_coef.sel(y_by="a=1")
    ols = smf.ols("y ~ x1 + x2", frame[frame.a == 1]).fit()
    assert list(draws.y_term.values) == list(ols.params.index)
    error = 4 * ols.bse / np.sqrt(fit.convergence.ess)
    assert (np.abs(draws.mean(["chain", "draw"]).values - ols.params) < error).all()
    assert "y_sigma[a=0]" in arviz.summary(fit.idata).index


def test_short_chains_warn():
    with pytest.warns(MiateWarning, match="not converged"):
        fit = scenario_model("a", 200).fit(draws=10, tune=5, **QUIET)
    result = miate.pool(miate.analyze(fit, "regression", m=2, progressbar=False))
    assert "Warning: The chains have not converged" in repr(result)


def test_progress_goes_to_stderr(capsys):
    scenario_model("a", 200).fit(random_seed=1)
    captured = capsys.readouterr()
    assert "Sampling" in captured.err
    assert not captured.out


def test_a_foreign_posterior_is_refused():
    fit = scenario_model("a", 200).fit(**QUIET)
    with pytest.raises(MiateError, match="no variable 'x2_observed_coef'"):
        miate.Fit(scenario_model("b", 200), fit.idata)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning", "ignore::RuntimeWarning"
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_a_fit_from_the_users_own_sampler(sampler):
    model = scenario_model("a", 300)
    with model.pymc_model:
        idata = pm.sample(500, tune=400, chains=2, cores=1, nuts_sampler=sampler, **QUIET)
    theirs = miate.Fit(model, idata, random_seed=1)
    assert theirs.convergence.ok
    assert_same_posterior(theirs, model.fit(**QUIET))
    assert not theirs.completed(1)[0].isna().any(axis=None)


def test_mnar_says_what_it_does_not_model():
    data = miate.datasets.simulate("d", n=200, random_seed=1)
    roles = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
    with pytest.warns(miate.MiateWarning, match="never on the outcome. To let it depend on 'y'"):
        model = miate.causal_model(data, **roles, missingness={"y": "MNAR"})
    assert "(MNAR) in y through unseen values of x2" in repr(model)
    with pytest.warns(miate.MiateWarning, match="'x1' has no missing value"):
        miate.causal_model(data, **roles, missingness={"x1": "MNAR"})
