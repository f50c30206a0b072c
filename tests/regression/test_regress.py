"""`regress`, from a formula to its numbers: against R, statsmodels and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy.special import expit
from tables import QUIET, with_holes
from working_models.regressions import BIRTHS, CASES, VETERANS

import miate
from miate.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")
IN_R = pd.read_csv(Path(__file__).parents[1] / "working_models" / "reference.csv")
WEIGHT = "bwt ~ age + lwt + C(race) + smoke"
LOW = "low ~ age + lwt + C(race) + smoke + offset(ptl / 10)"
# The case of reference.R, and the same as a user writes it.
WRITTEN = {
    "gaussian": (WEIGHT, {}),
    "gamma log": (WEIGHT, {"family": "gamma"}),
    "binomial logit": (LOW, {"family": "binomial"}),
    "binomial log": ("low ~ age + C(race) + smoke", {"link": "log"}),
    "binomial identity": ("low ~ C(race) + smoke + ui", {"link": "identity"}),
    "poisson": ("Claims ~ C(District) + Age + offset(log(Holders))", {}),
    "survey binomial": (LOW, {"family": "binomial", "weights": "w"}),
    "negative binomial": ("Days ~ Eth + Sex + Age + Lrn", {"family": "negative_binomial"}),
    "ordinal weighted": ("Sat ~ Infl + Type + Cont", {"weights": "Freq"}),
    "multinomial": ("race ~ age + mass + smoke", {"family": "multinomial"}),
    "cox": ("Surv(time, status) ~ karno + age + celltype", {}),
    "cox pairs": ("Surv(futime, status == 1) ~ trt + risk + strata(id)", {}),
    "conditional 1:m": ("case ~ spontaneous + induced + strata(stratum)", {}),
}


def regress(data, formula, **options):
    return miate.regress(data, formula, **{"m": 10, **QUIET, **options})


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    b = 1 * (rng.random(n) < expit(0.5 * z))
    eta = 0.5 * x + 0.3 * x * b - 0.4 * b + 0.3 * z
    ends = rng.exponential([np.exp(-eta), np.full(n, 2.0)])
    return pd.DataFrame(
        {
            **{"x": x, "z": z, "b": b, "g": rng.choice(["n", "s", "w"], n)},
            "y": rng.normal(eta),
            "ill": 1 * (rng.random(n) < expit(eta)),
            "time": ends.min(axis=0),
            "dead": 1 * (ends[0] < ends[1]),
        }
    )


@pytest.mark.parametrize("name", WRITTEN)
def test_each_family_gives_the_numbers_of_r(name):
    (formula, options), data = WRITTEN[name], CASES[name].data
    if options.get("weights") == "w":
        data = data.assign(w=1 + data.ftv)
    if "Sat" in data:
        data = data.assign(Sat=data.Sat.cat.as_ordered())
    found = regress(data, formula, **options).summary(means=True)
    estimate, se = (IN_R[(IN_R.case == name) & (IN_R.what == k)].value for k in ("estimate", "se"))
    np.testing.assert_allclose(found.estimate, estimate, rtol=1e-4)
    # R's are the plain sandwich. A leverage of a half, the most that counts, doubles a row's term.
    assert (found.se / se.to_numpy()).between(1 - 1e-4, 2).all()


def test_a_linear_models_errors_are_hc2_and_a_terms_test_is_walds():
    result, own = regress(BIRTHS, WEIGHT), smf.ols(WEIGHT, BIRTHS).fit(cov_type="HC2")
    found = result.summary().set_index("term")
    assert list(found.index) == ["Intercept", "age", "lwt", "C(race)[T.2]", "C(race)[T.3]", "smoke"]
    np.testing.assert_allclose(found.se, own.bse[found.index], rtol=1e-6)
    race = result.term_tests().set_index("term").loc["C(race)"]
    wald = own.wald_test("C(race)[T.2] = 0, C(race)[T.3] = 0", scalar=True).statistic
    assert race.df_effects == 2
    assert race.statistic == pytest.approx(wald / 2 * race.df / (race.df + 1))
    assert result.joint_test().df_effects[0] == 5


def test_predictions_are_those_of_the_fitted_model():
    formula = "low ~ lwt + I(lwt**2) + C(race)"
    found = regress(BIRTHS, formula).predict({"lwt": [100, 150], "race": None}).summary()
    own = smf.logit(formula, BIRTHS.astype({"race": int})).fit(disp=0)
    np.testing.assert_allclose(found.estimate, own.predict(found), rtol=1e-5)
    ends = found[["band_low", "ci_low", "estimate", "ci_high", "band_high"]]
    assert (np.diff(ends) > 0).all()


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_levels_of_a_saturated_prediction_have_their_shares(family):
    data = BIRTHS.assign(level=np.minimum(BIRTHS.ftv, 2))
    formula = "level ~ smoke" if family == "multinomial" else "level ~ ht"
    found = regress(data, formula, family=family).predict(formula.split()[-1]).summary()
    np.testing.assert_allclose(found.groupby(formula.split()[-1]).estimate.sum(), 1)
    if family == "multinomial":
        shares = pd.crosstab(data.level, data.smoke, normalize="columns")
        np.testing.assert_allclose(found.estimate, shares.to_numpy().ravel(), rtol=1e-6)


def test_a_column_named_like_a_heading_keeps_its_values_in_a_prediction():
    data = BIRTHS.assign(level=BIRTHS.age, visits=np.minimum(BIRTHS.ftv, 2))
    found = regress(data, "visits ~ level", family="ordinal").predict({"level": [20, 30]})
    assert found.summary()[["level_", "level"]].to_numpy().tolist() == [
        [age, level] for level in "012" for age in (20, 30)
    ]
    found.plot()


def test_a_prediction_in_few_clusters_is_as_wide_as_the_same_coefficient():
    data = BIRTHS.assign(site=(site := np.arange(len(BIRTHS)) % 8), town=site % 2, size=site // 2)
    result = regress(data, "bwt ~ town + size", cluster="site")
    at_zero, ends = result.predict({"town": [0], "size": [0]}), ["ci_low", "ci_high"]
    np.testing.assert_allclose(at_zero.summary()[ends], result.summary()[ends][:1], rtol=1e-6)


@pytest.mark.parametrize("towns", [1, 2, 29])
def test_a_level_that_is_one_cluster_is_doubted(towns):
    data = BIRTHS.assign(site=(site := np.arange(len(BIRTHS)) % 30), town=site < towns)
    warnings = regress(data, "bwt ~ town + smoke", cluster="site").warnings
    assert any("single cluster stands for 'town" in text for text in warnings) == (towns != 2)


def test_strata_are_imputed_where_nothing_else_is_missing():
    rng, formula = np.random.default_rng(0), "Surv(time, dead) ~ x + strata(site)"
    site = rng.integers(2, size=600)
    x = rng.normal(1.5 * site)
    time = rng.exponential(np.exp(-0.3 * x - 2 * site))
    data = pd.DataFrame({"x": x, "site": site, "time": time, "dead": rng.random(600) < 0.9})
    whole = regress(data, formula).summary().iloc[0]
    found = regress(with_holes(data, rng, 0.4, ["site"]), formula).summary().iloc[0]
    assert found.mc_se > whole.se / 100
    assert found.estimate == pytest.approx(whole.estimate, abs=1.5 * whole.se)


def test_a_gap_among_many_strata_is_no_stratum_of_its_own():
    data = with_holes(cohort(900), np.random.default_rng(0), 0.2, ["b"])
    with pytest.raises(miate.MiateError, match="'b' is missing in some rows"):
        regress(data.assign(site=data.index % 12), "Surv(time, dead) ~ x + x:b + strata(b, site)")


def test_a_cox_model_predicts_ratios_to_a_typical_row():
    result = regress(VETERANS, "Surv(time, status) ~ karno + celltype")
    found = result.predict({"karno": [60, 61]}).summary()
    ratio = result.summary(exponentiate=True).iloc[0]
    assert VETERANS.karno.median() == 60
    columns = ["estimate", "ci_low", "ci_high"]
    np.testing.assert_allclose(found[columns], [[1, 1, 1], ratio[columns].astype(float)], rtol=1e-6)


def test_subgroups_are_fitted_apart_and_compared():
    data = cohort(400)
    result = regress(data, "y ~ x + g", by="b")
    found = result.summary().set_index("term").estimate
    own = smf.ols("y ~ b * (x + g)", data).fit().params
    assert found["x[b=1] - x[b=0]"] == pytest.approx(own["b:x"])
    assert list(result.term_tests().term[:3]) == ["x[b=0]", "x[b=1]", "x[by subgroup]"]


@pytest.fixture(scope="module")
def imputed():
    full = cohort(1500)
    models = {"crude": "Surv(time, dead) ~ x", "adjusted": "Surv(time, dead) ~ x * b + z + g"}
    data = with_holes(full, np.random.default_rng(1), 0.25, ["x", "b"])
    return regress(data, models), regress(full, models), data


def test_imputing_keeps_an_interaction_and_the_hazard(imputed):
    found, full = (result.summary() for result in imputed[:2])
    # The gap has the variance that the missing information adds.
    assert (abs(found.estimate - full.estimate) < 3.5 * np.sqrt(found.se**2 - full.se**2)).all()


def test_the_paper_has_its_tables(imputed, tmp_path):
    result, _, data = imputed
    result.write_tables(tmp_path / "tables.md")
    result.report(tmp_path / "page.html")
    text, ratio = (tmp_path / "tables.md").read_text("utf-8"), result.summary(exponentiate=True)
    assert f"| x | {ratio.estimate[0]:.2f} ({ratio.ci_low[0]:.2f} to" in text
    assert "| g: n |  |  | reference |" in text
    assert f"Complete cases, n = {len(data.dropna()):,}" in text
    assert "Efron" in (tmp_path / "page.html").read_text("utf-8")
    table = result.baseline().set_index(["variable", "statistic"]).sort_index()
    assert table.loc[("x", "mean"), "observed[all]"].item() == pytest.approx(data.x.mean())
    assert "hazard ratio" in result.plot().get_xlabel()


def test_a_saved_regression_answers_as_before(imputed, tmp_path):
    result = imputed[0]
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    for ask in (
        lambda r: r.summary(exponentiate=True),
        lambda r: r.term_tests(),
        lambda r: r.predict("x").summary(),
        lambda r: r.diagnose().summary(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(result))


def test_a_shift_of_the_missing_responses_moves_the_intercept_by_their_share():
    data = with_holes(cohort(300), np.random.default_rng(1), 0.3, ["y"])
    found = miate.sensitivity(regress(data, "y ~ 1"), "y", delta=[0, 2], progressbar=False)
    assert np.diff(found.summary().estimate)[0] == pytest.approx(2 * data.y.isna().mean())


def test_a_sound_model_passes_its_checks(imputed):
    diagnosis = imputed[1].diagnose()
    assert {"separation", "events", "collinearity", "hazards", "influence"} <= set(diagnosis)
    assert diagnosis.ok


@pytest.mark.parametrize(
    ("check", "formula", "change"),
    [
        (
            "separation",
            "ill ~ z + rare",
            {"rare": lambda d: (d.index < 60) & ((d.ill == 0) | (d.ill.cumsum() == 1))},
        ),
        ("events", "few ~ x + z + b + g", {"few": lambda d: 1 * (d.index % 40 == 0)}),
        ("collinearity", "y ~ x + twin", {"twin": lambda d: d.x + d.z / 10}),
        ("dispersion", "count ~ z", {"count": lambda d: np.floor(np.exp(1.2 * d.y))}),
        ("hazards", "Surv(late, dead) ~ b", {"late": lambda d: d.time ** (1 + 2 * d.b)}),
        ("influence", "y ~ wild", {"wild": lambda d: d.x.mask(d.index == 7, 25)}),
    ],
)
def test_a_planted_fault_is_found(check, formula, change):
    data = cohort(600).assign(**change)
    found = regress(data, formula, family="poisson" if check == "dispersion" else None)
    assert not found.diagnose()[check].ok


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y", {}, "must have a response"),
        ("y ~ xx", {}, "no column 'xx'"),
        ("y ~ x + y", {}, "both sides"),
        ("y ~ x + I(2 * x)", {}, "Not every coefficient"),
        ("y ~ x", {"family": "binomial"}, "two levels, or values from 0 to 1"),
        ("y ~ x", {"family": "gamma"}, "must be positive"),
        ("y ~ x", {"link": "logit"}, "no link='logit'"),
        ("y ~ x", {"event": 1}, "needs a response with two levels"),
        ("ill ~ x + twin", {}, "Separation: 'twin'"),
        ("ill ~ x + cluster(g)", {}, "pass cluster='g'"),
        ("ill ~ x:strata(g)", {}, "a term of its own"),
        ("cbind(ill, b) ~ x", {}, "frequency="),
        ("y ~ rcs(x, 4)", {}, r"ns\(x, df=3\)"),
        ("y ~ relevel(factor(b), 1)", {}, "level in quotes"),
        ("y ~ x + (1 | g)", {}, "cluster="),
        ("y ~ I(x > 0 & b == 1)", {}, "derived="),
        ("y ~ x", {"subset": "z > 0"}, "derived="),
        ("factor(b) ~ x", {}, "Name it alone"),
        ("ill ~ x + offset(z)", {}, "Name it, as in family="),
        ("y ~ x + b", {"by": "b"}, "cannot be in"),
        ("Surv(z, time, dead) ~ x", {}, "delayed entry"),
        ("Surv(time, cause) ~ x", {}, r"Surv\(time, cause == 2\)"),
        ("Surv(time, dead) ~ x", {"family": "poisson"}, "makes it a Cox"),
        ("ill ~ x + strata(pair)", {"cluster": "clinic"}, "must be in one cluster"),
        (
            "ill ~ x + strata(clinic)",
            {"frequency": "n", "derived": {"n": "clinic + 1"}},
            "count matched",
        ),
        ("ill ~ x + strata(pair)", {"by": "b"}, "splits the matched sets"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, options, message):
    data = cohort(200).assign(twin=lambda d: d.ill, cause=lambda d: d.dead * (1 + d.b))
    with pytest.raises(miate.MiateError, match=message):
        regress(data.assign(pair=data.index // 4, clinic=data.index % 10), formula, **options)


def test_an_effect_has_no_exponential_and_no_terms_to_test():
    result = miate.estimate(cohort(200), outcome="y", treatment="b", confounders=["z"], **QUIET)
    with pytest.raises(miate.MiateError, match='scale="ratio"'):
        result.summary(exponentiate=True)
    with pytest.raises(miate.MiateError, match="joint_test"):
        result.term_tests()


def test_the_command_gives_what_the_function_gives(tmp_path):
    data = with_holes(cohort(300), np.random.default_rng(1), 0.2, ["x"])
    data.to_csv(path := tmp_path / "cohort.csv", index=False)
    models = {"crude": "ill ~ b", "adjusted": "ill ~ b + x"}
    flags = "--family poisson --exponentiate -m 10 --seed 1 --format json"
    named = [f"{name}: {formula}" for name, formula in models.items()]
    ran = CliRunner().invoke(main, ["regress", str(path), *named, *flags.split()])
    found = pd.DataFrame(json.loads(ran.stdout)["estimates"])
    expected = regress(path, models, family="poisson").summary(exponentiate=True)
    pd.testing.assert_frame_equal(found, expected)


def test_a_missing_code_is_no_stratum():
    data = cohort(960).assign(site=np.arange(960) // 12 - 1)
    with pytest.raises(miate.MiateError, match="'site' is missing in some rows"):
        regress(data, "Surv(time, dead) ~ x + strata(site)", na_values={"site": -1})


def test_a_mean_whose_inverse_may_be_zero_has_no_upper_limit():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=200)
    data = pd.DataFrame({"x": x, "y": rng.gamma(3, 1 / (2 - x))})
    result = regress(data, "y ~ x", family="gamma", link="inverse")
    intercept, slope = result.summary().estimate
    found = result.predict({"x": [0.5, -0.99 * intercept / slope]}).summary()
    assert list(np.isinf(found.ci_high)) == [False, True]
    assert (found.ci_low < found.estimate).all()
