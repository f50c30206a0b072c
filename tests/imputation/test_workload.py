import numpy as np
import pandas as pd
import pytest
from tables import ROLES

import miate
from miate.imputation.fronts import plain_model
from miate.imputation.workload import slow_notice


def test_an_ordinary_fit_says_nothing():
    model = miate.causal_model(miate.datasets.simulate("a", 3000, 1), **ROLES, imputation="causal")
    assert slow_notice(plain_model(model).joint) is None


def test_a_slow_fit_names_its_column_before_it_samples():
    rng, n = np.random.default_rng(0), 6000
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["y", "x2"])
    frame = frame.assign(a=rng.integers(2, size=n), x1=[f"site {k % 300}" for k in range(n)])
    frame.loc[rng.random(n) < 0.1, "x2"] = np.nan
    model = miate.causal_model(frame, **ROLES, imputation="causal")
    # Warnings are errors here, so the fit goes no further.
    with pytest.raises(miate.MiateWarning, match=r"about \d+ minutes.*'x1', with 300 levels"):
        model.fit(progressbar=False)
