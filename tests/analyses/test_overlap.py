import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from analyses.cases import ALL, analysis, assert_same, curved, estimate, kinds, main
from scipy.special import expit

from miate.errors import MiateError

WITH_Z = ("x1", "z", "x2")


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("options", [{}, {"estimand": "ATO"}])
def test_complete_separation_names_the_variable(link, options):
    d = curved(500)
    d["z"] = (2 * d.a - 1) * np.random.default_rng(1).random(500)
    with pytest.raises(MiateError, match=r"Separation: .* chiefly by 'z'\. "):
        analysis(d, "ipw", confounders=WITH_Z, roles={"link": link}, **options)


def test_regression_alone_may_extrapolate_with_a_note():
    d = curved(500)
    d["z"] = (2 * d.a - 1) * np.random.default_rng(1).random(500)
    (doubt,) = estimate(d, "regression", confounders=WITH_Z).doubts
    assert doubt.kind == "separation"


@pytest.mark.parametrize("estimator", ALL)
def test_a_level_with_no_treated_rows_is_refused_and_the_remedies_work(estimator):
    d = curved(1000)
    d["z"] = (1 - d.a) * (d.index % 4 == 0)
    with pytest.raises(MiateError, match=r"'z' .* Use trim=0.1 or estimand=\"ATO\""):
        analysis(d, estimator, confounders=WITH_Z)
    for options in [{"trim": 0.1}, {"estimand": "ATO"}, {"estimand": "ATT"}]:
        result = estimate(d, estimator, confounders=WITH_Z, **options)
        assert result.doubts == ()
        without = estimate(d[d.z == 0], estimator, **options)
        if estimator in ("ipw", "ipw_ht"):
            np.testing.assert_allclose(main(result), main(without), rtol=1e-4)
        else:
            # The dropped rows still inform the control arm's slopes and the distance.
            assert abs(result.estimate[0] - without.estimate[0]) < main(without)[1][0]


def test_a_few_rows_without_a_counterpart_give_notes():
    d = curved(1000)
    d["z"] = d.index.isin(d.index[d.a == 0][:3]) * 1.0
    result = estimate(d, confounders=WITH_Z)
    assert kinds(result) == ["separation", "no_overlap"]
    assert {(doubt.columns, doubt.rows) for doubt in result.doubts} == {(("z",), 3)}


def test_extreme_weights_name_the_variable_and_trimming_cures_them():
    d, rng = curved(2000), np.random.default_rng(1)
    d["z"] = rng.normal(size=2000)
    d["a"] = (rng.random(2000) < expit(1.8 * d.z)) * 1.0
    d.loc[d.z.idxmin(), "a"] = 1.0
    (doubt,) = estimate(d, "aipw", confounders=WITH_Z).doubts
    assert doubt.kind == "extreme_weights"
    assert "because of 'z'. " in doubt.text
    assert estimate(d, confounders=WITH_Z, trim=0.1).doubts == ()


def test_weighting_reports_poor_overlap_even_when_no_weight_is_extreme():
    rng = np.random.default_rng(2)
    d = curved(1000).assign(z=rng.normal(size=1000))
    chance = expit(2 * d.z)
    # The rare rows that would get large weights happen not to be drawn.
    d["a"] = np.where(np.abs(d.z) > 1.5, d.z > 0, rng.random(1000) < chance) * 1.0
    (doubt,) = estimate(d, "ipw", confounders=WITH_Z).doubts
    assert doubt.kind == "poor_overlap"
    assert "because of 'z'. " in doubt.text
    assert estimate(d, "regression", confounders=WITH_Z).doubts == ()
    assert estimate(d, "ipw", confounders=WITH_Z, trim=0.1).doubts == ()


def test_an_overfitted_outcome_model_is_reported():
    d = curved(300)
    (doubt,) = estimate(d.assign(y=(d.x1 > 0) * 1), "aipw", outcome_model="logistic").doubts[:1]
    assert doubt.kind == "overfitted_outcome_model"
    assert "its 3 coefficients predict the outcome" in doubt.text
    few = pd.concat([d[d.a == 0], d[d.a == 1].head(12)])
    assert "rest on only 12 treated rows" in estimate(few, "regression").doubts[-1].text


def test_collinear_columns_are_named_and_change_nothing():
    d = curved(400)
    d["z"] = 1e6 * (d.x1 - 2 * d.x2)
    result = estimate(d, confounders=("x1", "x2", "z"))
    assert_same(result, estimate(d))
    assert "'z'" in result.doubts[0].text


def test_columns_made_collinear_by_imputation_are_named():
    d = curved(400)
    z = d.x1 - 2 * d.x2
    study = analysis(d.assign(z=(z + d.y).mask(d.index < 50)), confounders=("x1", "x2", "z"))
    result = study({"z": z.to_numpy()})
    assert_same(result, estimate(d))
    assert result.doubts[0].text.startswith(
        "Collinear columns: 'z' is a linear function of 'x1', 'x2'."
    )


def test_rare_levels_that_separate_the_outcome_model_are_harmless(reference_data):
    data = pd.read_csv(reference_data / "rhc.csv").fillna({"cat2": "none"})
    names = ("cat1", "cat2", "ca", "ortho", "trauma", "ninsclas", "age", "aps1", "meanbp1")
    d = data[list(names)].assign(a=(data.swang1 == "RHC") * 1, y=(data.dth30 == "Yes") * 1)
    study = analysis(d, ["regression", "aipw"], confounders=names, outcome_model="logistic")
    x = sm.add_constant(pd.get_dummies(d[list(names)], drop_first=True).to_numpy(float))
    fits = [sm.GLM(d.y[d.a == k], x[d.a == k], sm.families.Binomial()).fit() for k in (0, 1)]
    assert max(fit.params.abs().max() for fit in fits) > 15
    control, treated = (fit.predict(x) for fit in fits)
    gradients = [mu * (1 - mu) @ x / len(x) for mu in (control, treated)]
    variance = np.var(treated - control) / len(x)
    for fit, gradient in zip(fits, gradients, strict=True):
        variance += gradient @ fit.model.fit(cov_type="HC0").cov_params() @ gradient

    values, errors = main(study({}))
    assert values[0] == pytest.approx(np.mean(treated - control), rel=1e-5)
    # The delta method here leaves out the small covariance of predictions and residuals.
    assert errors[0] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_weights_are_disowned_where_many_rows_could_not_be_in_an_arm():
    d, rng = curved(2000), np.random.default_rng(1)
    d["z"] = rng.normal(size=2000)
    d["a"] = (rng.random(2000) < expit(3 * d.z)) * 1.0
    # With and without the rare rows that get large weights.
    for frame in d, d.assign(a=np.where(np.abs(d.z) > 0.9, d.z > 0, d.a) * 1.0):
        found = estimate(frame, ["ipw", "aipw"], confounders=WITH_Z)
        assert kinds(found).count("failed_weights") == 1
        assert "extreme_weights" not in kinds(found)
        assert "failed_weights" in kinds(estimate(frame, "aipw", confounders=WITH_Z))
        assert estimate(frame, "aipw", confounders=WITH_Z, estimand="ATO").doubts == ()
