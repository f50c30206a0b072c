import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import expit
from tables import QUIET, with_holes

import miate
from miate.cli import main
from miate.data.table import Encoding
from miate.formulas.derived import add_derived
from miate.support.doubts import collecting
from miate.support.wrapper import unwrap

BMI = {"bmi": "weight / height**2"}
QUESTION = {"outcome": "sbp", "treatment": "drug", "confounders": ["age", "bmi"]}


def people(n=500, seed=1, gaps=("weight", "height")):
    rng = np.random.default_rng(seed)
    age, height = rng.normal(50, 10, n), rng.normal(1.7, 0.09, n)
    bmi = np.exp(rng.normal(3.3 + 0.003 * (age - 50), 0.16))
    drug = 1 * (rng.random(n) < 1 / (1 + np.exp(-0.08 * (bmi - 27))))
    before = rng.normal(90 + 0.4 * age + 0.8 * bmi, 6)
    sbp = rng.normal(50 + 0.3 * age + 0.8 * bmi + 0.3 * before - 5 * drug, 5)
    frame = pd.DataFrame({"age": age, "height": height, "weight": bmi * height**2, "drug": drug})
    frame = frame.assign(before=before, sbp=sbp)
    for name in gaps:
        frame.loc[rng.random(n) < 0.1 + 0.2 * (age > 50), name] = np.nan
    return frame


def computed(frame, **derived):
    return add_derived(frame, Encoding(derived=derived))


def kinds(result):
    return {doubt.kind for doubt in unwrap(result).doubts}


def terms_of(model, column):
    return next(c.terms for c in model.conditionals if c.column == column)


@pytest.fixture(scope="module")
def result():
    derived = BMI | {"obese": "bmi >= 30"}
    return miate.estimate(people(), **QUESTION, derived=derived, estimators="aipw", m=10, **QUIET)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > 1 | b == 'x'", [1, 0, 1, 1]),
        ("a>1 and b=='x'", [0, 0, 1, 0]),
        ("not (a > 1) & !(b != 'y')", [0, 1, 0, 0]),
        ("(a > 0) + (a > 1 or b == 'x') + ~(a == 3) >= 3", [0, 0, 1, 0]),
        ("`odd name`^2 - log(exp(a))", [1, 3, 7, 13]),
        ("end - start", [1, 2, 3, 4]),
        ("a > 9 and gap > 0", [0, 0, 0, 0]),
        ("a > 1 and gap > 0", [np.nan, 0, np.nan, 1]),
    ],
)
def test_expressions(text, expected):
    frame = pd.DataFrame({"a": range(4), "b": list("xyxy"), "odd name": [1, 2, 3, 4]})
    frame = frame.assign(start=pd.Timestamp("2020-01-01"), gap=[np.nan, 1, np.nan, 1])
    frame["end"] = pd.date_range("2020-01-02", periods=4)
    np.testing.assert_allclose(computed(frame, new=text)["new"], expected, atol=1e-12)
    assert "new" not in frame


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"derived": {"bmi": "__import__('os').getpid()"}}, "'bmi'.*not allowed"),
        ({"derived": {"bmi": "weight.real()"}}, "'bmi'.*not allowed"),
        ({"derived": {"bmi": "scale(weight)"}}, "'bmi'.*not allowed"),
        ({"derived": {"bmi": "weight /"}}, "'bmi'.*cannot be read"),
        ({"derived": {"bmi": "wieght / height"}}, "'bmi'.*no column 'wieght'.*'weight'"),
        ({"derived": {"bmi": "a + 1", "a": "bmi"}}, "computed from itself"),
        ({"derived": {"bmi": "age and drug"}}, "age stands for true or false"),
        ({"derived": {"bmi": "log(age - 40) > 2"}}, r"log\(age - 40\) > 2' is not finite in data"),
        ({"derived": {"bmi": len}}, "dict of texts"),
        ({"derived": {"bmi": "sbp / weight"}}, "'sbp' would be on both sides"),
        ({"families": {"bmi": miate.Gamma()}}, "'bmi' is derived from .*'weight'"),
        ({"missingness": {"bmi": "MNAR"}}, "'bmi' is derived from"),
        ({"derived": BMI | {"heavy": "weight > 60"}, "subset": "heavy"}, "subset='heavy'.*missing"),
        (
            {"derived": BMI | {"t": "before * height"}, "outcome": miate.Survival("t", "dead")},
            "'t' is derived from 'height'.*time to an event",
        ),
    ],
)
def test_refusals(arguments, message):
    data = people().assign(dead=np.arange(500) % 2)
    with pytest.raises(miate.MiateError, match=message):
        miate.causal_model(data, **QUESTION | {"derived": BMI} | arguments)


def test_a_column_of_the_same_name_gives_way_only_if_nothing_is_lost():
    data = people()
    own = (data.weight / data.height**2).round(1)
    with collecting() as doubts, pytest.warns(miate.MiateWarning):
        found = computed(data.assign(bmi=own), **BMI)
    assert [doubt.kind for doubt in doubts] == ["derived_replaces"]
    np.testing.assert_array_equal(found.bmi, data.weight / data.height**2)
    for other in own.fillna(25), own * 1.1:
        with pytest.raises(miate.MiateError, match="have a column 'bmi' already"):
            computed(data.assign(bmi=other), **BMI)


def test_complete_sources_make_one_more_column():
    data = people(gaps=["sbp"])
    derived = BMI | {"adult": "age > 35", "w": "1 / height", "low": "-9 * (before < 130)"}
    by_hand = data.assign(bmi=data.weight / data.height**2, adult=data.age > 35, w=1 / data.height)
    by_hand["low"] = -9.0 * (data.before < 130)
    arguments = QUESTION | QUIET | {"subset": "adult", "weights": "w", "by": "low", "m": 5}
    arguments |= {"estimators": "ipw", "imputation": "causal"}
    found = miate.estimate(data, derived=derived, na_values=[-9], **arguments)
    expected = miate.estimate(by_hand, **arguments)
    pd.testing.assert_frame_equal(found.summary(), expected.summary())


def test_the_sources_are_imputed_and_the_relation_is_kept(result):
    model = result.fit.model
    assert {c.column for c in model.conditionals} == {"height", "weight", "drug", "sbp"}
    for response in "drug", "sbp":
        assert "I(weight / height ** 2)" in terms_of(model, response)
    assert not kinds(result)


def test_every_table_agrees_with_its_sources(result, tmp_path):
    def agrees(frame):
        np.testing.assert_allclose(frame.bmi, frame.weight / frame.height**2, rtol=1e-10)
        np.testing.assert_array_equal(frame.obese, frame.bmi >= 30)
        return frame.bmi.mean()

    means = list(map(agrees, result.fit.completed(10)))
    assert np.isfinite(means).all()
    assert len(set(means)) == 10
    result.export(tmp_path / "long.csv")
    long = pd.read_csv(tmp_path / "long.csv")
    np.testing.assert_allclose([agrees(long[long[".imp"] == k + 1]) for k in range(10)], means)

    def own(frame):
        return agrees(frame), frame.bmi - frame.bmi.mean()

    later = miate.analyze(result.fit, [miate.Mean("bmi"), own], m=10, progressbar=False)
    later = miate.pool(later)
    np.testing.assert_allclose(later.summary()["estimate"], np.mean(means))
    assert not kinds(later)


def test_whole_numbers_stay_whole_and_the_derived_column_follows():
    data = people(200, gaps=["weight"]).assign(weight=lambda d: d.weight.round().astype("Int64"))
    model = miate.causal_model(data, **QUESTION, derived=BMI, imputation="causal")
    frame = model.fit(**QUIET).completed(1)[0]
    assert frame.weight.dtype == "Int64"
    np.testing.assert_allclose(frame.bmi, frame.weight.astype(float) / frame.height**2)


def test_the_paper_sees_it(result, tmp_path):
    data = people()
    bmi = data.weight / data.height**2
    table = result.baseline().set_index(["variable", "statistic"])["observed[all]"]
    assert table["bmi", "mean"] == pytest.approx(bmi.mean())
    assert table["bmi", "missing"] == bmi.isna().sum()
    by_hand = miate.estimate(data.assign(bmi=bmi).dropna(), **QUESTION, estimators="aipw", **QUIET)
    cases = result.comparison().set_index("analysis").loc["complete cases"]
    assert cases["estimate"] == pytest.approx(by_hand.summary()["estimate"].item())
    result.report(tmp_path / "report.html")
    assert "bmi as weight / height**2, in each" in (tmp_path / "report.html").read_text("utf-8")


def test_it_is_saved(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.fit.completed(1)[0], result.fit.completed(1)[0])
    again = miate.pool(miate.analyze(loaded.fit, "aipw", m=10, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), result.summary())
    assert unwrap(loaded.fit.model).needs == unwrap(result.fit.model).needs


def test_a_shift_of_a_source_moves_it(result):
    mean = miate.pool(miate.analyze(result.fit, miate.Mean("bmi"), m=10, progressbar=False))
    moved = miate.sensitivity(mean, "weight", delta=[0, 2], progressbar=False).summary()
    gaps = people().weight.isna()
    expected = np.mean([2 * gaps / frame.height**2 for frame in result.fit.completed(10)])
    assert np.diff(moved["estimate"]).item() == pytest.approx(expected)
    with pytest.raises(miate.MiateError, match=r"'bmi' is derived.*'weight'"):
        miate.sensitivity(mean, "bmi", delta=1)


def test_an_imputed_value_where_it_is_undefined_is_an_error():
    data = people(200, gaps=["before"])
    derived = {"gap": f"log(before - {data.before.min() - 0.01:.3f})"}
    question = QUESTION | {"confounders": ["age", "before"], "derived": derived}
    fit = miate.causal_model(data, **question, imputation="causal").fit(**QUIET)
    with pytest.raises(miate.MiateError, match=r"'gap' = 'log\(before.*not finite in an imputed"):
        fit.completed(200)


CHAIN = BMI | {"obese": "bmi >= 30", "size": "(bmi >= 25) + obese", "change": "sbp - before"}
OBESE = "I(weight / height ** 2 >= 30)"
SIZE = "I(I((weight / height ** 2 >= 25) + (weight / height ** 2 >= 30)) == 2)"


@pytest.mark.parametrize(
    ("role", "term"),
    [
        ({"treatment": "obese", "confounders": "age"}, f"{OBESE}:age"),
        ({"treatment": "size", "reference": 1, "confounders": "age"}, f"{SIZE}:age"),
        ({"by": "obese"}, f"{OBESE}:age"),
        ({"confounders": "C(size)"}, SIZE),
        ({"confounders": "bs(bmi, df=4)"}, "bs(weight / height ** 2, df=4)"),
        ({"outcome": "change", "outcome_formula": "age * bmi"}, "age:I(weight / height ** 2)"),
        ({"confounders": "age", "auxiliary": "bmi"}, "age"),
    ],
)
def test_the_chain_has_the_expression(role, term):
    data = people(gaps=["weight", "height", "sbp"])
    model = miate.causal_model(data, **QUESTION | role, derived=CHAIN, imputation="causal")
    assert term in terms_of(model, "sbp")
    assert {"weight", "height"} <= {c.column for c in model.conditionals}


@pytest.mark.parametrize(
    "role",
    [
        {"outcome": "change", "confounders": ["age", "before"]},
        {"outcome": "responder"},
        {"treatment": "risks", "reference": 1, "confounders": "drug"},
        {"by": "either"},
    ],
    ids=["outcome", "binary outcome", "treatment", "by"],
)
def test_in_each_role_it_is_the_analysis_of_the_completed_tables(role):
    data = people(300, gaps=["sbp"])
    data["smoker"] = np.resize([0, 1, 1, 0, np.nan, 0, 1], 300)
    derived = {"change": "sbp - before", "responder": "change < -22 or sbp < 115"}
    derived |= {"risks": "smoker + (height > 1.7)", "either": "smoker | height > 1.8"}
    question = QUESTION | {"confounders": "age"} | role | {"estimators": "regression", "m": 2}
    found = miate.estimate(data, derived=derived, **question, **QUIET, imputation="causal")
    assert not kinds(found)
    each = [miate.estimate(t, **question, **QUIET).summary() for t in found.fit.completed(2)]
    expected = np.mean([summary["estimate"] for summary in each], axis=0)
    np.testing.assert_allclose(found.summary()["estimate"], expected, rtol=1e-6)
    again = miate.pool(miate.analyze(found.fit, "regression", m=2, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), found.summary())
    assert miate.diagnostics.missingness(found).ok


def test_a_known_coefficient_is_recovered_where_complete_cases_are_biased():
    rng, data = np.random.default_rng(2), people(3000, gaps=[])
    formula, gaps = "before ~ age + bmi", rng.random(3000) < expit((data.before - 134) / 3)
    full = miate.regress(data, formula, derived=BMI, **QUIET).summary().set_index("term").loc["bmi"]
    data["weight"] = data.weight.mask(gaps)
    result = miate.regress(data, formula, derived=BMI, m=20, **QUIET)
    found = result.comparison().query("term == 'bmi'").set_index("analysis")["estimate"]
    # Losing two fifths of the values at most doubles the variance.
    assert abs(found["imputed"] - 0.8) < 3 * np.sqrt(2) * full["se"] < 0.8 - found["complete cases"]
    assert not kinds(result)


@pytest.mark.parametrize("response", ["bmi", "log(weight)", "I(bmi >= 30)"])
def test_a_regression_s_response_and_subgroups(response, tmp_path):
    data = people(300, gaps=["weight"]).assign(smoker=np.resize([0, 1, 1, np.nan, 0], 300))
    derived = BMI | {"exposed": "smoker and drug"}
    question = {"formula": f"{response} ~ age", "by": "exposed", "m": 2} | QUIET
    found = miate.regress(data, derived=derived, imputation="causal", **question)
    assert not kinds(found)
    each = [miate.regress(frame, **question).summary() for frame in sources_only(found)]
    expected = np.mean([summary["estimate"] for summary in each], axis=0)
    np.testing.assert_allclose(found.summary()["estimate"], expected, rtol=1e-6)
    found.save(tmp_path / "result.nc")
    mean = miate.analyze(miate.load(tmp_path / "result.nc").fit, miate.Mean("bmi"), m=2)
    assert "exposed=1" in miate.pool(mean).summary()["term"][1]


def sources_only(result):
    return [frame[["bmi", "weight", "age", "exposed"]] for frame in result.fit.completed(2)]


def test_impute_takes_both():
    derived, labels = BMI | {"adult": "age > 35"}, {"bmi": "BMI"}
    data = people(200, gaps=["weight"])
    fit = miate.impute(data, derived=derived, labels=labels, subset="adult", **QUIET)
    frame = fit.completed(1)[0]
    np.testing.assert_allclose(frame.bmi, frame.weight / frame.height**2)
    assert list(frame.bmi.isna()) == list(data.weight.isna() & (data.age <= 35))
    mean = miate.pool(miate.analyze(fit, miate.Mean("bmi"), m=2, progressbar=False))
    assert unwrap(mean).term_names(mean.summary()["term"]) == ["BMI"]


def test_a_cox_model_s_time_and_strata():
    data = people(gaps=[]).assign(dead=np.arange(500) % 2)
    derived, formula = {"t": "before - 50", "old": "age > 50"}, "Surv(t, dead) ~ drug + strata(old)"
    expected = miate.regress(data.assign(t=data.before - 50, old=data.age > 50), formula, **QUIET)
    found = miate.regress(data, formula, derived=derived, **QUIET)
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    with pytest.raises(miate.MiateError, match="'old'"):
        miate.regress(
            people().assign(dead=data.dead), formula, derived=derived | {"old": "height > 1.7"}
        )


@pytest.mark.parametrize(
    "question",
    [
        "estimate --outcome sbp --treatment drug --confounders age,bmi --estimators ipw",
        "regress sbp~bmi",
    ],
)
def test_the_command_takes_both_flags(question, tmp_path):
    people(200, gaps=["weight"]).to_csv(tmp_path / "data.csv", index=False)
    command, *flags = f"{question} -m 3 --seed 1 -q".split()
    more = ["--derived", "bmi=weight/height^2", "--label", "bmi=BMI, kg/m2"]
    files = [str(tmp_path / "data.csv"), "--tables", str(tmp_path / "tables.md")]
    run = CliRunner().invoke(main, [command, *files, *flags, *more])
    assert run.exit_code == 0, run.output
    assert "BMI, kg/m2" in (tmp_path / "tables.md").read_text("utf-8")


def test_a_cut_off_in_incomplete_columns_is_not_left_to_nuts():
    rng, n = np.random.default_rng(0), 2500
    z, height = rng.normal(size=n), rng.normal(1.7, 0.1, n)
    weight = rng.normal(27 + 2 * z, 4) * height**2
    y = rng.normal(5 * (weight / height**2 >= 30) + z, 2)
    full = pd.DataFrame({"y": y, "z": z, "height": height, "weight": weight})
    data = with_holes(with_holes(full, rng, 0.3, ["weight"]), rng, 0.2, ["height"])
    roles = {"outcome": "y", "treatment": "obese", "confounders": ["z"], "estimators": "regression"}
    derived = {"obese": "weight / height**2 >= 30"}
    result = miate.estimate(data, **roles, derived=derived, m=10, **QUIET)
    assert "latent_cells" not in result.fit.idata["posterior"]
    ((estimate, se),) = result.summary()[["estimate", "se"]].to_numpy()
    assert abs(estimate - 5) < 3.5 * se
