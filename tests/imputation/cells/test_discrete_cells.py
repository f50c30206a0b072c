from itertools import islice, product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from tables import QUIET, assert_same_posterior, with_holes

import miate
from miate.imputation.cells import components
from miate.imputation.completing.imputer import Imputer
from miate.imputation.density.parameters import to_posterior
from miate.imputation.sampling.target import Target
from miate.support.wrapper import unwrap

CONDITIONALS = [
    miate.Conditional("b ~ x"),
    miate.Conditional("k ~ b", miate.Nominal()),
    miate.Conditional("w ~ b + k", miate.Normal()),
    miate.Missingness("b ~ b"),
]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    x, k = rng.normal(size=80), rng.integers(3, size=80)
    b = (rng.logistic(x) > 0).astype(int)
    frame = pd.DataFrame({"x": x, "b": b, "k": k, "w": rng.normal(b + k)})
    return with_holes(frame, rng, 0.35, ["b", "k"])


def enumerated(frame, model, raw):
    """(row, b, k): the joint density of each combination."""
    p = to_posterior(unwrap(model).joint, raw[None, None]).isel(chain=0, draw=0)
    table = np.zeros((len(frame), 2, 3))
    for b, k in product(range(2), range(3)):
        sign = np.where(frame.b.isna(), -1, 1)
        table[:, b, k] = (
            special.expit((2 * b - 1) * (p.b_coef.values[0] + p.b_coef.values[1] * frame.x))
            * special.softmax([0, *(p.k_coef.values @ [1, b])])[k]
            * stats.norm.pdf(frame.w, p.w_coef.values @ [1, b, k == 1, k == 2], float(p.w_sigma))
            * special.expit(sign * (p.b_observed_coef.values @ [1, b]))
            * (frame.b.fillna(b) == b)
            * (frame.k.fillna(k) == k)
        )
    return table


@pytest.fixture
def gibbs(monkeypatch):
    """Make every row with two discrete cells too large to sum."""
    monkeypatch.setattr(components, "_MOST_IN_ONE_ROW", 3)
    monkeypatch.setattr(components, "_MOST_BESIDE_GIBBS", 3)


def test_the_graph_sums_every_combination(frame):
    model = miate.JointModel(frame, CONDITIONALS)
    size = unwrap(model).joint.size
    density = Target(model.pymc_model, np.zeros(size), np.eye(size))
    one, other = np.random.default_rng(2).normal(0, 0.5, (2, size))

    def expected(raw):
        return np.log(enumerated(frame, model, raw).sum(axis=(1, 2))).sum() + unwrap(
            model
        ).prior.logp(raw)

    assert density(one)[0] - density(other)[0] == pytest.approx(expected(one) - expected(other))


@pytest.mark.parametrize("route", ["summed", "gibbs"])
def test_draws_follow_the_enumerated_conditional(frame, route, request):
    if route == "gibbs":
        request.getfixturevalue("gibbs")
    model = miate.JointModel(frame, CONDITIONALS)
    assert bool(len(unwrap(model).mode.gibbs)) == (route == "gibbs")
    raw, draws = unwrap(model).mode.raw, 400
    imputer = Imputer(
        unwrap(model).mode,
        unwrap(model).prior,
        unwrap(model).resolution.unresolved,
        raw[None],
        1,
    )
    counts = np.zeros((len(frame), 2, 3))
    for cells in islice(imputer.reference_tables(), draws):
        counts[np.arange(len(frame)), cells["b"].astype(int), cells["k"].astype(int)] += 1
    chances = enumerated(frame, model, raw)
    chances /= chances.sum(axis=(1, 2), keepdims=True)
    tails = np.minimum(
        stats.binom.cdf(counts, draws, chances), stats.binom.sf(counts - 1, draws, chances)
    )
    assert tails.min() > 1e-3 / np.count_nonzero(chances)


def test_gibbs_rows_give_the_estimate_of_summed_ones(request):
    rng = np.random.default_rng(3)
    a, b = rng.integers(2, size=(2, 200))
    pay = rng.gamma(3, 1 + b) * (rng.random(200) < 0.6)
    frame = pd.DataFrame({"b": b, "pay": pay, "a": a, "y": rng.normal(a + b + pay / 3)})
    frame = with_holes(frame, rng, 0.25, ["b", "pay", "a"])
    roles = {"outcome": "y", "treatment": "a", "confounders": ["b", "pay"], "imputation": "causal"}
    summed = miate.causal_model(frame, **roles).fit(**QUIET)
    request.getfixturevalue("gibbs")
    gibbs = miate.causal_model(frame, **roles).fit(**QUIET)
    assert unwrap(gibbs.model).mode.expansion is not None
    assert_same_posterior(summed, gibbs)
    first, second = (
        miate.pool(miate.analyze(fit, "regression", m=40, progressbar=False)).summary().iloc[0]
        for fit in (summed, gibbs)
    )
    assert abs(first.estimate - second.estimate) < 4 * np.hypot(first.mc_se, second.mc_se)
    # The standard error's own noise is about that of the estimate from as many tables.
    assert abs(first.se - second.se) < 4 * first.mc_se


def fifteen_answers(n):
    rng = np.random.default_rng(4)
    names = [f"q{k}" for k in range(15)]
    answers = (rng.normal(size=(n, 15)) + 0.6 * rng.normal(size=(n, 1)) > 0).astype(float)
    score = answers.sum(axis=1) - 7.5
    a = (rng.logistic(0.15 * score) > 0).astype(int)
    frame = pd.DataFrame(answers, columns=names).assign(a=a, y=rng.normal(a + 0.3 * score))
    frame.loc[: n // 10, names] = np.nan
    return frame, {"outcome": "y", "treatment": "a", "confounders": names}


def test_fifteen_cells_in_a_row_are_not_enumerated():
    frame, roles = fifteen_answers(300)
    summed, gibbs = components.lay_out(
        unwrap(miate.causal_model(frame, **roles, imputation="causal")).joint
    )
    assert (len(summed), len(gibbs)) == (269, 31)


@pytest.mark.slow
def test_fifteen_cells_in_a_row_run():
    frame, roles = fifteen_answers(1000)
    row = miate.estimate(frame, **roles, estimators="aipw", **QUIET).summary().iloc[0]
    assert abs(row.estimate - 1) < 4 * row.se
