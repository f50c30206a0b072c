"""Which model `imputation=` gives, and that the answer is right under it."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import QUIET, ROLES, with_holes

import miate
from miate import MiateError, MiateWarning
from miate.imputation import choice
from miate.support.wrapper import unwrap

pytestmark = pytest.mark.filterwarnings("ignore:(Extreme weights|Poor overlap|Inexact matches)")


def skewed(n=600, seed=1):
    """An effect of 1. The confounder has two humps, and the outcome's noise grows with it."""
    rng = np.random.default_rng(seed)
    x1, high = rng.normal(size=n), rng.random(n) < 0.3
    x2 = np.exp(rng.normal(0.2 * x1 + 1.6 * high, 0.25))
    a = rng.binomial(1, expit(0.3 * x2 - 0.7))
    whole = pd.DataFrame({"y": a + x1 + x2 * rng.gamma(4, 0.25, n), "a": a, "x1": x1, "x2": x2})
    return whole.assign(x2=whole.x2.mask(rng.random(n) < expit(-1 + 0.5 * a + 0.5 * x1)))


def estimated(data, **options):
    options = {"estimators": "regression", "m": 20, **QUIET, **options}
    options.setdefault("confounders", list(data.columns.drop(["y", "a"])))
    return miate.estimate(data, outcome="y", treatment="a", **options)


def assert_near(result, truth):
    summary = result.summary()
    assert (abs(summary.estimate - truth) < 4 * summary.se).all()


def said(model):
    return " ".join(repr(model).split())


@pytest.fixture(scope="module")
def result():
    return estimated(skewed())


def test_the_default_turns_flexible_where_the_chain_misfits(result):
    reason = "flexible model is used, because it predicts the observed values of 'x2' better"
    assert reason in said(result.fit.model)
    assert {"x2_coef", "x2_spread", "x2_stretch"} <= set(result.fit.idata.posterior)
    assert_near(result, 1)
    assert result.warnings == ()


def test_the_default_keeps_the_chain_where_it_is_true():
    data = miate.datasets.simulate("a", 1000, 1)
    auto, causal = (miate.causal_model(data, **ROLES, imputation=k) for k in ("auto", "causal"))
    assert auto.conditionals == causal.conditionals
    assert "causal chain is used, because it predicts" in said(auto)
    assert "causal chain is used" in auto._repr_html_()


def test_sigma_is_that_of_a_normal_column():
    rng = np.random.default_rng(1)
    x, a = rng.normal(size=1000), rng.integers(2, size=1000)
    data = with_holes(pd.DataFrame({"y": rng.normal(a + x, 3), "a": a, "x": x}), rng, 0.2, ["y"])
    model = miate.causal_model(data, **ROLES | {"confounders": "x"}, imputation="flexible")
    sigma = model.fit(**QUIET).idata.posterior["y_sigma"]
    assert abs(sigma.mean() - 3) < 4 * sigma.std() < 1


def test_a_confounders_extremes_stay_in_their_own_rows():
    data = skewed()
    result = estimated(data, estimators=miate.Mean("x2"), m=2)
    observed, fit = np.sort(data.x2.dropna()), unwrap(result.fit)
    values = np.array([table["x2"] for table in fit.tables(50)])
    assert values[:, data.x2.isna()].max() == observed[-1 - len(observed) // 200]
    assert (values[:, data.x2.notna()] == data.x2.dropna().to_numpy()).all()


def squared():
    rng = np.random.default_rng(2)
    x, a = rng.normal(size=600), rng.integers(2, size=600)
    frame = pd.DataFrame({"y": rng.normal(a + x**2, 0.3), "a": a, "x": x})
    return frame.assign(x=frame.x.mask(rng.random(600) < expit(frame.y - 2)))


def test_an_estimators_own_square_counts_for_the_chain():
    result = estimated(squared(), estimators=miate.Regression("x + I(x**2)"))
    assert "causal chain is used" in said(result.fit.model)
    assert_near(result, 1)


def test_a_square_under_the_flexible_model_warns():
    with pytest.warns(MiateWarning, match="can only approximate"):
        estimated(squared(), confounders="x + I(x**2)", imputation="flexible", m=3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"missingness": "MNAR"}, "MNAR"),
        ({"integrate": False}, "integrate=False"),
        ({"families": {"y": miate.StudentT()}}, "names 'y'"),
        ({"families": {"x2": miate.Censored(0, latent=True)}}, "latent value of 'x2'"),
    ],
)
def test_what_only_the_chain_can_do(options, reason):
    printed = said(miate.causal_model(skewed(200), **ROLES, **options))
    assert "causal chain is used" in printed
    assert reason in printed
    with pytest.raises(MiateError, match=f'imputation="flexible" cannot be used.*{reason}'):
        miate.causal_model(skewed(200), **ROLES, **options, imputation="flexible")


def test_an_unknown_kind_is_refused():
    with pytest.raises(MiateError, match="imputation='mice' is not known"):
        miate.causal_model(skewed(200), **ROLES, imputation="mice")


def test_a_named_family_is_kept_in_the_flexible_model():
    data = with_holes(skewed(300), np.random.default_rng(1), 0.4, ["x1"])
    result = estimated(data, families={"x2": miate.Gamma()}, imputation="flexible")
    assert result.fit.model.conditionals[0].family == miate.Gamma()
    assert "x2_shape" in result.fit.idata.posterior
    assert_near(result, 1)


def test_every_role_may_be_incomplete():
    rng = np.random.default_rng(3)
    data = skewed(800).assign(group=rng.choice(["p", "q"], 800))
    data["y"] += 2 * data.a * (data.group == "q")
    data["proxy"] = rng.normal(data.y)
    data = with_holes(data, rng, 0.15, ["y", "a", "group", "proxy"])
    options = {"confounders": ["x1", "x2"], "auxiliary": "proxy", "by": "group"}
    assert_near(estimated(data, **options, imputation="flexible"), [1, 3, 2])


def test_fifty_confounders_in_a_hundred_rows():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(100, 50))).add_prefix("x")
    data = data.assign(a=(a := rng.integers(2, size=100)), y=rng.normal(a + data.x0))
    holed = with_holes(data, rng, 0.25, ["x0", "x1"])
    fit = miate.causal_model(
        holed, outcome="y", treatment="a", confounders=list(data.columns[:50])
    ).fit(**QUIET)
    drawn = np.array([table.x0[holed.x0.isna()] for table in fit.completed(40)])
    # Had the model overfitted, the true values would fall outside its draws.
    ranks = (drawn < data.x0[holed.x0.isna()].to_numpy()).mean(axis=0)
    assert abs(np.mean((ranks - 0.5) ** 2) - 1 / 12) < 4 * np.sqrt(1 / 180 / len(ranks))


def panel(kind, count, n=400):
    """An effect of 1, and `count` columns that are lost together or one by one."""
    rng = np.random.default_rng(count)
    latent = 0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, count))
    columns = {
        "normal": lambda: latent,
        "skewed": lambda: np.exp(0.6 * latent),
        "binary": lambda: 1.0 * (latent > 0),
        "count": lambda: 1.0 * rng.poisson(np.exp(1 + 0.5 * latent)),
        "ordinal": lambda: 1.0 * np.digitize(latent, [-0.8, 0, 0.8]),
        "nominal": lambda: 1.0 * np.digitize(latent, [-0.4, 0.4]),
    }[kind]()
    signal = (columns[:, 0] - columns[:, 0].mean()) / columns[:, 0].std()
    a = rng.binomial(1, expit(0.7 * signal))
    frame = pd.DataFrame(columns).add_prefix("x")
    if kind == "nominal":
        frame = frame.map(lambda code: "pqr"[int(code)])
    frame = with_holes(frame, rng, 0.02, list(frame))
    frame.iloc[:40] = np.nan
    return frame.assign(y=rng.normal(a + signal), a=a)


KINDS = ("normal", "skewed", "binary", "count", "ordinal", "nominal")


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        pytest.param(kind, count, marks=[pytest.mark.slow] * (count in (2, 12, 20)))
        for kind in KINDS
        for count in (1, 2, 6, 12, 20)
    ],
)
@pytest.mark.filterwarnings("ignore:This analysis may take")
def test_any_number_of_cells_in_a_row(kind, count):
    # Twenty factors of three levels leave under five treated rows for each coefficient.
    crowded = (kind, count) == ("nominal", 20)
    with pytest.warns(miate.MiateWarning, match="Overfitted") if crowded else nullcontext():
        result = estimated(panel(kind, count))
    assert_near(result, 1)


@pytest.mark.parametrize("imputation", ["causal", "flexible"])
def test_a_lost_panel_of_six_skewed_values(imputation):
    assert_near(estimated(panel("skewed", 6), imputation=imputation), 1)


def test_a_chain_that_would_be_slow_is_never_built(monkeypatch):
    data = panel("normal", 6)
    monkeypatch.setattr(choice.Declaration, "_causal", None)
    model = miate.causal_model(data, outcome="y", treatment="a", confounders=list(data.columns[:6]))
    assert "too many for the causal chain" in said(model)


@pytest.mark.parametrize(
    ("incomplete", "lead", "taken"),
    [(1, -1, "causal"), (1, 1, "flexible"), (2, -1, "flexible"), (2, -3, "causal")],
)
def test_a_tie_goes_to_the_quicker_model(incomplete, lead, taken, monkeypatch):
    data = miate.datasets.simulate("a", 300, 1, complete=True)
    data = with_holes(data, np.random.default_rng(1), 0.3, ["x2", "x1"][:incomplete])
    monkeypatch.setattr(choice, "compare", lambda *_: ({"x2": lead}, 1.0))
    assert f"The {taken}" in said(miate.causal_model(data, **ROLES))


def test_a_cost_that_follows_last_years():
    rng = np.random.default_rng(5)
    before, a = rng.lognormal(7, 1.2, 1000), rng.integers(2, size=1000)
    data = pd.DataFrame({"y": (500 + 0.8 * before + 300 * a) * rng.gamma(4, 0.25, 1000), "a": a})
    whole = data.assign(before=before)
    result = estimated(with_holes(whole, rng, 0.3, ["y"]))
    assert_near(result, 300)
    # Losing 30% of the outcomes should cost about that much precision, and not all of it.
    assert result.summary().se[0] < 2 * estimated(whole).summary().se[0]


@pytest.mark.parametrize("missingness", ["MAR", {"x": "MNAR"}])
def test_nothing_is_imputed_past_a_ceiling(missingness):
    rng = np.random.default_rng(6)
    x, a = rng.normal(size=500), rng.integers(2, size=500)
    score = rng.normal(85 + 8 * a + 12 * x, 10).round().clip(0, 100)
    data = pd.DataFrame({"y": np.where(rng.logistic(x - 1) > 0, np.nan, score), "a": a, "x": x})
    roles = {"outcome": "y", "treatment": "a", "confounders": "x", "missingness": missingness}
    fit = miate.causal_model(with_holes(data, rng, 0.1, ["x"]), **roles).fit(**QUIET)
    assert max(table.y.max() for table in fit.completed(10)) == 100


@pytest.mark.parametrize("imputation", ["auto", "causal", "flexible"])
def test_an_arm_of_twelve_rows(imputation):
    rng = np.random.default_rng(7)
    data = pd.DataFrame(rng.normal(size=(1000, 12))).add_prefix("x")
    data["a"] = 1 * (data.index < 12)
    data["y"] = rng.normal(data.a + data.x0)
    data = with_holes(data, rng, 0.1, ["x0"])
    assert_near(estimated(data, estimators="ipw", estimand="ATT", imputation=imputation), 1)


def test_a_flexible_result_is_saved_whole(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    assert repr(loaded.fit.model) == repr(result.fit.model)
    assert loaded.fit.model.conditionals == result.fit.model.conditionals
    again = miate.pool(miate.analyze(loaded.fit, "regression", m=20, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), result.summary())


def test_checks_and_report_of_a_flexible_result(result, tmp_path):
    assert result.diagnose()["imputations"].ok
    result.report(tmp_path / "report.html")
    assert "The flexible model was used, because" in (tmp_path / "report.html").read_text("utf-8")


def test_sensitivity_of_a_flexible_result(result):
    by_delta = miate.sensitivity(result, "x2", delta=[0, 0.5], progressbar=False).summary()
    assert by_delta.estimate[0] == pytest.approx(result.summary().estimate[0])
    by_slope = miate.sensitivity(result, "x2", slope=[0, -0.3], progressbar=False).summary()
    noise = 4 * np.sqrt(2) * result.summary().mc_se[0]
    assert abs(by_slope.estimate[1] - by_delta.estimate[0]) < noise
    # More is missing among the treated, so raising the missing values explains some effect away.
    assert max(by_delta.estimate[1], by_slope.estimate[0]) < by_delta.estimate[0]


def test_a_small_delta_moves_whole_numbers():
    data = skewed(400).assign(y=lambda frame: (4 * frame.y).round().mask(frame.x2.isna()), x2=0)
    result = estimated(data.drop(columns="x2"), imputation="flexible", estimators=miate.Mean("y"))
    moved = miate.sensitivity(result, "y", delta=[0, 0.3], progressbar=False).summary().estimate
    gaps = data.y.isna().sum()
    assert abs(moved[1] - moved[0] - 0.3 * gaps / 400) < 4 * np.sqrt(0.21 * gaps) / 400


def test_two_facts_about_a_state_do_not_stall_the_sampler():
    """A spread that varied with the price fell to zero, and over half the draws diverged."""
    model = miate.causal_model(
        miate.datasets.nhefs(),
        outcome="wt82_71",
        treatment="qsmk",
        confounders=["sex", "age", "price71", "tax71"],
        imputation="flexible",
    )
    (tax,) = (c for c in model.conditionals if c.column == "tax71")
    assert {part.column for term in tax.spread for part in term} <= {"qsmk"}
    assert model.fit(random_seed=1, progressbar=False).convergence.ok
