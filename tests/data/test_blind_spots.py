import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from tables import encode

import miate
from miate.data.blind_spots import warn_of_blind_spots

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["age", "site", "smoker", "u", "v"]}


def cohort(n=600, seed=0):
    rng = np.random.default_rng(seed)
    columns = dict(zip("yuv", rng.normal(size=(3, n)), strict=True))
    columns |= dict(zip(["a", "smoker"], rng.integers(2, size=(2, n)), strict=True))
    return pd.DataFrame(columns | {"age": rng.integers(18, 90, n), "site": rng.choice([*"ABC"], n)})


def declared(data):
    return miate.causal_model(data, **ROLES, imputation="causal")


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [
        (["u"], "smoker == 0", r"'u' is never observed in the {} rows where 'smoker' is 0.*\] = 0"),
        (["y"], "site == 'C'", "'y' is never observed in the {} rows where 'site' is 'C'.*guess"),
        (["u", "v"], "site != 'A'", "Columns 'u', 'v' are never .* {} rows .* is 'B', 'C'"),
        (["u"], "a == 1", "'u' is never observed in the {} rows among the treated"),
        (["y"], "age > 65", "'y' is never .* {} rows where 'age' is above 65.*extrapolation"),
        (["u", "v"], "age < 30", "'u', 'v' are never .* {} rows where 'age' is below 30"),
    ],
)
def test_rows_with_no_observed_value_are_named_before_sampling(columns, rows, message):
    data = cohort()
    data.loc[blank := data.eval(rows), columns] = np.nan
    with pytest.warns(miate.MiateWarning, match=message.format(blank.sum())) as caught:
        declared(data)
    assert len(caught) == 1


@pytest.mark.parametrize("rows", ["smoker == 0", "age > 55"])
def test_a_stray_answer_does_not_hide_them(rows):
    data = cohort()
    data.loc[data.query(rows).sort_values("age").index[:-1], "u"] = np.nan
    with pytest.warns(miate.MiateWarning, match="'u' is observed in only 1 of the"):
        declared(data)


def test_a_model_built_by_hand_is_screened_too():
    data = cohort()
    with pytest.warns(miate.MiateWarning, match="where 'site' is 'C'"):
        miate.JointModel(
            data.assign(u=data["u"].mask(data["site"] == "C")), [miate.Conditional("u ~ site")]
        )


@pytest.mark.parametrize(("name", "arm"), [("u", "treated"), ("y", "controls")])
def test_no_effect_exists_with_a_blank_arm(name, arm):
    data = cohort()
    data.loc[data["a"] == (arm == "treated"), name] = np.nan
    with (
        pytest.warns(miate.MiateWarning, match="never observed"),
        pytest.raises(miate.MiateError, match=f"'{name}' is never observed among the {arm}"),
    ):
        miate.estimate(data, **ROLES)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("share", "slope"), [(0.9, 0), (0.3, 2), (0.05, 0)])
def test_ordinary_gaps_pass(seed, share, slope):
    data, rng = cohort(seed=seed), np.random.default_rng(seed + 100)
    chance = expit(np.log(share / (1 - share)) + slope * data["v"])
    declared(data.assign(u=data["u"].mask(rng.random(len(data)) < chance)))


def test_the_papers_steep_missingness_is_seldom_doubted(recwarn):
    for seed in range(100):
        data = miate.datasets.simulate("a", n=[100, 200, 500, 1000][seed % 4], random_seed=seed)
        warn_of_blind_spots(encode(data, data.columns, treatment="a"))
    assert len(recwarn) <= 2
