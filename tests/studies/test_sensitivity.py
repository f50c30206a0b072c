import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import special

import miate
from miate.imputation.sampling import target
from miate.models import Fit
from miate.studies.departures import Arm, Selection
from miate.support.doubts import collecting, unannounced
from miate.support.wrapper import unwrap, wrap

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}


def _estimate(data, **options):
    usual = ROLES | {"estimators": "regression", "m": 20, "random_seed": 1, "progressbar": False}
    return miate.estimate(data, **usual | options)


def _vary(result, column, **options):
    return miate.sensitivity(result, column, progressbar=False, **options)


def _assert_within_monte_carlo_error(row, other):
    assert abs(row.estimate - other.estimate) < 4 * np.hypot(row.mc_se, other.mc_se)


def _trial(rng, n=400, delta=0.0):
    """A trial with an effect of 0.5, in which missing treated outcomes are higher by `delta`."""
    x, a = rng.standard_normal(n), rng.integers(2, size=n)
    missing = rng.random(n) < special.expit(-0.5 + 0.5 * x)
    y = 0.5 * a + x + rng.standard_normal(n) + delta * a * missing
    return pd.DataFrame({"y": np.where(missing, np.nan, y), "a": a, "x": x})


@pytest.fixture(scope="module")
def trial():
    data = _trial(np.random.default_rng(1))
    return data, _estimate(data, confounders=["x"])


@pytest.fixture(scope="module")
def shifted(trial):
    return _vary(trial[1], "y", delta=np.linspace(-3, 1, 5), arm="treated")


@pytest.fixture(scope="module")
def levels():
    """Incomplete columns of every discrete kind, and a treatment in words."""
    rng, n = np.random.default_rng(2), 400
    grade = pd.Categorical.from_codes(rng.integers(3, size=n), ["low", "mid", "top"], ordered=True)
    data = pd.DataFrame({"grade": grade, "site": rng.choice(["east", "north", "west"], n)})
    data["a"] = rng.choice(["drug", "placebo"], n)
    data["y"] = (rng.random(n) < 0.3 + 0.2 * (data["a"] == "drug")) * 1.0
    for name in ("grade", "site", "y"):
        data[name] = data[name].mask(rng.random(n) < 0.2)
    return data, _estimate(data, confounders=["grade", "site"], treated="drug", scale="ratio")


def test_delta_zero_is_the_result_itself(trial, shifted, levels):
    def at_zero(found):
        return found.summary().query("delta == 0").drop(columns="delta").reset_index(drop=True)

    pd.testing.assert_frame_equal(at_zero(shifted), trial[1].summary(), check_exact=True)
    pd.testing.assert_frame_equal(at_zero(_vary(levels[1], "grade", delta=0)), levels[1].summary())


def test_delta_moves_the_estimate_as_least_squares_says(trial, shifted):
    data = trial[0]
    x, treated = np.column_stack([np.ones(len(data)), data["x"]]), data["a"] == 1
    share = (x @ np.linalg.lstsq(x[treated], data["y"].isna()[treated] * 1.0)[0]).mean()
    assert np.diff(shifted.summary()["estimate"]) == pytest.approx(share)


def test_delta_is_added_to_a_two_part_outcome(trial):
    data = trial[0].assign(y=trial[0]["y"].clip(0))
    families = {"y": miate.TwoPart()}
    result = _estimate(data, confounders=["x"], families=families, estimators=miate.Mean("y"), m=3)
    moved = np.diff(_vary(result, "y", delta=[0, 2]).summary()["estimate"])
    assert moved == pytest.approx(2 * data["y"].isna().mean())


def test_the_interval_touches_the_null_at_the_tipping_point(trial, shifted):
    tips = shifted.tipping_point().squeeze()
    assert (tips["verdict"], tips["tips"], np.isnan(tips["upwards"])) == ("above", True, True)
    there = _vary(trial[1], "y", delta=tips["tipping_point"], arm="treated").summary().squeeze()
    # The ends bend a little between grid points, because the standard error changes.
    assert abs(there["ci_low"]) < 0.1 * there["se"]
    assert f"until delta reaches {tips['tipping_point']:.3g}" in repr(shifted)
    ax = shifted.plot(matplotlib.figure.Figure().subplots())
    assert [[tips["tipping_point"], 0]] in [line.get_xydata().tolist() for line in ax.lines]


def test_a_conclusion_that_tips_before_the_grid_is_found(trial):
    found = _vary(trial[1], "y", delta=[-5, -4], arm="treated")
    assert found.summary()["delta"].tolist() == [-5, -4, 0]
    assert -4 < found.tipping_point()["tipping_point"].item() < 0


def test_no_tipping_point_is_said_plainly(trial):
    found = _vary(trial[1], "y", delta=[0, 1], arm="treated")
    assert not found.tipping_point()["tips"].item()
    assert "no tipping point" in found._repr_html_()
    start = found.summary().iloc[0]
    inside = found.tipping_point(null=start["estimate"]).squeeze()
    assert (inside["verdict"], inside["tips"]) == ("includes", True)


def test_a_large_delta_makes_every_missing_binary_outcome_one(levels):
    data, result = levels
    filled = data.assign(y=data["y"].fillna(1))
    found = _vary(result, "y", delta=[0, 30])
    risks = filled.groupby("a")["y"].mean()
    # The confounders are noise, so adjusting for them moves the ratio by well under an error.
    extreme = found.summary().iloc[1]
    assert abs(np.log(extreme["estimate"] * risks["placebo"] / risks["drug"])) < extreme["se"] / 2
    assert found.tipping_point()["null"].item() == 1


def test_slope_zero_is_mar_and_the_true_slope_recovers_the_effect():
    data = miate.datasets.simulate("b", 3000, 1)
    result = _estimate(data, link="probit")
    found = _vary(result, "x2", slope=[0, 1])
    at_random, true = found.summary().itertuples()
    _assert_within_monte_carlo_error(at_random, result.summary().squeeze())
    assert abs(true.estimate + 1) < 3 * true.se

    # The same rows with nothing missing are a sharper mark, which MAR must miss.
    full = miate.datasets.simulate("b", 3000, 1, complete=True)
    x = np.column_stack([np.ones(3000), full[["x1", "x2"]]])
    control, treated = (np.linalg.lstsq(x[full.a == k], full.y[full.a == k])[0] for k in (0, 1))
    mark = (x @ (treated - control)).mean()
    gap_se = np.sqrt(true.se**2 - unwrap(result).martingale.within[0, 0])
    assert abs(true.estimate - mark) < 3 * gap_se < abs(at_random.estimate - mark)
    assert "probit of x2 being observed" in found.description


def test_a_slope_on_the_outcome_has_the_stated_sign_and_reuses_its_program(trial, monkeypatch):
    monkeypatch.setattr(target, "_PROGRAMS", {})
    summary = _vary(trial[1], "y", slope=[-1, 0, 0.5, 1], arm="treated").summary()
    assert summary["estimate"].is_monotonic_decreasing
    assert len(target._PROGRAMS) == 2  # a slope of zero has no term, and so its own program


def test_slope_zero_is_mar_beside_other_incomplete_columns(levels):
    result = levels[1]
    row, old = _vary(result, "y", slope=0).summary().squeeze(), result.summary().squeeze()
    assert abs(np.log(row.estimate / old.estimate)) < 4 * np.hypot(row.mc_se, old.mc_se)
    assert Selection.of(unwrap(result.fit.model), "y", None, None, "logit").missingness.parents == (
        "a",
        "y",
    )


def test_slopes_of_levels(levels):
    model = unwrap(levels[1].fit.model)

    def pinned(column, arm=None, category=None):
        return list(Selection.of(model, column, arm, category, "logit").missingness.priors.values())

    control = Arm("control", model.table["a"], 0)
    assert pinned("grade") == [1, 2]
    assert pinned("grade", control) == [1, 2, -1, -2]
    assert pinned("site", category="north") == [1, 0]
    assert pinned("site", category="east") == [-1, -1]

    fit = Selection.of(model, "site", control, "east", "logit")(unwrap(levels[1].fit), (-8.0,), 1)
    sites = wrap(Fit, fit).completed(1)[0]["site"][levels[0]["site"].isna()]
    share = (sites == "east").groupby(levels[0]["a"]).mean()
    assert share["placebo"] > 0.9 > 0.6 > share["drug"]


def test_a_failed_point_is_shown(trial):
    def capped(table):
        if table["y"].max() > 50:
            raise ValueError("too large")
        return table["y"].mean(), (table["y"] - table["y"].mean()).to_numpy()

    result = miate.pool(miate.analyze(trial[1].fit, [capped], m=3, progressbar=False))
    with pytest.warns(miate.MiateWarning, match="At delta 100: There is no estimate.*too large"):
        found = _vary(result, "y", delta=[0, 100])
    assert found.summary()["estimate"].isna().tolist() == [False, True]
    assert "too large" in repr(found)


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("y", {}, "either slope= or delta="),
        ("y", {"delta": [0, np.nan]}, "must be a finite number"),
        ("y", {"delta": 1, "link": "logit"}, "go with slope="),
        ("y", {"delta": 1, "arm": "pill"}, "arm='pill' is not a level"),
        ("a", {"delta": 1}, "has no missing value"),
        ("grades", {"delta": 1}, "Did you mean 'grade'"),
        ("site", {"delta": 1}, "have no order"),
        ("site", {"slope": 1}, "category='west'"),
        ("site", {"slope": 1, "category": "nort"}, "Did you mean 'north'"),
    ],
)
def test_bad_requests_are_refused(levels, column, options, message):
    with pytest.raises(miate.MiateError, match=message):
        _vary(levels[1], column, **options)


def test_contrasts_and_unknown_arms_are_refused(trial):
    data, result = trial
    with pytest.raises(miate.MiateError, match="is a contrast"):
        _vary(result.contrast(lambda t: 2 * t["regression"]), "y", delta=1)
    unknown = _estimate(data.assign(a=data["a"].mask(data.index < 20)), confounders=["x"], m=3)
    with pytest.raises(miate.MiateError, match="missing in 20 rows"):
        _vary(unknown, "y", delta=1, arm="treated")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_the_error_of_a_shifted_outcome_matches_the_spread():
    repeats, delta, rng = 200, -3.0, np.random.default_rng(7)
    rows = []
    for _ in range(repeats):
        result = _estimate(_trial(rng, 300, delta), confounders=["x"], m=5, random_seed=rng)
        rows.append(_vary(result, "y", delta=delta, arm="treated").summary())
    found = pd.concat(rows)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    truth = 0.5 + delta * np.average(special.expit(-0.5 + 0.5 * nodes), weights=weights)
    spread, se = found["estimate"].std(), np.sqrt((found["se"] ** 2).mean())
    covered = ((found["ci_low"] < truth) & (truth < found["ci_high"])).mean()
    print(f"bias {found['estimate'].mean() - truth:.4f}, {spread=:.4f}, {se=:.4f}, {covered=}")
    assert abs(found["estimate"].mean() - truth) < 3 * spread / np.sqrt(repeats)
    assert se == pytest.approx(spread, rel=3 / np.sqrt(2 * repeats))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / repeats))


def test_an_arm_by_its_own_name_and_a_shift_that_cannot_reach_the_estimates():
    data = miate.datasets.simulate("a", 300, 1, complete=True)
    earlier = (data.y + np.sin(data.index)).mask((data.index % 5 == 0) & (data.a == 1))
    data = data.assign(a=np.where(data.a, "drug", "placebo"), earlier=earlier)
    data["y"] = data.y.mask(data.index % 5 == 0)
    options = {"treated": "drug", "auxiliary": "earlier", "imputation": "causal", "m": 3}
    result = miate.estimate(
        data, **ROLES, **options, estimators="regression", random_seed=1, progressbar=False
    )
    by_name, by_role = (_vary(result, "y", delta=1, arm=arm) for arm in ("drug", "treated"))
    pd.testing.assert_frame_equal(by_name.summary(), by_role.summary())
    for arm in ("drug", "placebo"):
        with collecting() as doubts, unannounced():
            idle = _vary(result, "earlier", delta=[0, 10], arm=arm)
        assert idle.summary().estimate.nunique() == 1
        assert [d.text for d in doubts if d.kind == "idle_shift"] == [idle.warnings[0]]
