import numpy as np
import pandas as pd
import pytest
from tables import with_holes

import miate
from miate.imputation.cells import components, quadrature
from miate.imputation.density import scores
from miate.support.wrapper import unwrap


def levels(count, n):
    rng = np.random.default_rng(1)
    k, x = rng.integers(count, size=n), rng.normal(size=n)
    frame = pd.DataFrame(
        {"k": [f"site {code}" for code in k], "x": x, "b": rng.integers(2, size=n)}
    )
    frame = frame.assign(a=(a := rng.integers(2, size=n)), y=rng.normal(a + x + k / count))
    return with_holes(frame, rng, 0.3, ["k"])


def test_one_large_product_gives_the_curvature_of_many_pairs(monkeypatch):
    data = with_holes(levels(12, 150), np.random.default_rng(2), 0.2, ["b"])
    chain = [miate.Conditional("b ~ x"), miate.Conditional("k ~ x + b")]
    joint = unwrap(miate.JointModel(data, chain)).joint
    densities = list(quadrature.rough_cover(components.lay_out(joint)[0]).densities())
    raw = np.random.default_rng(3).normal(0, 0.5, joint.size)
    at_once = scores.information(joint, densities, raw).complete
    monkeypatch.setattr(scores, "_FEW_LEVELS", 99)
    assert at_once == pytest.approx(scores.information(joint, densities, raw).complete)


def test_a_hundred_levels_are_not_summed_over():
    model = miate.causal_model(
        levels(100, 3000), outcome="y", treatment="a", confounders=["k", "x"]
    )
    assert "too many for the causal chain to sum over" in " ".join(repr(model).split())
