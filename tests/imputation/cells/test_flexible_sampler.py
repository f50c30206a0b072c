"""The stacked update of a column, against the joint density worked out factor by factor."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from tables import with_holes

import miate
from miate.imputation.cells.components import lay_out
from miate.imputation.cells.flexible_loops import _metropolised
from miate.imputation.cells.flexible_sampler import FlexibleSampler
from miate.imputation.density.joint import Points
from miate.support.wrapper import unwrap


@pytest.fixture(scope="module")
def joint():
    """Three columns of each kind, so that every kind is stacked; two have a family's parameters."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=(14, 300)) + rng.normal(size=300)
    frame = pd.DataFrame({"y": z[0], "a": 1 * (z[1] > 0)})
    for k in range(3):
        frame[f"lab{k}"], frame[f"ill{k}"] = np.exp(z[2 + k]), z[5 + k] > 0
        frame[f"site{k}"] = np.array(list("pqrs"))[np.digitize(z[8 + k], [-1, 0, 1][: 2 + k])]
    frame = frame.assign(height=z[11], weight=3 * z[12])
    for name in frame:
        frame = with_holes(frame, rng, 0.15, [name])
    model = miate.causal_model(
        frame,
        outcome="y",
        treatment="a",
        confounders=list(frame.columns[2:]),
        families=dict.fromkeys(["height", "weight"], miate.Normal()),
        imputation="flexible",
    )
    return unwrap(model).joint


@pytest.mark.parametrize("shifted", [False, True])
def test_candidates_are_weighed_by_the_later_conditionals(joint, shifted):
    rng = np.random.default_rng(2)
    shifts = {f: rng.normal(size=300) for f in joint.factors if shifted}
    sampler = FlexibleSampler(lay_out(joint)[1], copies=2, shifts=shifts)
    for _ in range(2):  # Sweeps must keep the predictors up to date, and so must new parameters.
        sampler.draw(raw := rng.normal(0, 0.1, joint.size), rng)
    for factor, chains in sampler._needed.items():
        name, rows = factor.name, sampler._points.rows[chains]
        values = {column: cells[chains] for column, cells in sampler._points.values.items()}
        drawn = rng.choice(factor.scores.values, len(chains))
        later = [other for other in joint.factors if name in other.parents]
        present, proposed = (
            joint.density(Points(rows, values | {name: cells}), later, shifts)(raw)
            for cells in (values[name], drawn)
        )
        luck = rng.random((2, len(chains)))
        weights = sampler._choose(factor, drawn, factor.scores.codes(drawn), luck)
        assert weights[1] - weights[0] == pytest.approx(proposed - present, abs=1e-8)
        # With one proposal, the rule is that of Metropolis.
        taken = np.where(np.log(luck[1]) < proposed - present, drawn, values[name])
        assert np.array_equal(sampler._points.values[name][chains], taken)


def test_the_draw_among_candidates_keeps_their_distribution():
    chances, grid = np.array([0.1, 0.5, 0.15, 0.25]), (np.arange(100) + 0.5) / 100
    after = np.zeros(4)
    for first in range(4):
        order = np.roll(np.arange(4), -first)
        for luck in product(grid, grid):
            after[order[_metropolised(np.log(chances[order]), *luck)]] += chances[first] / 100**2
    # Each of two thresholds is off by at most half a step of the grid.
    assert after == pytest.approx(chances, abs=0.01)


def test_codes_follow_the_values_and_not_the_rows(joint):
    factor = next(factor for factor in joint.factors if factor.name == "lab0")
    rows = np.tile(np.arange(300), 2)
    values = np.concatenate([factor.column.values, np.linspace(-1, 50, 300)])
    assert np.array_equal(factor.scores.codes_at(values, rows), factor.scores.codes(values))
