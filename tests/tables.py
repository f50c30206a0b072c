"""Small simulated tables that several test files use."""

import numpy as np
import pandas as pd
from scipy.special import expit

import miate
from miate.data.encode import try_encode
from miate.errors import raise_all
from miate.support.doubts import collecting, unannounced
from miate.support.wrapper import unwrap

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
QUIET = {"random_seed": 1, "progressbar": False}


def scenario_model(scenario, n, seed=1, **options):
    data = miate.datasets.simulate(scenario, n=n, random_seed=seed)
    missingness = "MNAR" if scenario in "bd" else "MAR"
    return miate.causal_model(data, **ROLES, link="probit", missingness=missingness, **options)


def with_holes(frame, rng, share, columns):
    frame = frame.copy()
    for name in columns:
        frame[name] = frame[name].mask(rng.random(len(frame)) < share)
    return frame


def mixed(n, seed=1):
    """A true effect of 1, with a yes/no, a nominal, an ordinal and a measured confounder."""
    rng = np.random.default_rng(seed)
    age = rng.normal(50, 10, n)
    smoker = rng.random(n) < expit((age - 50) / 20)
    region = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    grade = np.digitize(rng.logistic(0.5 * smoker), [-0.5, 1])
    lab = rng.normal(0.3 * smoker + 0.2 * grade)
    a = rng.random(n) < expit(0.4 * lab + 0.5 * smoker - 0.3 * region)
    y = a + lab + smoker + 0.5 * grade - 0.5 * (region == 1) + age / 20 + rng.normal(size=n)
    frame = pd.DataFrame(
        {
            "age": age,
            "smoker": pd.array(smoker, dtype="boolean"),
            "region": np.array(["north", "south", "west"])[region],
            "grade": pd.Categorical.from_codes(grade, ["low", "mid", "high", "top"], ordered=True),
            "lab": lab,
            "a": a.astype(int),
            "y": y,
        }
    )
    return with_holes(frame, rng, 0.2, ["smoker", "region", "grade", "lab"])


MIXED_ROLES = ROLES | {"confounders": ["age", "smoker", "region", "grade", "lab"]}


def assert_same_posterior(first, second):
    """Means and spreads agree within 4.5 Monte Carlo errors, for every parameter."""
    import arviz
    import xarray as xr

    def moments(fit):
        centred = (unwrap(fit).raw - unwrap(first).raw.mean(axis=(0, 1))) / unwrap(first).raw.std(
            axis=(0, 1)
        )
        both = np.concatenate([centred, centred**2], axis=-1)
        errors = arviz.mcse(xr.Dataset({"x": (("chain", "draw", "k"), both)}))["x"].values
        return both.mean(axis=(0, 1)), errors

    (one, one_error), (other, other_error) = moments(first), moments(second)
    assert np.abs((one - other) / np.hypot(one_error, other_error)).max() < 4.5


def encode(data, names, **options):
    table, problems = try_encode(data, names, **options)
    raise_all(problems)
    return table


def doubts_of(data, names, **options):
    """What the checks of the data find, by kind."""
    with collecting() as doubts, unannounced():
        encode(data, names, **options)
    return {doubt.kind: doubt for doubt in doubts}
