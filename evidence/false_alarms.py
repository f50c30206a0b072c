"""Varied analyses, with nothing wrong or with one planted fault."""

import numpy as np
import pandas as pd
from scipy.special import expit

import miate

#: Each fault, and the check that should find it.
FAULTS = {
    "confounder left out of the weights": "balance",
    "poor overlap": "overlap",
    "curve left out of the outcome model": "predictive",
    "one imputation": "variance",
    "short chains": "convergence",
}


def confounders(rng, n):
    """Two to eight correlated columns, and each one's part in a linear predictor."""
    columns, parts = {}, []
    shared = rng.normal(size=n)
    for k in range(rng.integers(2, 9)):
        z = 0.4 * shared + np.sqrt(1 - 0.4**2) * rng.normal(size=n)
        kind = rng.choice(["normal", "skewed", "binary", "levels"]) if k else "normal"
        if kind == "levels":
            part = np.digitize(z, [-0.5, 0.6])
            columns[f"x{k}"] = np.array(["p", "q", "r"])[part]
        else:
            part = {"normal": z, "skewed": np.exp(0.4 * z), "binary": 1 * (z > 0.5)}[kind]
            columns[f"x{k}"] = part
        parts.append((part - part.mean()) / part.std())
    return pd.DataFrame(columns), np.array(parts)


def predictor(rng, parts, spread):
    values = rng.normal(size=len(parts)) @ parts
    return spread * values / values.std()


def analysis(rng, fault=None):
    """Data with values missing at random, and the arguments of `estimate`.

    Without a fault the default working models are right, and the arms overlap.
    """
    n = round(np.exp(rng.uniform(np.log(150), np.log(5000))))
    frame, parts = confounders(rng, n)
    arguments = {"outcome": "y", "treatment": "a", "confounders": list(frame)}
    arms = rng.choice([2, 2, 2, 3, 4])
    spread = rng.uniform(0.2, 1.0 if arms == 2 else 0.6)
    odds = [rng.uniform(-0.7, 0.3) + predictor(rng, parts, spread) for _ in range(arms - 1)]
    odds, signal = np.array([np.zeros(n), *odds]), predictor(rng, parts, 0.7)
    kind = rng.choice(["continuous", "binary", "count", "survival"], p=[0.4, 0.3, 0.2, 0.1])

    if fault == "confounder left out of the weights":
        odds[-1] = 0.8 * parts[0]
        arguments |= {"estimators": miate.IPW(list(frame)[1:])}
    elif fault == "poor overlap":
        odds[-1] = 2.5 * parts[0]
        arguments |= {"estimators": "regression"}
    elif fault == "curve left out of the outcome model":
        odds[-1], signal, kind = parts[0] - 1, signal + parts[0] ** 2, "continuous"
        arguments |= {"estimators": "regression", "imputation": "causal", "estimand": "ATC"}
    elif fault == "one imputation":
        kind = "continuous"
        arguments |= {"m": 1}
    elif fault == "short chains":
        arguments |= {"draws": 15, "tune": 30}

    frame["a"] = a = rng.gumbel(odds).argmax(axis=0)
    signal = signal + 0.3 * (a > 0)
    if kind == "survival":
        event, censoring = rng.exponential(np.exp(-signal)), rng.uniform(0, 4, n)
        frame["y"], frame["status"] = np.minimum(event, censoring), 1 * (event < censoring)
        arguments["outcome"] = miate.Survival("y", "status", at=1)
    elif kind == "binary":
        frame["y"] = 1 * (rng.logistic(signal - 0.6) > 0)
    else:
        frame["y"] = (
            rng.poisson(np.exp(0.5 + signal / 2)) if kind == "count" else rng.normal(signal)
        )

    candidates = arguments["confounders"][1:] + ["y"] * (kind != "survival")
    incomplete = ["y"] if fault == "one imputation" else rng.permutation(candidates)
    gaps = {}
    for name in incomplete[: rng.integers(1, 4)]:
        log_odds = -1 if fault == "one imputation" else rng.uniform(-2.5, -1)
        gaps[name] = frame[name].mask(
            rng.random(n) < expit(log_odds + 0.4 * parts[0] + 0.3 * (a > 0))
        )
    return frame.assign(**gaps), arguments | {"reference": 0}
