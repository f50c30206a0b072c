import numpy as np
import pandas as pd
import pytest
from tables import QUIET, with_holes

import miate
from miate.imputation import fitted
from miate.support.wrapper import unwrap


def test_a_long_wait_is_announced_before_it_begins_with_its_cause(monkeypatch):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.normal(size=3000), "a": rng.integers(2, size=3000)})
    data["site"] = [f"site {k}" for k in rng.integers(100, size=3000)]
    data = with_holes(data.assign(x=rng.normal(size=3000)), rng, 0.3, ["site"])
    model = miate.causal_model(
        data, outcome="y", treatment="a", confounders=["site", "x"], imputation="causal"
    )
    monkeypatch.setattr(fitted, "_sample", lambda *_: pytest.fail("It sampled first."))
    with pytest.raises(miate.MiateWarning, match=r"may take about .* 'site', with 100 levels"):
        model.fit(**QUIET)


@pytest.mark.parametrize(("imputation", "is_slow"), [("causal", True), ("auto", False)])
def test_twenty_incomplete_columns_are_slow_in_the_causal_chain_alone(imputation, is_slow):
    rng = np.random.default_rng(2)
    columns = pd.DataFrame(rng.normal(size=(1500, 20))).add_prefix("x")
    data = with_holes(columns, rng, 0.15, list(columns))
    data = data.assign(y=rng.normal(size=1500), a=rng.integers(2, size=1500))
    roles = {"outcome": "y", "treatment": "a", "confounders": list(columns)}
    model = unwrap(miate.causal_model(data, **roles, imputation=imputation))
    assert bool(fitted.slow_notice(model.joint)) == is_slow
