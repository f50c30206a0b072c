"""Large and awkward tables for the benchmarks. Each has columns y and a, and then confounders."""

import numpy as np
import pandas as pd
from scipy.special import expit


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


def many_levels(levels, incomplete, n=3000, seed=1):
    """A factor and a measurement, one of which is a third missing."""
    rng = np.random.default_rng(seed)
    site, x = rng.integers(levels, size=n), rng.normal(size=n)
    columns = pd.DataFrame({"site": [f"site {k}" for k in site], "x": x})
    return with_roles(rng, columns, x + rng.normal(0, 0.5, levels)[site], [incomplete], 0.3)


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
