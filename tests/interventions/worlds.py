"""Tables with a dose, a mediator or a treatment over time, and plans made without sampling."""

import numpy as np
import pandas as pd
from scipy.special import expit

from miate.questions.asking import prepare
from miate.support.doubts import unannounced

TIMES = {"a0": [], "a1": ["l1"], "a2": ["l2"]}


def with_outcomes(rng, signal, **columns):
    """No working model is right for these, so no term of an influence value vanishes."""
    n = len(signal)
    return pd.DataFrame(columns).assign(
        y=6 + signal + rng.uniform(-1, 1, n) * (1 + 0.3 * np.abs(columns["x"])),
        event=1 * (rng.random(n) < expit(signal - signal.mean())),
        count=rng.poisson(np.exp(0.3 * signal)),
        group=rng.choice(["F", "M"], n),
        w=rng.choice([1, 2, 3], n),
        site=rng.integers(40, size=n),
    )


def dosed(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1.7, 1.7, (2, n))
    dose = 2 + 0.25 * x + 0.1 * z**2 + rng.uniform(-1.5, 1.5, n)
    return with_outcomes(rng, np.sin(dose) + 0.5 * x * (1 + dose / 4) + z**2 / 3, x=x, z=z, d=dose)


def mediated(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1.7, 1.7, (2, n))
    a = 1 * (rng.random(n) < expit(0.5 * x))
    m = 0.7 * a + 0.4 * x + 0.3 * z**2 + rng.uniform(-1.5, 1.5, n)
    signal = 0.4 * a + 0.5 * m + 0.3 * a * m + 0.3 * x * z
    return with_outcomes(rng, signal, x=x, z=z, a=a, m=m, high=np.where(m > 0.6, "yes", "no"))


def followed(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1.7, 1.7, (2, n))
    columns, level, last, total = {"x": x, "z": z}, x, 0.5, 0
    for t in range(3):
        if t:
            level = columns[f"l{t}"] = 0.5 * level - 0.6 * last + rng.uniform(-1.5, 1.5, n)
        chance = expit(0.5 * level + 1.2 * (last - 0.5) + 0.2 * (z**2 - 1))
        last = columns[f"a{t}"] = 1 * (rng.random(n) < chance)
        total = total + last
    return with_outcomes(rng, 0.4 * total + 0.6 * level + 0.3 * x * z, **columns)


def plan_of(frame, treatment, outcome="y", confounders=("x", "z"), **options):
    with unannounced():
        return prepare(
            frame, outcome=outcome, treatment=treatment, confounders=confounders, **options
        )[1]


def estimate(frame, *arguments, **options):
    return plan_of(frame, *arguments, **options)({})
