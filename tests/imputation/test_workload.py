import numpy as np
import pandas as pd
import pytest
from tables import QUIET, with_holes

import miate
from miate.imputation import fitted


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
