"""Scores, information and tables of a user's model, against likelihoods written out by hand."""

from itertools import islice, product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from tables import QUIET

import miate
from miate.support.wrapper import unwrap

GROUPS, SIZE = 40, 20


def exact(fit, by_unit, log_prior):
    """Each unit's score and the information, by differences, in the imputer's own coordinates."""
    imputer, raw = unwrap(fit).imputer, unwrap(fit).raw.reshape(-1, unwrap(fit).raw.shape[-1])
    centre = raw.mean(axis=0)
    steps = 1e-2 * np.linalg.lstsq(imputer.draws, raw - centre)[0]

    def total(theta):
        return by_unit(theta).sum() + log_prior(theta)

    scores = np.array([by_unit(centre + s) - by_unit(centre - s) for s in steps]).T / 2e-2
    corners = [
        [
            sum(a * b * total(centre + a * s + b * t) for a, b in product([1, -1], repeat=2))
            for s in steps
        ]
        for t in steps
    ]
    return centre, scores, -np.array(corners) / 4e-4


def require_agreement(fit, scores, information, clusters=None):
    linear = unwrap(fit).imputer.linearisation
    found = (
        linear.scores if clusters is None else pd.DataFrame(linear.scores).groupby(clusters).sum()
    )
    # Their squared error is what they say it is, within the error of a sum of that many squares.
    error = ((np.asarray(found) - scores) ** 2).sum()
    assert error / np.trace(linear.score_noise) == pytest.approx(1, abs=4 * np.sqrt(2 / 40))
    assert error < 0.1 * (scores**2).sum()
    # No entry is noisier than the posterior's own estimate of it.
    assert np.abs(linear.information - information).max() < 3 * np.sqrt(2 / fit.convergence.ess)


@pytest.fixture(scope="module")
def pupils():
    rng, school = np.random.default_rng(1), np.arange(GROUPS * SIZE) % GROUPS
    y = rng.normal(rng.normal(0, 0.7, GROUPS)[school])
    return pd.DataFrame({"school": school, "y": np.where(rng.random(len(y)) < 0.5, np.nan, y)})


@pytest.fixture(scope="module", params=["centred", "scaled"])
def multilevel(request, pupils):
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 5), pm.LogNormal("spread", 0, 2, shape=2)
        if request.param == "centred":
            level = pm.Normal("level", mean, spread[0], shape=GROUPS)[pupils.school.to_numpy()]
        else:
            z = pm.Normal("z", shape=GROUPS)
            level = mean + spread[0] * (np.eye(GROUPS)[pupils.school] @ z)
        pm.Normal("y", level, spread[1], observed=pupils.y)
    return miate.JointModel.from_pymc(model, pupils, "school").fit(cores=1, **QUIET)


def test_a_clusters_score_is_that_of_its_integrated_likelihood(multilevel, pupils):
    seen = [values.dropna().to_numpy() for _, values in pupils.groupby("school").y]

    def by_school(theta):
        between, within = np.exp(2 * theta[1:])
        covariances = (between + within * np.eye(len(y)) for y in seen)
        pairs = zip(seen, covariances, strict=True)
        return np.array([stats.multivariate_normal.logpdf(y - theta[0], cov=c) for y, c in pairs])

    _, scores, information = exact(
        multilevel, by_school, lambda t: -((t / [5, 2, 2]) ** 2).sum() / 2
    )
    require_agreement(multilevel, scores, information, pupils.school)


def test_the_variance_of_a_multilevel_mean_has_its_closed_form(multilevel, pupils):
    """With the spreads known, the estimate is linear in the schools' observed means."""
    between, within = np.exp(2 * unwrap(multilevel).raw[..., 1:].mean(axis=(0, 1)))
    seen, means = (pupils.groupby("school").y.agg(how).to_numpy() for how in ("count", "mean"))
    precision = 1 / (between + within / seen)
    centre, shrunk, unseen = np.average(means, weights=precision), between * precision, SIZE - seen
    weights = seen + unseen * shrunk + (unseen @ (1 - shrunk)) * precision / precision.sum()
    terms = weights * (means - centre) / len(pupils)
    drawn = unseen @ (within + unseen * between * (1 - shrunk)) / len(pupils) ** 2

    result = miate.pool(miate.analyze(multilevel, miate.Mean("y"), progressbar=False))
    parts, row = unwrap(result).martingale, result.summary().iloc[0]
    assert row["estimate"] == pytest.approx(weights @ means / len(pupils), abs=4 * row["mc_se"])
    # A standard error is allowed 2% of Monte Carlo error.
    assert np.sqrt(parts.data[0, 0]) == pytest.approx(terms.std(ddof=1) * GROUPS**0.5, rel=0.06)
    # At least 40 tables of 40 schools. Taking rows for independent would give half of this.
    assert parts.m * parts.imputation[0, 0] == pytest.approx(drawn, rel=4 * np.sqrt(2 / 1600))
    assert row["df"] <= GROUPS - 1


@pytest.fixture(scope="module")
def discrete():
    rng, n = np.random.default_rng(2), 600
    smoker, region = 1 * (rng.random(n) < 0.4), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    y = rng.normal(2 * smoker + np.array([0, 1.5, -1.5])[region])
    # Both are missing more often where y is high, so complete cases would be biased.
    gaps = rng.random((2, n)) < special.expit(y - 1.5)
    # The model's numbers for the regions are not the table's, which follow the alphabet.
    names = np.array(["west", "north", "south"], dtype=object)[region]
    data = pd.DataFrame({"smoker": smoker, "region": names, "y": y})
    data = data.assign(smoker=data.smoker.mask(gaps[0]), region=data.region.mask(gaps[1]))
    codes = np.where(gaps[1], np.nan, region)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 5, shape=7)
        s = pm.Bernoulli("smoker", logit_p=b[0], observed=data.smoker)
        r = pm.Categorical("region", logit_p=pm.math.stack([0, b[1], b[2]]), observed=codes)
        pm.Normal("y", b[3] * s + b[4:][r], 1, observed=y)
    return miate.JointModel.from_pymc(model, data).fit(cores=1, **QUIET), data, codes


def joint_by_level(b, data, codes):
    """(smoker, region, row): the density, or -inf where the row shows another level."""
    s, r = np.arange(2)[:, None, None], np.arange(3)[:, None]
    logp = s * b[0] - np.logaddexp(0, b[0]) + special.log_softmax([0, b[1], b[2]])[r]
    logp = logp + stats.norm.logpdf(data.y.to_numpy(), b[3] * s + b[4:][r])
    return np.where((abs(data.smoker.to_numpy() - s) > 0) | (abs(codes - r) > 0), -np.inf, logp)


def test_a_rows_score_is_that_of_its_summed_likelihood(discrete):
    fit, data, codes = discrete
    centre, scores, information = exact(
        fit,
        lambda b: special.logsumexp(joint_by_level(b, data, codes), axis=(0, 1)),
        lambda b: -(b @ b) / 50,
    )
    require_agreement(fit, scores, information)

    chance = special.softmax(joint_by_level(centre, data, codes), axis=(0, 1))[1].sum(axis=0)
    imputer, gaps = unwrap(fit).imputer, data.smoker.isna().to_numpy()
    for tables in (imputer.reference_tables(), imputer.posterior_tables()):
        drawn = np.mean([imputer.recorded(t)["smoker"] for t in islice(tables, 50)], axis=0)
        ratio = ((drawn - chance) ** 2)[gaps].sum() / (chance * (1 - chance) / 50)[gaps].sum()
        assert ratio == pytest.approx(1, abs=4 * np.sqrt(3 / gaps.sum()))


def test_a_missing_binary_and_a_missing_categorical_recover_the_truth(discrete):
    fit, *_ = discrete
    estimators = [
        miate.GLM("y ~ smoker + region"),
        miate.Proportion("region", category="south"),
        miate.Mean("smoker"),
    ]
    result = miate.pool(miate.analyze(fit, estimators, m=30, progressbar=False))
    found = result.summary().set_index("term")
    truth = pd.Series([1.5, 2, -3, -1.5, 0.2, 0.4], found.index)
    assert list(found.index[1:4]) == ["smoker", "region[T.south]", "region[T.west]"]
    assert (abs(found.estimate - truth) < 4 * found.se).all()
    assert (found.se < 0.2).all()
    assert set(fit.completed(1)[0].region) == {"west", "north", "south"}
    with pytest.raises(miate.MiateError, match="'smoker', which is discrete"):
        miate.sensitivity(result, "smoker", delta=[1])
