"""Reading a trial's table, what is refused, and the kinds of outcome and baseline."""

import numpy as np
import pandas as pd
import pytest
from plain_trials import VISITS, simulated
from scipy import special
from tables import QUIET

import miate
from miate.support.wrapper import unwrap

ROLES = {"treatment": "arm", "confounders": ["x"]}
LONG = {"outcome": "y", "visit": "week", "person": "id"}


def as_long(wide, names=(2, 4, 10)):
    wide = wide.rename(columns=dict(zip(VISITS, names, strict=True))).assign(id=wide.index + 100)
    long = wide.melt([name for name in wide if name not in names], var_name="week", value_name="y")
    return long.dropna(subset="y").reset_index(drop=True).infer_objects()


def declared(data, visits=None, **options):
    outcome = miate.Visits(**LONG | (visits or {}))
    return unwrap(miate.causal_model(data, outcome=outcome, **ROLES | options))


@pytest.mark.parametrize(
    "names",
    [
        ("Week 2", "week 10", "WEEK 100"),
        ("Day 8", "Week 2", "Month 1"),
        ("Day -7", "Day 1", "Day 1.5"),
        ("Baseline", "V-2", "V-10"),
        ("C1D8", "C1D15", "C2D1"),
        (0.5, 2, 10),
    ],
)
def test_visits_sort_by_time(names):
    data = as_long(simulated(60), names).sample(frac=1, random_state=0)
    for frame in data, data.astype({"week": "category"}):
        assert declared(frame).schedule.labels == tuple(map(str, names))


def test_visits_with_no_plain_order_need_an_ordered_category():
    data = as_long(simulated(60), names := ("early", "Week 4", "end"))
    with pytest.raises(miate.MiateError, match="ordered category"):
        declared(data)
    data["week"] = pd.Categorical(data["week"], names, ordered=True)
    assert declared(data).schedule.labels == names


def test_an_absent_row_a_blank_and_a_code_are_all_missing():
    data, wide = as_long(simulated(60)), simulated(60)
    extra = data.drop_duplicates("id").assign(week=10, y=-99.0, x=np.nan)
    padded = pd.concat([data, extra]).drop_duplicates(["id", "week"])
    table = declared(padded, na_values={"y": -99}).table
    np.testing.assert_array_equal(table["y_10"].values, wide["y3"])
    np.testing.assert_array_equal(table["x"].values, wide["x"])


def test_an_event_is_a_visit_or_a_flag_and_later_values_are_analysed_but_not_fitted():
    data = as_long(simulated(90))
    later = (data["id"] % 4 == 0) & (data["week"] == 10)
    data = data.assign(flag=later, stop=np.where(data["id"].isin(data["id"][later]), 10, np.nan))
    one, other = (declared(data, {"stopped": name}) for name in ("flag", "stop"))
    np.testing.assert_array_equal(one.attendance.left, other.attendance.left)
    visits = miate.Visits(**LONG, dropout="J2R", stopped="stop")
    frame = miate.estimate(data, outcome=visits, **ROLES, m=2, **QUIET).fit.completed(1)[0]
    np.testing.assert_array_equal(
        frame.set_index("id")["y_10"][data["id"][later]], data["y"][later]
    )
    data.loc[later, "y"] = data["y"][later].to_numpy()[::-1]
    moved = declared(data, {"stopped": "stop"})
    np.testing.assert_allclose(moved.likelihood.mode, other.likelihood.mode, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "visits", "options", "words"),
    [
        (lambda d: pd.concat([d, d[d.id == 107]]), {}, {}, "id 107 has two rows for week"),
        (lambda d: d.assign(x=d.x + (d.id == 107) * d.week), {}, {}, "'x' must have one.*id 107"),
        (lambda d: d.assign(id=d.id.mask(d.index == 3)), {}, {}, "no person in data row 4"),
        (lambda d: d.assign(week=d.week.mask(d.id == 107)), {}, {}, "id 107.*no 'week'"),
        (lambda d: d.assign(arm=d.arm.mask(d.id == 107)), {}, {}, "'arm' is missing for 1"),
        (lambda d: d[(d.arm == 0) | (d.week < 10)], {}, {}, "Nobody in the arm '1'.*y_10"),
        (lambda d: d.assign(y=d.y.mask(d.week == 2, d.x)), {}, {}, "'y_2' is constant, or follows"),
        (lambda d: d.assign(y=d.y * (d.week > 2)), {}, {}, "'y_2' is constant"),
        (lambda d: d.assign(y_2=1), {}, {}, "There is a column 'y_2'"),
        (lambda d: d.assign(why=None), {"dropout": "why"}, {}, "no rule for id"),
        (lambda d: d.assign(why="LOCF"), {"dropout": "why"}, {}, "has 'LOCF' for id 100"),
        (lambda d: d, {"dropout": "LOCF"}, {}, "dropout='LOCF' must be one of"),
        (lambda d: d.assign(stop=3), {"stopped": "stop"}, {}, "has 3 for id 100"),
        (lambda d: d.assign(y=d.y.mask(d.id == 107)), {"dropout": "LMCF"}, {}, "LMCF.*id 107"),
        (lambda d: d.assign(y=d.y > 0), {"dropout": "J2R"}, {}, "binary outcome allows only"),
        (lambda d: d[d.id < 114], {"covariance": "by_arm"}, {}, "too few"),
        (lambda d: d, {"variance": "rubin"}, {}, "to pool"),
        (lambda d: d, {}, {"missingness": "MNAR"}, "missingness= cannot be combined"),
        (lambda d: d, {}, {"outcome_formula": "x"}, "outcome_formula= cannot be combined"),
        (lambda d: d, {"outcome": "r"}, {"derived": {"r": "x > 0"}}, "must come from one column"),
    ],
)
def test_a_table_or_an_argument_that_cannot_be_used_is_refused(change, visits, options, words):
    with pytest.raises(miate.MiateError, match=words):
        declared(change(as_long(simulated(60))), visits, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimators": "aipw"}, "estimators= cannot be combined"),
        ({"estimand": "ATT"}, "estimand= and trim="),
        ({"scale": "odds_ratio"}, "two levels"),
        ({"scale": "ratio"}, "ratio"),
        ({"confounders": ["x", "twin"]}, "tell which arm"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(options, words):
    data = simulated(60).assign(twin=lambda d: d["arm"] * 2.0)
    with pytest.raises(miate.MiateError, match=words):
        miate.estimate(data, outcome=miate.Visits(VISITS), **ROLES | options, **QUIET)


def test_with_nothing_missing_it_is_least_squares_with_hc2_errors():
    data = simulated(90).dropna()
    result = miate.estimate(data, outcome=miate.Visits(VISITS), **ROLES, m=2, **QUIET)
    x = data[["arm", "x"]].assign(one=1.0).to_numpy()
    solver, row = np.linalg.pinv(x), result.summary().iloc[-1]
    squares = (data["y3"] - x @ solver @ data["y3"]) ** 2 / (1 - np.diag(x @ solver))
    expected = solver[0] @ data["y3"], np.sqrt(solver[0] ** 2 @ squares)
    np.testing.assert_allclose([row["estimate"], row["se"]], expected)


def test_an_incomplete_baseline_is_imputed_from_the_visits_and_keeps_its_levels():
    data = simulated(600)
    data["site"] = np.array(["a", "b", "c"])[data.index // 200]
    holes = data.copy()
    holes.loc[::3, "x"], holes.loc[::7, "site"] = np.nan, None
    roles = {"outcome": miate.Visits(VISITS, dropout="CIR"), "treatment": "arm", "m": 50, **QUIET}
    full, found = (miate.estimate(d, confounders=["x", "site"], **roles) for d in (data, holes))
    frame, table = found.fit.completed(1)[0], found.summary()
    assert set(frame["site"]) == {"a", "b", "c"}
    assert frame["x"][::3].corr(frame["y1"][::3]) > 0.2  # It is 0.4, with an error of 0.06.
    assert (np.abs(table["estimate"] - full.summary()["estimate"]) < table["se"]).all()


def test_no_check_advises_a_delta_for_the_baseline_which_takes_none():
    data = simulated().assign(x=lambda d: d["x"].where(d.index % 5 == 0))
    result = miate.estimate(data, outcome=miate.Visits(VISITS), **ROLES, m=5, **QUIET)
    check = miate.diagnostics.missingness(result)
    assert "'x' is 80% missing" in check.verdict
    assert "miate.sensitivity" not in check.advice
    with pytest.raises(miate.MiateError, match=r"^In a trial.*'x' is of the baseline"):
        miate.sensitivity(result, "x", delta=[-1, 1], progressbar=False)


def test_each_subgroup_keeps_its_own_effect():
    data = simulated(600).assign(sex=np.arange(600) // 2 % 2)
    data[VISITS] += np.outer(data["arm"] * data["sex"], [0, 0, 5])
    result = miate.estimate(data, outcome=miate.Visits(VISITS), by="sex", **ROLES, m=50, **QUIET)
    row = result.summary().iloc[-1]
    assert row["estimate"] == pytest.approx(5, abs=3 * row["se"])
    fit = miate.causal_model(data, outcome=miate.Visits(VISITS), auxiliary="sex", **ROLES).fit(
        **QUIET
    )
    with pytest.warns(miate.MiateWarning, match="subgroups by 'sex'"):
        miate.pool(miate.analyze(fit, by="sex", m=5, progressbar=False))


def test_a_derived_outcome_brings_its_baseline_into_the_model():
    derived = {"change": "y - x", "high": "x > 0"}
    model = declared(
        as_long(simulated(60)), {"outcome": "change"}, derived=derived, confounders=["high"]
    )
    assert list(model.table.columns) == ["y_2", "y_4", "y_10", "high", "x", "arm"]


def test_a_binary_outcome_is_unbiased_under_mar_and_moves_with_a_delta(tmp_path):
    rng, n = np.random.default_rng(0), 1500
    arm, x, y = np.arange(n) % 2, rng.normal(size=n), np.zeros((n, 4))
    for k in (1, 2, 3):
        y[:, k] = rng.random(n) < special.expit(-1.5 + 0.7 * arm + 0.4 * x + 2.5 * y[:, k - 1])
    truth = y[arm == 1, 3].mean()
    y[:, 2:][np.maximum.accumulate(rng.random((n, 2)) < 0.05 + 0.4 * y[:, 1:3], axis=1)] = np.nan
    data = as_long(pd.DataFrame(y[:, 1:], columns=VISITS).assign(arm=arm, x=x))
    data["y"] = data["y"].map({0: "no", 1: "yes"})
    result = miate.estimate(data, outcome=miate.Visits(**LONG), **ROLES, m=20, **QUIET)
    risk = result.summary(means=True).iloc[-1]
    assert risk["estimate"] == pytest.approx(truth, abs=3 * risk["se"])
    assert abs(np.nanmean(y[arm == 1, 3]) - truth) > 3 * risk["se"]

    result.save(tmp_path / "binary.nc")
    loaded = miate.load(tmp_path / "binary.nc")
    moved = miate.sensitivity(loaded, "y", delta={1: -20, 0: 20}, progressbar=False)
    # Every leaver then lacks the outcome in one arm, and has it in the other.
    extreme = np.mean(y[arm == 1, 3] == 1) - np.mean(y[arm == 0, 3] != 0)
    row = moved.summary().iloc[-1]
    assert row["estimate"] == pytest.approx(extreme, abs=row["se"] / 2)


def in_clusters(count):
    data = simulated(240).dropna()
    data["site"] = data.index % count
    return data.assign(size=np.random.default_rng(1).normal(size=count)[data.site])


@pytest.mark.filterwarnings("ignore:Few clusters")
def test_a_cluster_trial_has_the_degrees_of_freedom_of_the_same_regression():
    given = ROLES | {"confounders": ["x", "size"], "cluster": "site", "m": 2} | QUIET
    trial = miate.estimate(in_clusters(8), outcome=miate.Visits(VISITS), **given)
    same = miate.Regression("arm + x + size")
    last = miate.estimate(in_clusters(8), outcome=VISITS[-1], estimators=same, **given)
    numbers = ["estimate", "se", "df"]
    np.testing.assert_allclose(trial.summary()[numbers][-1:], last.summary()[numbers], rtol=1e-6)
    assert trial.warnings == last.warnings != ()


def test_an_arm_within_one_cluster_is_refused():
    with pytest.raises(miate.MiateError, match="control rows are in one cluster"):
        miate.estimate(in_clusters(2), outcome=miate.Visits(VISITS), **ROLES, cluster="site")


def test_a_weighted_trials_first_table_says_that_it_is_weighted(tmp_path):
    data = simulated(90).assign(w=1 + np.arange(90) % 3)
    result = miate.estimate(data, outcome=miate.Visits(VISITS), **ROLES, weights="w", m=2, **QUIET)
    result.write_tables(path := tmp_path / "tables.md")
    assert "use the sampling weights" in path.read_text("utf-8").partition("Who left")[0]


def test_a_ratio_of_means_is_refused_for_an_outcome_with_negative_values():
    data = simulated(60)
    data[list(VISITS)] -= data[list(VISITS)].stack().quantile(0.1)
    with pytest.raises(miate.MiateError, match="has negative values"):
        miate.estimate(data, outcome=miate.Visits(VISITS), scale="ratio", **ROLES)
