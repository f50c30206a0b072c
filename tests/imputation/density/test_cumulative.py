"""The flexible model's density, against sums over every value and finite differences."""

from dataclasses import replace
from itertools import islice, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tables import with_holes

import miate
from miate.imputation.cells.gibbs_rows import GibbsDraws, drawn_information
from miate.imputation.completing.imputer import Imputer
from miate.imputation.completing.predictive import log_likelihood
from miate.imputation.declaring.flexible_chain import BEND, Part
from miate.imputation.declaring.flexible_chain import product as term
from miate.imputation.density.joint import Points
from miate.imputation.density.parameters import from_posterior, to_posterior
from miate.imputation.density.scores import information
from miate.imputation.model import ImputationModel
from miate.imputation.sampling.target import Target
from miate.support.wrapper import unwrap

NAMES = ("u", "k", "v")


def declared(weighted):
    """A score with a floor, a category and a score whose mean and spread depend on both."""
    rng = np.random.default_rng(1)
    a, k = rng.integers(2, size=150), rng.integers(3, size=150)
    u = rng.normal(1 + a, 1.5).round().clip(0, 5)
    v = rng.normal(u + k, 1 + u / 4).round().clip(0, 6)
    frame = pd.DataFrame({"y": rng.normal(a + u), "a": a, "u": u, "k": np.array(list("pqr"))[k]})
    frame = frame.assign(v=v)
    for name, share in zip(NAMES, (0.1, 0.2, 0.35), strict=True):
        frame = with_holes(frame, rng, share, [name])
    roles = {"outcome": "y", "treatment": "a", "confounders": list(NAMES)}
    model = unwrap(miate.causal_model(frame, **roles, imputation="flexible"))
    *first, last = model.conditionals
    assert tuple(c.column for c in model.conditionals) == NAMES
    more = dict.fromkeys([term(Part("u", BEND), Part("k")), term(Part("u"))], 0.2)
    last = replace(last, mean=more | last.mean, spread=more | last.spread)
    weights = rng.gamma(2, 0.5, 150) if weighted else None
    return ImputationModel(replace(model.table, weights=weights), [*first, last], model.needs)


@pytest.fixture(scope="module", params=[False, True], ids=["equal", "weighted"])
def model(request):
    return declared(request.param)


def every_completion(joint):
    table, rows, values = joint.table, [], []
    for row in range(len(table)):
        options = [
            table[name].distinct if table[name].missing[row] else [table[name].values[row]]
            for name in NAMES
        ]
        values += (found := list(product(*options)))
        rows += [row] * len(found)
    points = Points(np.array(rows), dict(zip(NAMES, np.array(values).T, strict=True)))
    everywhere = np.ones(len(table), dtype=bool)
    pieces = [piece for f in joint.factors for piece in joint.pieces(f, points, everywhere)]
    return replace(joint.density(points), pieces=pieces)


def test_a_value_has_the_probability_of_its_interval(model):
    joint, raw = model.joint, model.mode.raw
    factor, column = joint.factors[0], model.table["u"]
    p = to_posterior(joint, raw[None, None]).isel(chain=0, draw=0)
    x = pd.DataFrame(factor.design.with_intercept, columns=factor.terms)[~column.missing]
    mean = x @ p.u_coef.values
    spread = np.exp(x[p.u_spread_term.values] @ p.u_spread.values)
    # Every cut is a knot here, and the transformation is zero at the median.
    cuts = stats.norm.ppf(np.cumsum(np.bincount(column.observed.astype(int)))[:-1] / len(x))
    heights = np.cumsum([0, *np.diff(cuts) * p.u_stretch.values])
    edges = np.array([-np.inf, *heights - np.interp(0, cuts, heights), np.inf])
    low, high = (
        stats.norm.cdf(edges[column.observed.astype(int) + k], mean, spread) for k in (0, 1)
    )
    points = Points(np.flatnonzero(~column.missing), {"u": column.observed})
    assert joint.density(points, [factor])(raw) == pytest.approx(np.log(high - low))


def test_scores_and_information_match_differences(model):
    joint, density = model.joint, every_completion(model.joint)
    raw = model.mode.raw + np.random.default_rng(2).normal(0, 0.05, joint.size)
    found, steps = information(joint, [density], raw), 1e-5 * np.eye(joint.size)
    slopes = [density.log_likelihood(raw + h) - density.log_likelihood(raw - h) for h in steps]
    assert found.gradient == pytest.approx(np.array(slopes) / 2e-5, abs=1e-4)
    bends = [
        information(joint, [density], raw - h).gradient
        - information(joint, [density], raw + h).gradient
        for h in steps
    ]
    assert found.complete - found.missing == pytest.approx(np.array(bends) / 2e-5, abs=1e-4)


def test_cells_follow_their_exact_conditional(model):
    density, raw, draws = every_completion(model.joint), model.mode.raw, 400
    points, chances = density.points, density.by_row(raw)[1]
    imputer = Imputer(model.mode, model.prior, model.resolution.unresolved, raw[None], 1)
    counts = np.zeros(len(points))
    for cells in islice(imputer.reference_tables(), 0, 2 * draws, 2):
        counts += np.all(
            [cells[name][points.rows] == points.values[name] for name in NAMES], axis=0
        )
    chances = chances.clip(0, 1)
    tails = np.minimum(
        stats.binom.cdf(counts, draws, chances), stats.binom.sf(counts - 1, draws, chances)
    )
    assert tails.min() > 1e-3 / len(points)


def test_the_graph_has_the_exact_gradient_up_to_the_noise_of_its_draws(model):
    joint, mode = model.joint, model.mode
    exact = information(joint, [every_completion(joint)], mode.raw)
    expected = mode.root.T @ (exact.gradient + model.prior.gradient(mode.raw))
    gradient = Target(model.pymc_model, mode.raw, mode.root)(np.zeros(joint.size))[1]
    source = GibbsDraws(mode.gibbs, np.random.default_rng(3))
    missing = drawn_information(joint, source.take(mode.raw, 64), mode.raw, 64).missing
    heaviest = joint.weights(mode.gibbs.row).max()
    noise = heaviest * mode.root.T @ missing @ mode.root / 64
    # A sum of squared normals, with its mean and standard deviation.
    limit = np.trace(noise) + 5 * np.sqrt(2 * np.sum(noise**2))
    assert np.sum((gradient - expected) ** 2) < limit < 0.05 * joint.size


def test_the_posterior_keeps_every_parameter(model):
    raw = np.random.default_rng(4).normal(size=(2, 3, model.joint.size))
    posterior = to_posterior(model.joint, raw)
    assert {f"{name}_coef" for name in NAMES} <= set(posterior)
    assert from_posterior(model.joint, posterior) == pytest.approx(raw)


@pytest.mark.filterwarnings("ignore:The log-likelihood of")
def test_loo_has_each_rows_likelihood(model):
    raw = model.mode.raw
    imputer = Imputer(model.mode, model.prior, model.resolution.unresolved, raw[None], 1)
    found = log_likelihood(imputer, to_posterior(model.joint, raw[None, None]))["observed"][0, 0]
    ratios = np.exp(found.values - every_completion(model.joint).by_row(raw)[0][found["row"]])
    drawn = np.isin(found["row"], model.mode.gibbs.row)
    assert ratios[~drawn] == pytest.approx(1)
    assert abs(ratios[drawn].mean() - 1) < 4 * stats.sem(ratios[drawn])
