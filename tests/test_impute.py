"""A fit with no roles, and other libraries' models on its tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from tables import MIXED_ROLES, QUIET, mixed

import miate
from miate.support.doubts import collecting
from miate.support.wrapper import unwrap

DATA = mixed(300)
FEW = {"m": 5, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    return miate.impute(DATA, **QUIET)


def modelled(fit):
    return set(unwrap(fit.model).table.columns)


def test_every_gap_is_filled_and_nothing_else_changes(fit):
    (table,) = fit.completed(1)
    assert table.notna().all().all()
    pd.testing.assert_frame_equal(table.mask(DATA.isna()), DATA)


def test_columns_that_are_no_variables_are_named_and_stay_as_they_are():
    rng, n = np.random.default_rng(0), len(DATA)
    odd = {
        "rownames": np.sort(rng.choice(5000, n, replace=False)),
        "household_id": rng.integers(0, 10_000, n) // 20,
        "remarks": [f"note {k % 150}" if k % 7 else None for k in range(n)],
        "seen": pd.date_range("2020-01-01", periods=n),
        "country": "UK",
        "blank": np.nan,
        "lists": [[k] for k in range(n)],
        "crp": ["<5", *map(str, rng.random(n - 1))],
    }
    data = pd.DataFrame(odd).join(DATA[["age", "lab"]]).assign(w=rng.uniform(1, 2, n))
    with pytest.warns(miate.MiateWarning) as given:
        fit = miate.impute(data, weights="w", **QUIET)
    assert len(given) == 1
    (doubt,) = unwrap(fit.model).doubts
    assert (doubt.kind, doubt.columns) == ("columns_left_out", tuple(odd))
    assert modelled(fit) == {"age", "lab"}
    pd.testing.assert_frame_equal(fit.completed(1)[0][list(odd)], data[list(odd)])
    with pytest.raises(miate.MiateError, match="'seen' holds dates"):
        miate.impute(data, ["seen", "lab"])


def test_named_columns_are_the_only_ones_imputed():
    fit = miate.impute(DATA, ["lab", "age"], auxiliary="y", **QUIET)
    assert modelled(fit) == {"lab", "age", "y"}
    assert fit.completed(1)[0].isna().any().loc[["lab", "grade"]].tolist() == [False, True]


def test_a_fit_exports_its_completed_tables(fit, tmp_path):
    fit.export(tmp_path / "long.csv", 2)
    long = pd.read_csv(tmp_path / "long.csv")
    assert long[".imp"].unique().tolist() == [0, 1, 2]
    np.testing.assert_allclose(long["lab"][long[".imp"] == 2], fit.completed(2)[1]["lab"])


def test_an_analysis_must_be_named(fit):
    with pytest.raises(miate.MiateError, match="Say what to estimate"):
        miate.analyze(fit)
    (row,) = miate.pool(miate.analyze(fit, "aipw", **MIXED_ROLES, **FEW)).summary().itertuples()
    assert abs(row.estimate - 1) < 0.45  # Three standard errors of a trial of this size.


@pytest.mark.parametrize("name", ["missingness", "convergence", "imputations", "predictive"])
def test_checks_need_no_treatment(fit, name):
    check = getattr(miate.diagnostics, name)(fit)
    assert len(check.table)
    assert check.plot() is not None


def test_a_statsmodels_result_is_the_built_in_one_and_is_saved(fit, tmp_path, capsys):
    estimators = [
        lambda f: smf.logit("a ~ age + lab", f).fit(),
        miate.GLM("a ~ age + lab", "binomial"),
    ]
    result = miate.pool(miate.analyze(fit, estimators, **FEW))
    numbers = result.summary()[["estimate", "se", "ci_low", "df"]].to_numpy()
    np.testing.assert_allclose(numbers[:3], numbers[3:], rtol=1e-4)
    assert capsys.readouterr().out.count("Optimization terminated") == 1

    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    pd.testing.assert_frame_equal(loaded.fit.completed(1)[0], fit.completed(1)[0])


def test_a_librarys_warning_is_given_once(fit):
    def noisy(frame):
        warnings.warn("slow to converge", sm.tools.sm_exceptions.ConvergenceWarning, stacklevel=1)
        return smf.ols("y ~ lab", frame).fit()

    with collecting() as doubts, pytest.warns(miate.MiateWarning) as given:
        miate.pool(miate.analyze(fit, noisy, **FEW))
    assert [doubt.kind for doubt in doubts] == ["warning_from_noisy"]
    assert len(given) == 1


def test_a_failure_names_its_table(fit):
    third = fit.completed(3)[2]["lab"]

    def failing(frame):
        stop = {"maxiter": 1, "start_params": [1, -1]} if frame["lab"].equals(third) else {}
        return smf.logit("a ~ lab", frame).fit(**stop)

    with pytest.raises(miate.MiateError, match=r"not converged.*data set 3 of 5"):
        miate.analyze(fit, failing, **FEW)


def test_a_model_is_among_the_estimators_of_estimate_under_frequencies():
    data = DATA[["y", "a", "age"]].assign(count=np.arange(len(DATA)) % 3 + 1)
    roles = {"outcome": "y", "treatment": "a", "confounders": ["age"], "frequency": "count"}

    def sorted_first(frame):
        return smf.ols("y ~ a + age", frame.sort_values("age")).fit()

    summary = miate.estimate(data, **roles, estimators=[sorted_first], **QUIET).summary()
    own = smf.ols("y ~ a + age", data.loc[data.index.repeat(data["count"])]).fit(cov_type="HC2")
    np.testing.assert_allclose(summary[["estimate", "se"]].T, [own.params, own.bse], rtol=1e-6)


def test_a_model_may_use_a_derived_column():
    fit = miate.impute(DATA[["y", "lab", "age"]], derived={"ratio": "lab / age"}, **QUIET)
    influence = miate.analyze(fit, lambda frame: smf.ols("y ~ ratio + age", frame).fit(), **FEW)
    result = miate.pool(influence)
    own = [smf.ols("y ~ I(lab / age) + age", table).fit().params for table in fit.completed(5)]
    np.testing.assert_allclose(result.summary()["estimate"], np.mean(own, axis=0))
    assert not result.warnings
