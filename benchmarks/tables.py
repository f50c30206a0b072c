"""Large and awkward tables for the benchmarks. Most have columns y and a, and then confounders."""

import numpy as np
import pandas as pd
from scipy.special import expit

import miate


def with_roles(rng, confounders, signal, incomplete, share):
    a = 1 * (rng.logistic(0.5 * signal - 0.5) > 0)
    frame = pd.DataFrame({"y": rng.normal(a + signal), "a": a}).join(confounders)
    for name in incomplete:
        frame[name] = frame[name].mask(rng.random(len(a)) < 2 * share * expit(0.4 * frame.y))
    return frame


def health_records(n, seed=1):
    """40 confounders of five kinds. Three of each kind are about a sixth missing."""
    rng = np.random.default_rng(seed)
    latent = 0.5 * rng.normal(size=(n, 1)) + 0.85 * rng.normal(size=(n, 40))
    kinds = {
        "vital": lambda z: (100 + 15 * z).round(),
        "lab": lambda z: np.exp(0.6 * z).round(2),
        "diagnosis": lambda z: 1.0 * (z > 0.8),
        "visits": lambda z: 1.0 * rng.poisson(np.exp(0.5 + 0.5 * z)),
        "group": lambda z: np.array(list("pqr"))[np.digitize(z, [-0.3, 0.7])],
    }
    names = [(kind, k) for k in range(8) for kind in kinds]
    columns = {f"{kind}{k}": kinds[kind](z) for (kind, k), z in zip(names, latent.T, strict=True)}
    signal = latent[:, :20].sum(axis=1) / 10
    return with_roles(rng, pd.DataFrame(columns), signal, list(columns)[:15], 0.15)


def many_levels(levels, n=3000, seed=1):
    """A measurement, and a factor that is a third missing."""
    rng = np.random.default_rng(seed)
    site, x = rng.integers(levels, size=n), rng.normal(size=n)
    columns = pd.DataFrame({"site": [f"site {k}" for k in site], "x": x})
    return with_roles(rng, columns, x + rng.normal(0, 0.5, levels)[site], ["site"], 0.3)


def of_four_kinds(scores):
    """Covariates that are measured, skewed, yes/no and of four levels, in turn."""
    columns = {}
    for k, score in enumerate(scores):
        graded = pd.qcut(score, 4, labels=list("abcd"))
        forms = score, np.exp(score / 2), np.where(score > 0.4, "yes", "no"), graded.astype(str)
        columns[f"x{k}"] = forms[k % 4]
    return pd.DataFrame(columns)


def study(n, covariates, incomplete):
    """Correlated confounders, of which the first `incomplete` are about a sixth missing."""
    rng = np.random.default_rng(n + covariates)
    scores = rng.normal(size=(covariates, n)) + rng.normal(scale=0.5, size=n)
    columns, signal = of_four_kinds(scores), scores[::4].sum(axis=0)
    return with_roles(rng, columns, signal / signal.std(), columns.columns[:incomplete], 0.15)


def cohort(n, covariates=15, incomplete=8):
    """A time to an event."""
    rng = np.random.default_rng(n)
    scores = rng.normal(size=(covariates, n)) + rng.normal(scale=0.5, size=n)
    ends = rng.exponential([np.exp(-0.2 * scores[::2].sum(axis=0)), np.ones(n)])
    data = pd.DataFrame({"time": ends.min(axis=0), "dead": 1 * (ends[0] < ends[1])})
    for k, (name, column) in enumerate(of_four_kinds(scores).items()):
        data[name] = column.mask((rng.random(n) < 0.12 + 0.06 * data["dead"]) & (k < incomplete))
    return data


def long_trial(n=2000, visits=10):
    """A third leave, and one visit in twenty is missed before that."""
    rng = np.random.default_rng(0)
    x, arm, shape = rng.normal(size=n), np.arange(n) % 2, (n, visits)
    drift = (rng.normal(size=shape) - 0.1 * arm[:, None]).cumsum(axis=1)
    y = drift + rng.normal(x[:, None], 1, shape)
    y[np.maximum.accumulate(rng.random(shape) < 0.04, axis=1) | (rng.random(shape) < 0.05)] = np.nan
    wide = pd.DataFrame(y).assign(id=range(n), x=x, arm=arm)
    return wide.melt(["id", "x", "arm"], var_name="week", value_name="y")


def of_each_family(rng, eta):
    """Each family, with a column that follows it."""
    noisy, mean, chance = rng.normal(eta), np.exp(eta), expit(eta)
    graded = np.digitize(noisy, [-0.8, 0, 0.8])
    yield miate.Normal(), noisy
    yield miate.StudentT(), eta + rng.standard_t(5, len(eta))
    yield miate.LogNormal(), np.exp(noisy / 2)
    yield miate.Gamma(), rng.gamma(3, mean / 3)
    yield miate.Beta(), rng.beta(5 * chance, 5 * (1 - chance)).clip(1e-6, 1 - 1e-6)
    yield miate.TruncatedNormal(0), np.abs(noisy + 2)
    yield miate.Censored(-1), noisy.clip(-1)
    yield miate.TwoPart(), rng.gamma(3, mean / 3) * (rng.random(len(eta)) < chance)
    yield miate.Poisson(), rng.poisson(2 * mean)
    yield miate.NegativeBinomial(), rng.poisson(rng.gamma(3, 2 * mean / 3))
    yield miate.Rounded(1, 5), (noisy + 3).round().clip(1, 5)
    yield miate.Ordinal(), graded
    yield miate.Nominal(), graded
    yield miate.Bernoulli(), noisy > 0


def not_at_random(n):
    """For each family, a table whose x2 follows it and is more often missing where it is low."""
    rng = np.random.default_rng(n)
    x1 = rng.normal(size=n)
    for family, x2 in of_each_family(rng, 0.3 * x1):
        score = (x2 - x2.mean()) / x2.std()
        data = with_roles(rng, pd.DataFrame({"x1": x1, "x2": 1.0 * x2}), x1 + 2 * score, [], 0)
        yield family, data.assign(x2=data.x2.where(rng.logistic(0.8 + score) > 0))
