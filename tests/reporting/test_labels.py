import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from tables import QUIET, encode

import miate
from miate.data.labels import with_labels
from miate.display.check import drawings_of
from miate.display.names import plain_names, with_labels_in

LABELS = {"x_age": "Age, years", "x_sex": "Sex", "x_drug": "Statin", "x_sbp": "Pressure, mmHg"}
QUESTION = {"outcome": "x_sbp", "treatment": "x_drug", "confounders": "x_age", "by": "x_sex"}
QUESTION |= QUIET | {"estimators": "aipw", "m": 5, "imputation": "causal"}


def cohort(n=300):
    rng = np.random.default_rng(1)
    age, sex = rng.normal(50, 10, n), rng.choice(["f", "m"], n)
    drug = 1 * (rng.random(n) < 0.3 + age / 250)
    frame = pd.DataFrame({"x_age": age, "x_sex": sex, "x_drug": drug})
    frame = frame.assign(
        x_sbp=rng.normal(100 + age / 2 - 4 * drug, 8), x_dead=rng.integers(0, 2, n)
    )
    return frame.assign(x_age=frame.x_age.mask(rng.random(n) < 0.2))


def text_of(ax):
    return " ".join(text.get_text() for text in ax.figure.findobj(Text)).replace("\n", " ")


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "cohort.dta"
    in_file = LABELS | {"x_age": "AGE AT VISIT 1"}
    cohort().to_stata(path, write_index=False, variable_labels=in_file)
    return miate.estimate(path, **QUESTION, labels={"x_age": LABELS["x_age"]})


def test_every_table_has_them_also_after_saving(labelled, tmp_path):
    labelled.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    varied = miate.sensitivity(loaded, "x_age", delta=[-1, 1], progressbar=False)
    loaded.write_tables(tmp_path / "tables.md", sensitivity=varied)
    text = (tmp_path / "tables.md").read_text("utf-8")
    assert all(label in text for label in LABELS.values())
    assert not re.findall(r".{0,30}x_.{0,30}", text.replace("\\", ""))
    assert "x_" not in text_of(varied.plot())


def test_every_plot_has_them(labelled):
    checks = labelled.diagnose().values()
    plots = [drawing.on(None) for check in checks for drawing in drawings_of(check).values()]
    text = " ".join(map(text_of, [*plots, labelled.plot(), labelled.fit.model.plot()]))
    assert "Age, years" in text
    assert "Sex: m" in text
    assert not re.findall(r".{0,30}x_.{0,30}", text)


@pytest.mark.parametrize("response", ["log(x_sbp)", "Surv(x_sbp, x_dead)"])
def test_a_regression_s_tables_and_plots_have_them(response, tmp_path):
    formula, labels = f"{response} ~ bs(x_age, df=3) + C(x_drug)", LABELS | {"x_dead": "Death"}
    data = cohort().dropna().assign(x_drug=lambda d: d.x_drug.mask(np.arange(len(d)) % 9 == 0))
    result = miate.regress(data, formula, by="x_sex", labels=labels, m=3, **QUIET)
    result.write_tables(tmp_path / "tables.md")
    checks = result.diagnose().values()
    plots = [drawing.on(None) for check in checks for drawing in drawings_of(check).values()]
    text = " ".join(map(text_of, [*plots, result.plot(), result.predict("x_age").plot()]))
    text += (tmp_path / "tables.md").read_text("utf-8").replace("\\", "")
    assert "Statin: 1" in text
    # A hazard of the imputation model goes by its name in ArviZ.
    assert not re.findall(r".{0,30}x_(?!\w+_hazard).{0,30}", text)


def test_curves_have_them():
    question = QUESTION | {"outcome": miate.Survival("x_sbp", "x_dead", at=120), "by": None}
    result = miate.estimate(cohort().dropna(), **question, labels=LABELS | {"x_dead": "Death"})
    text = text_of(result.curves().plot())
    assert "Statin" in text
    assert "Death" in text
    assert not re.findall(r".{0,30}x_.{0,30}", text)


def test_data_frames_keep_the_names(labelled):
    plain = miate.estimate(cohort(), **QUESTION)
    for method in "summary", "baseline", "comparison", "e_values":
        pd.testing.assert_frame_equal(getattr(labelled, method)(), getattr(plain, method)())
    for check in miate.diagnostics.balance, miate.diagnostics.missingness:
        ours, theirs = check(labelled), check(plain)
        pd.testing.assert_frame_equal(ours.table, theirs.table)
        assert (ours.verdict, ours.advice) == (theirs.verdict, theirs.advice)


def test_only_columns_are_renamed():
    frame = pd.DataFrame(dict.fromkeys(["log", "df", "white", "years", "twin"], [1.5, 2.5, 4] * 4))
    labels = {"log": "L", "df": "D", "white": "W", "years": "years of white", "twin": "L"}
    frame["race"] = ["white", "other"] * 6
    table = encode(with_labels(frame, labels | {"race": "Race"}), list(frame))
    assert not frame.attrs
    expected = {
        "log(df)": "log(D)",
        "bs(white, df=4)[1]": "bs(W, df=4)[1]",
        "race[T.white]:df": "Race: white by D",
        "I(df ** 2)": "D squared",
        "I(race == 'white')": "I(Race == 'white')",
        "twin": "L (twin)",
    }
    assert {term: plain_names(table)(term) for term in expected} == expected
    once = with_labels_in("the effect of years on df", table)
    assert once == with_labels_in(once, table) == "the effect of years of white on D"


@pytest.mark.parametrize(
    ("labels", "message"), [({"x_aeg": "Age"}, "'x_aeg'.*'x_age'"), (["Age"], "dict of texts")]
)
def test_refusals(labels, message):
    with pytest.raises(miate.MiateError, match=message):
        miate.estimate(cohort(), **QUESTION, labels=labels)
