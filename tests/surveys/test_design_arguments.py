"""weights=, strata=, cluster= and subset=, from the table to everything downstream."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal
from tables import QUIET, ROLES, encode

import miate
from miate import MiateError, MiateWarning
from miate.cli import main
from miate.data.survey import DesignColumns
from miate.support.wrapper import unwrap

DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu", "subset": "adult"}
QUICK = {"imputation": "causal", "m": 5, **QUIET}

# The tables are small, and their heaviest rows are the least often treated.
pytestmark = pytest.mark.filterwarnings("ignore:Poor overlap")


def sampled(rng=1, n=360, complete=False):
    """Six strata of two clusters. Children were not asked, and fill the last cluster."""
    data = miate.datasets.simulate("a", n, rng, complete=complete)
    cluster = np.arange(n) * 12 // n
    data = data.assign(w=np.where(data.x1 > 0, 100.0, 300.0), stratum=cluster // 2, psu=cluster % 2)
    data["adult"] = (cluster < 11) & (np.arange(n) % 9 > 0)
    data["sex"] = np.where(data.adult, np.where(np.arange(n) % 2, "F", "M"), "child")
    return data.assign(a=data.a.where(data.adult, 9), y=data.y.where(data.adult))


def declared(data, **changes):
    return miate.causal_model(data, **ROLES | DESIGN | changes, imputation="causal")


@pytest.fixture(scope="module")
def result():
    return miate.estimate(sampled(), **ROLES, **DESIGN, **QUICK, auxiliary=["sex"])


def test_the_result_states_its_design(result):
    text = " ".join(repr(result).split())
    assert "293 rows" in text
    assert "12 clusters (psu) in 6 strata (stratum), weighted by w, and 5 degrees" in text
    assert "67 more rows, outside the subset adult" in text
    assert "Matching is left out" in text
    effects = result.design_effects()
    assert f"{effects.design_effect.max():.2f}, so the effective sample size is" in text
    np.testing.assert_allclose(effects.effective_rows * effects.design_effect, 293)
    summary = result.summary()
    assert list(summary.estimator) == ["regression", "ipw", "aipw"]
    assert summary.df.between(3, 5).all()
    with pytest.raises(MiateError, match="'matching' cannot be used"):
        miate.analyze(result.fit, ["regression", "ipw", "aipw", "matching"])


def test_the_unit_of_the_weights_does_not_matter(result):
    data = sampled()
    other = miate.estimate(
        data.assign(w=data.w / 7.3), **ROLES, **DESIGN, **QUICK, auxiliary=["sex"]
    )
    assert_frame_equal(other.summary(), result.summary(), check_exact=True)


def test_equal_weights_and_a_cluster_for_each_row_give_the_plain_result():
    data = miate.datasets.simulate("a", n := 300, 2).assign(w=2.5, row=np.arange(n))
    answer = unwrap(miate.estimate(data, **ROLES, **QUICK))
    # A survey has no correction for leverage.
    plain = replace(answer, martingale=replace(answer.martingale, unshrunk_terms=None)).summary()
    found = miate.estimate(data, **ROLES, **QUICK, weights="w", cluster="row").summary()
    assert_frame_equal(
        found[["estimator", "estimate", "mc_se"]], plain[["estimator", "estimate", "mc_se"]]
    )
    # As in R, the design's variance divides by n - 1 and not by n.
    np.testing.assert_allclose(found.se / plain.se, np.sqrt(n / (n - 1)), atol=0.5 / n)
    np.testing.assert_allclose(found.df, plain.df, rtol=5 / n)


def test_a_row_of_zero_weight_is_one_outside_the_subset(result):
    data = sampled()
    data["w"] = data.w.where(data.adult, 0)
    other = miate.estimate(data, **ROLES, **DESIGN | {"subset": None}, **QUICK, auxiliary=["sex"])
    assert_frame_equal(other.summary(), result.summary())


def test_the_design_may_be_blank_in_rows_that_are_not_analysed():
    data = sampled()
    expected = encode(data, ["y"], design=DesignColumns(**DESIGN)).design
    data["w"] = data.w.where(data.adult)
    data.loc[[0, 9], "psu"], data.loc[18, ["adult", "w"]] = np.nan, (False, -9)
    found = encode(data, ["y"], design=DesignColumns(**DESIGN)).design
    np.testing.assert_array_equal(found.weights, expected.weights)
    assert found.stratum.tolist() == expected.stratum.tolist()
    assert pd.factorize(found.cluster)[0].tolist() == pd.factorize(expected.cluster)[0].tolist()


@pytest.mark.parametrize(
    ("inside", "cluster", "degf"),
    [("stratum < 3", "psu", 3), ("stratum * 2 + psu < 7", "psu", 3), ("stratum < 3", None, 57)],
)
def test_degrees_of_freedom_of_a_subset_are_those_of_degf_in_r(inside, cluster, degf):
    data = pd.DataFrame({"stratum": np.arange(300) // 20, "psu": np.arange(300) % 2})
    design = DesignColumns(strata="stratum", cluster=cluster, subset="inside")
    table = encode(data.assign(inside=data.eval(inside)), [], design=design)
    assert table.design.degrees_of_freedom == degf


def test_completed_and_exported_tables_keep_every_row(result, tmp_path):
    data, (completed,) = sampled(), result.fit.completed(1)
    assert_frame_equal(completed[~data.adult], data[~data.adult])
    assert_frame_equal(completed.mask(data.isna()), data, check_dtype=False)
    assert completed[data.adult].notna().all(axis=None)
    result.export(tmp_path / "long.csv", m=1)
    long = pd.read_csv(tmp_path / "long.csv").set_index([".imp", ".id"])
    for k, expected in enumerate([data, completed]):
        assert_frame_equal(long.loc[k].reset_index(drop=True), expected, check_dtype=False)


def test_a_saved_result_keeps_its_design(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    assert repr(loaded) == repr(result)
    assert_frame_equal(loaded.confint("rubin"), result.confint("rubin"))
    assert_frame_equal(loaded.fit.completed(1)[0], result.fit.completed(1)[0])
    again = miate.pool(miate.analyze(loaded.fit, m=5, progressbar=False))
    assert_frame_equal(again.summary(), result.summary(), rtol=1e-4)


def test_sensitivity_contrasts_and_the_report_keep_the_design(result, tmp_path):
    varied = miate.sensitivity(result, "x2", delta=[0.0], progressbar=False).summary()
    assert_frame_equal(varied.drop(columns="delta"), result.summary())
    twice = result.contrast(lambda t: 2 * t["aipw"]).summary().iloc[0]
    aipw = result.summary().iloc[2]
    assert (twice.se, twice.df) == pytest.approx((2 * aipw.se, aipw.df))
    result.report(tmp_path / "report.html")
    assert "clusters as drawn with replacement within strata" in (
        tmp_path / "report.html"
    ).read_text("utf-8")


def test_balance_is_that_of_the_weighted_population(result):
    data = sampled().query("adult")
    arms = [data[data.a == arm] for arm in (0, 1)]
    control, treated = (np.average(arm.x1, weights=arm.w) for arm in arms)
    unit = np.sqrt(np.mean([np.cov(arm.x1, aweights=arm.w) for arm in arms]))
    table = miate.diagnostics.balance(result, m=1).table.set_index("term")
    assert table.loc["x1", "before"] == pytest.approx((treated - control) / unit)
    sizes = [arm.w.sum() ** 2 / (arm.w**2).sum() for arm in arms]
    assert miate.diagnostics.overlap(result, m=1).table["rows"].tolist() == pytest.approx(sizes)


def test_the_predictive_check_judges_the_population_and_not_the_sample():
    rng = np.random.default_rng(1)
    data = miate.datasets.simulate("a", 4000, rng, complete=True)
    # The model is right, but rows far above their prediction are five times as often sampled.
    residual = data.y - np.where(data.a, 1 + 2 * data.x1 + data.x2, 2 + 3 * data.x1 + 2 * data.x2)
    data["w"] = np.where(residual > 0.5, 1, 5)
    data = data[rng.random(len(data)) < 1 / data.w]
    for weights in ("w", None):
        fit = miate.causal_model(data, **ROLES, link="probit", weights=weights).fit(**QUIET)
        assert miate.diagnostics.predictive(fit, m=2).ok == (weights == "w")


def test_the_command(result, tmp_path):
    sampled().to_csv(tmp_path / "data.csv", index=False)
    flags = DESIGN | ROLES | {"confounders": "x1,x2", "auxiliary": "sex", "imputation": "causal"}
    flags |= {"m": 5, "seed": 1, "format": "json"}
    arguments = ["estimate", str(tmp_path / "data.csv"), *(f"--{k}={v}" for k, v in flags.items())]
    record = json.loads(CliRunner().invoke(main, arguments).stdout)
    assert_frame_equal(pd.DataFrame(record["estimates"]), result.summary())
    assert_frame_equal(pd.DataFrame(record["design"].pop("effects")), result.design_effects())
    sizes = {"clusters": 12, "strata": 6, "df": 5, "rows_left_out": 67}
    assert record["design"] == {"columns": DESIGN, **sizes}
    (tmp_path / "model.py").touch()
    refused = CliRunner().invoke(
        main, [*arguments[:2], "--weights=w", f"--model={tmp_path}/model.py"]
    )
    assert "--weights cannot change the model" in refused.output


def test_a_study_has_the_weighted_estimate_of_the_full_sample():
    analysis = ROLES | DESIGN | {"imputation": "causal", "estimators": miate.Mean("x2")}
    full = sampled(complete=True)
    study = miate.study(lambda rng: (sampled(), full), analysis, repeats=2, m=2, workers=1, **QUIET)
    expected = np.average(full.x2, weights=full.w * full.adult)
    assert study.records["full_estimate"].tolist() == pytest.approx([expected] * 2)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", np.nan, r"weights='w': It is missing in 2 rows \(data row 4, 11\)"),
        ("w", -1, r"weights='w': It is negative in 2 rows \(data row 4, 11\)"),
        ("w", np.inf, "infinite in 2 rows"),
        ("psu", None, r"cluster='psu': It is missing in 2 rows \(data row 4, 11\)"),
        ("stratum", "NA", r"strata='stratum': It is missing in 2 rows"),
        ("adult", None, r"subset='adult': It is missing in 2 rows"),
        ("adult", "maybe", "Make it true/false"),
        ("x1", np.inf, r"first in data row 4\."),
    ],
)
def test_faulty_cells_are_named_by_row(column, value, message):
    data = sampled().astype({column: object})
    data.loc[[3, 10], column] = value
    with pytest.raises(MiateError, match=message):
        declared(data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": "wt"}, "weights='wt': There is no column 'wt'"),
        ({"weights": np.ones(360)}, "weights= takes a column's name, not a ndarray"),
        ({"cluster": ["stratum", "psu"]}, "must be one column"),
        ({"weights": "sex"}, "weights must be numbers"),
        ({"cluster": "stratum"}, "Every stratum has only one cluster"),
        ({"subset": "nobody"}, "true in none"),
        ({"subset": "first"}, "Only one cluster of 'psu' is left"),
    ],
)
def test_designs_that_give_no_variance_are_refused(changes, message):
    with pytest.raises(MiateError, match=message):
        declared(sampled().assign(nobody=False, first=np.arange(360) < 30), **changes)


def test_a_lonely_cluster_and_a_heavy_row_are_warned_of():
    data = sampled()
    with pytest.warns(MiateWarning, match="Only one cluster is in stratum 5 of 'stratum'"):
        lonely = miate.estimate(data[:330], **ROLES, **DESIGN, **QUICK, estimators="regression")
    assert "Only one cluster" in " ".join(lonely.warnings)
    data.loc[19, "w"] = 1e5
    with pytest.warns(MiateWarning, match=r"Data row 20 has \d+% of all the weight"):
        declared(data)


def test_gaps_in_a_trait_of_clusters_are_refused_with_a_fix_that_works():
    data = sampled()
    data["x1"] = np.sin(2 * data.stratum + data.psu).mask(data.index == 4)
    with pytest.raises(MiateError, match=r"'x1' is the same for all rows.*data row 5") as refusal:
        declared(data)
    exec(str(refusal.value).partition("as in ")[2].removesuffix("."), {"data": data})
    declared(data)
    data.loc[:29, "x1"] = np.nan
    with pytest.raises(MiateError, match="In 1 of the clusters no row shows it"):
        declared(data)
