import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from tables import MIXED_ROLES, QUIET, ROLES, mixed, with_holes

import miate
from miate.support.wrapper import unwrap


@pytest.fixture(scope="module")
def frame():
    frame = mixed(400)
    frame["visits"] = pd.array(np.random.default_rng(2).integers(20, 90, 400), dtype="Int16")
    frame.loc[::7, "visits"] = pd.NA
    return frame.assign(note=[None, "unused"] * 200).set_axis([f"id{k // 2}" for k in range(400)])


OPTIONS = MIXED_ROLES | {"estimators": ["regression", "aipw"], "m": 20} | QUIET


@pytest.fixture(scope="module")
def result(frame):
    return miate.estimate(frame, **OPTIONS)


def assert_close(first, second):
    one, other = first.summary(), second.summary()
    assert (np.abs(one.estimate - other.estimate) < 4 * np.hypot(one.mc_se, other.mc_se)).all()


def test_mixed_types_recover_the_effect(result):
    summary = result.summary()
    assert (np.abs(summary.estimate - 1) < 4 * summary.se).all()


def test_completed_tables_keep_the_users_frame(frame):
    before = frame.copy(deep=True)
    fit = miate.causal_model(frame, **MIXED_ROLES, auxiliary=["visits"]).fit(**QUIET)
    tables = fit.completed(3)
    pd.testing.assert_frame_equal(frame, before)
    for table in tables:
        pd.testing.assert_frame_equal(table.mask(frame.isna().to_numpy()), frame.mask(frame.isna()))
        assert table.dtypes.equals(frame.dtypes)
        assert not table.drop(columns="note").isna().any(axis=None)
        assert "top" not in set(table.grade)
    assert not tables[0].equals(tables[1])
    pd.testing.assert_frame_equal(fit.completed(1)[0], tables[0])


def test_units_level_names_and_row_order_do_not_matter(frame, result):
    changed = frame.sample(frac=1, random_state=1).assign(
        lab=lambda f: 1e6 * f.lab,
        age=lambda f: f.age / 1e6,
        region=lambda f: f.region.replace({"north": "z", "west": "a"}),
    )
    assert_close(result, miate.estimate(changed, **OPTIONS))


def test_estimate_is_the_three_stages(frame, result):
    fit = miate.causal_model(frame, **MIXED_ROLES).fit(cores=1, **QUIET)
    staged = miate.pool(miate.analyze(fit, OPTIONS["estimators"], m=20, progressbar=False))
    pd.testing.assert_frame_equal(staged.summary(), result.summary(), check_exact=True)
    pd.testing.assert_frame_equal(staged.confint("quantile"), result.confint("quantile"))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot limit the cores here")
def test_one_seed_gives_one_result_on_one_core():
    call = (
        "miate.estimate(miate.datasets.simulate('d', n=2000, random_seed=1), missingness='MNAR', "
        f"estimators='regression', m=3, **{ROLES}, **{QUIET}).summary().to_csv()"
    )
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); import miate; "
    other = subprocess.run(
        [sys.executable, "-c", f"{one_core}print({call}, end='')"], capture_output=True, text=True
    )
    assert other.stdout == eval(call), other.stderr


def test_a_hand_built_model_with_a_labelled_incomplete_treatment():
    frame = miate.datasets.simulate("a", n=400, random_seed=1)
    frame = with_holes(frame, np.random.default_rng(2), 0.15, ["a"])
    options = {"estimators": "regression", "m": 20, "progressbar": False}
    usual = miate.estimate(frame, **ROLES, **options, random_seed=1)
    frame["a"] = frame.a.map({1: "drug", 0: "placebo"})
    formulas = {"x2 ~ x1": None, "a ~ x1 + x2": None, "y ~ x1 + x2": "a"}
    model = miate.JointModel(frame, [miate.Conditional(f, by=by) for f, by in formulas.items()])
    fit = model.fit(**QUIET)
    assert_close(usual, miate.pool(miate.analyze(fit, **ROLES, treated="drug", **options)))
    with pytest.raises(miate.MiateError, match="treated="):
        miate.analyze(fit, **ROLES, **options)


def test_an_auxiliary_column_after_the_treatment_sharpens_without_bias():
    rng = np.random.default_rng(2)  # not the table's own stream, which would repeat x1
    full = miate.datasets.simulate("a", n=600, random_seed=1, complete=True)
    frame = full.assign(proxy=full.y + 3 * full.a + rng.normal(0, 0.2, 600))
    frame = with_holes(frame, rng, 0.6, ["y"])
    options = ROLES | QUIET | {"estimators": "regression", "m": 20}
    plain, helped, complete = (
        miate.estimate(data, **options, auxiliary=names).summary().iloc[0]
        for data, names in ((frame, ()), (frame, ["proxy"]), (full, ()))
    )
    assert complete.se**2 + (plain.se**2 - complete.se**2) / 2 > helped.se**2
    # A proxy with a fifth of the noise leaves about a fifth of the error.
    assert abs(helped.estimate - complete.estimate) < 4 * np.sqrt(plain.se**2 - complete.se**2) / 5


def test_a_column_computed_from_others_is_refused():
    frame = miate.datasets.simulate("e", n=300, random_seed=1)
    frame["change"] = frame.y - frame.x1
    with pytest.raises(miate.MiateError, match="'change' is an exact function of its terms"):
        miate.estimate(frame, **ROLES, **QUIET, auxiliary=["change"])


def test_a_column_outside_the_model_warns():
    frame = miate.datasets.simulate("a", n=300, random_seed=1).assign(group=[0, 1] * 150)
    fit = miate.causal_model(frame, **ROLES).fit(**QUIET)
    with pytest.warns(
        miate.MiateWarning, match="uses 'group', which the imputation model does not"
    ):
        miate.pool(miate.analyze(fit, "regression", by="group", m=2, progressbar=False))


@pytest.mark.parametrize("seed", range(40))
def test_checking_a_random_table_ends_in_a_model_or_a_miate_error(seed, recwarn):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([8, 40, 150]))
    makers = [
        lambda: rng.normal(size=n) * 10.0 ** rng.integers(-8, 9),
        lambda: rng.integers(rng.integers(1, 14), size=n),
        lambda: rng.choice(["a", "b", "c", "None"][: rng.integers(1, 5)], n),
        lambda: rng.gamma(1, size=n) * (rng.random(n) < rng.random()),
        lambda: rng.random(n),
        lambda: rng.random(n) < rng.random(),
        lambda: rng.choice([0, 0, 0, 7.5], n),
    ]
    names = ["y", "odd name", 3, "é/ü"]
    frame = pd.DataFrame({name: makers[rng.integers(len(makers))]() for name in names})
    frame = with_holes(
        frame.assign(a=rng.integers(2, size=n)), rng, rng.choice([0, 0.1, 0.5]), names
    )
    try:
        model = miate.causal_model(frame, outcome="y", treatment="a", confounders=names[1:])
        outcome = np.isfinite(unwrap(model).mode.raw).all()
    except miate.MiateError as error:
        outcome = any(repr(str(name)) in str(error) or str(name) in str(error) for name in frame)
    assert outcome
    assert all(issubclass(warning.category, miate.MiateWarning) for warning in recwarn)


def test_tables_on_threads_give_the_same_result(result, monkeypatch):
    monkeypatch.setattr("miate.inference.influence_values._FEWEST_THREADED_CELLS", 0)
    monkeypatch.setattr("miate.inference.influence_values.useful_threads", lambda: 3)
    again = miate.pool(miate.analyze(result.fit, OPTIONS["estimators"], m=20, progressbar=False))
    pd.testing.assert_frame_equal(again.summary(), result.summary(), check_exact=True)
