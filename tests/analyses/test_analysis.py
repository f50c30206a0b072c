"""Labels, subgroups, imputed tables, and what is refused before any sampling."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from analyses.cases import (
    ALL,
    analysis,
    arms_of,
    assert_same,
    curved,
    estimate,
    kinds,
    main,
    plan_of,
)
from tables import encode

from miate import IPW, Matching, Mean, Regression
from miate.data.roles import Roles
from miate.errors import MiateError

EVERY = (*ALL, Matching(2, "propensity"))


def test_labels_terms_and_description():
    specs = ["matching", Matching(4), Matching(2, name="pairs"), IPW(normalize=False), Mean("x1")]
    study = analysis(curved(300), specs)
    assert [(t.estimator, t.term) for t in study.terms if t.primary] == [
        ("matching", "ATE"),
        ("matching_2", "ATE"),
        ("pairs", "ATE"),
        ("ipw_ht", "ATE"),
        ("mean", "x1"),
    ]
    assert [t.term for t in study.terms[1:3]] == ["mean[control]", "mean[treated]"]
    assert study.columns == ("y", "a", "x1", "x2")
    assert study.description == (
        "the average effect of a (1 vs 0) on y, as a difference in means; the mean of x1"
    )


def test_each_subgroup_is_analysed_as_if_alone():
    d = curved(900)
    options = {"scale": "ratio", "confounders": "x1 + x2 + group"}
    result = estimate(d, ["aipw"], by="group", **options)
    assert [t.term for t in result.terms if t.primary] == [
        "ATE[group=F]",
        "ATE[group=M]",
        "ATE[group=M] / ATE[group=F]",
    ]
    (f, f_se), (m, m_se) = (main(estimate(d[d.group == g], "aipw", scale="ratio")) for g in "FM")
    expected = np.array([[f, m, m - f], [f_se, m_se, np.hypot(f_se, m_se)]])[..., 0]
    np.testing.assert_allclose(main(result), expected, rtol=1e-6)
    assert result.doubts == ()


@pytest.mark.parametrize("by", [None, "group"])
@pytest.mark.parametrize("name", ["x2", "event", "a", "group", "count"])
def test_an_imputed_table_gives_what_the_complete_one_does(name, by):
    d = curved(600)
    options = {"outcome": "event", "outcome_model": "logistic", "by": by, "trim": 0.05}
    estimators = (*EVERY, Regression("a * x1 + x2"), Mean("x2"))
    gaps = d.assign(**{name: d[name].mask(d.index % 3 == 0)})
    truth = {name: encode(d, [name])[name].values}
    result = analysis(gaps, estimators, **options)(truth)
    assert_same(result, estimate(d, estimators, **options))
    np.testing.assert_allclose(result.influence.mean(axis=1), 0, atol=1e-12)


def test_results_do_not_depend_on_order_or_thread():
    d, rng = curved(500), np.random.default_rng(0)
    gaps = d.assign(x2=d.x2.mask(d.index % 2 == 0))
    tables = [{"x2": gaps.x2.fillna(d.x2 + rng.normal(size=500)).to_numpy()} for _ in range(8)]
    first, second = (analysis(gaps, EVERY, "event", outcome_model="logistic") for _ in range(2))
    with ThreadPoolExecutor(2) as pool:
        backwards = list(pool.map(second, tables[::-1]))
    for table, other in zip(tables, backwards[::-1], strict=True):
        np.testing.assert_array_equal(first(table).influence, other.influence)


@pytest.mark.parametrize(("outcome", "model"), [("y", "linear"), ("count", "poisson")])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_do_not_matter(outcome, model, factor):
    d = curved(500)
    scaled = d.assign(x1=(d.x1 + 1000) * factor, **{outcome: d[outcome] * factor})
    options = {"outcome": outcome, "outcome_model": model, "confounders": "x1 + x2 + x1:x2"}
    result = estimate(scaled, EVERY, **options)
    assert_same(result, estimate(d, EVERY, **options), factor=factor)
    assert result.doubts == ()


@pytest.mark.parametrize("levels", [(1, 2), ("no", "yes")])
def test_the_higher_of_two_outcomes_counts_as_one(levels):
    d = curved(300)
    recoded = d.assign(event=d.event.map(dict(enumerate(levels))))
    study = analysis(recoded, ALL, "event", scale="ratio")
    assert kinds(study) == ["guessed_event"] * (levels == (1, 2))
    assert_same(study({}), estimate(d, ALL, "event", scale="ratio"))
    assert study.description.endswith(f"on event = {levels[1]}, as a risk ratio")


def test_without_confounders_every_estimator_is_the_difference_in_means():
    d = curved(200)
    arms = d.groupby("a").y
    values, errors = main(estimate(d, EVERY, confounders=()))
    np.testing.assert_allclose(values, arms.mean().diff().iloc[1], rtol=1e-6)
    np.testing.assert_allclose(errors, np.sqrt((arms.var(ddof=0) / arms.size()).sum()), rtol=1e-6)


def test_diagnostics_see_the_covariates_and_the_score():
    d = curved(300)
    arms = arms_of(analysis(d, "ipw"))
    names, matrix = arms.covariates
    np.testing.assert_array_equal(matrix, d[list(names)])
    score = arms.population.propensity
    np.testing.assert_allclose(matrix.T @ (d.a - score), 0, atol=1e-4)
    np.testing.assert_allclose(arms.weights["ipw"], 1 / np.where(d.a, score, 1 - score))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "regresion"}, "Did you mean 'regression'"),
        ({"estimators": []}, "is empty"),
        ({"estimators": Matching}, r"Write Matching\(...\)"),
        ({"estimators": [3]}, "not an estimator"),
        ({"estimators": [IPW(name="w"), Matching(name="w")]}, "no other estimator"),
        ({"estimators": IPW("x1 + a")}, "cannot use the treatment 'a'"),
        ({"estimators": Regression("x1 + y")}, "cannot use the outcome 'y'"),
        ({"estimators": Regression("x2 ~ x1")}, "must describe 'y'"),
        ({"estimators": Regression("x3")}, "no column 'x3'"),
        ({"estimand": "ate"}, "estimand='ate' is not known"),
        ({"scale": "odds_ratio"}, "no odds"),
        ({"scale": "ratio", "outcome": "x2", "confounders": "x1"}, "negative values"),
        ({"scale": "ratio", "outcome": "rare"}, "'rare' is 0 in every control row"),
        ({"scale": "ratio", "outcome": "grade"}, "no true zero"),
        ({"outcome": "colour"}, "3 unordered levels"),
        ({"outcome_model": "logistic"}, "values from 0 to 1"),
        ({"trim": 0.5}, "between 0 and 0.5"),
        ({"trim": "low"}, "between 0 and 0.5"),
        ({"trim": 0.1, "estimand": "ATO"}, "one or the other"),
        ({"trim": (0.98, 0.99)}, "Widen trim="),
        ({"by": "x1"}, "Group its values"),
        ({"by": "a"}, "cannot be the outcome or the treatment"),
        ({"by": "rare"}, "control arm of 'a' has 0 rows where rare=1"),
    ],
)
def test_meaningless_requests_are_refused_at_once(options, message):
    d = curved(200)
    colour = np.resize(["red", "green", "blue"], 200)
    d = d.assign(rare=d.a * d.event, colour=colour, grade=pd.Categorical(colour, ordered=True))
    with pytest.raises(MiateError, match=message):
        analysis(d, **options)


def test_columns_that_are_not_imputed_are_refused():
    d = curved(200)
    d.loc[:20, "x2"] = np.nan
    with pytest.raises(MiateError, match=r"'x2' has missing values and is not in the imputation"):
        plan_of(encode(d, ["y"], treatment="a"), Roles("y", "a", ("x2",)), "ipw")
    with pytest.raises(MiateError, match="lack a value of 'x2'"):
        analysis(d)({})
    with pytest.raises(MiateError, match="needs an outcome, a treatment and confounders"):
        plan_of(encode(d, ["y"]), None, "ipw")


def test_the_covariates_of_a_balance_check_have_every_level():
    d = curved(300).assign(site=["east", "north", "west"] * 100, sex=["f", "m"] * 150)
    names, matrix = arms_of(analysis(d, "ipw", confounders=("site", "sex"))).covariates
    assert names == ("site[T.north]", "site[T.west]", "sex[T.m]", "site[east]")
    np.testing.assert_array_equal(matrix[:, -1], d.site == "east")
