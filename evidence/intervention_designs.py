"""A dose, a mediator, a treatment over time, and curves. Hidden columns lack a third of values.

Whether a value is missing depends on the outcome and on a complete confounder.
"""

import numpy as np
import pandas as pd
from designs import holes
from scipy.special import expit


def hidden(rng, frame, *columns):
    outcome = (frame.y - frame.y.mean()) / frame.y.std()
    for column in columns:
        holes(frame, rng, column, expit(-0.77 + 0.6 * outcome + 0.3 * frame.x1))
    return frame


def dosed(rng, n=500):
    x1, x2 = rng.normal(size=n), rng.binomial(1, 0.5, n)
    dose = rng.normal(0.25 * x1 + 0.4 * (x2 - 0.5))
    y = rng.normal(0.5 * dose + 0.2 * dose**2 + 0.6 * x1 + 0.8 * x2)
    return hidden(rng, pd.DataFrame({"x1": x1, "x2": x2, "dose": dose, "y": y}), "x2", "dose")


def mediated(rng, n=500):
    x1, x2 = rng.normal(size=(2, n))
    a = rng.binomial(1, expit(0.4 * x1 + 0.4 * x2))
    m = rng.normal(0.6 * a + 0.3 * x1 + 0.4 * x2)
    y = rng.normal(0.4 * a + 0.5 * m + 0.3 * a * m + 0.5 * x1 + 0.5 * x2)
    return hidden(rng, pd.DataFrame({"x1": x1, "x2": x2, "a": a, "m": m, "y": y}), "x2", "m")


def followed(rng, n=600):
    """Each treatment lowers the next confounder, which makes the next treatment less likely."""
    x1 = rng.normal(size=n)
    a0 = rng.binomial(1, expit(0.5 * x1))
    l1 = rng.normal(0.5 * x1 - 0.6 * a0)
    a1 = rng.binomial(1, expit(0.5 * l1 + 1.2 * (a0 - 0.5)))
    l2 = rng.normal(0.5 * l1 - 0.6 * a1)
    a2 = rng.binomial(1, expit(0.5 * l2 + 1.2 * (a1 - 0.5)))
    y = rng.normal(0.5 * (a0 + a1 + a2) + 0.3 * x1 + 0.4 * l1 + 0.6 * l2)
    frame = pd.DataFrame({"x1": x1, "a0": a0, "l1": l1, "a1": a1, "l2": l2, "a2": a2, "y": y})
    return hidden(rng, frame, "l1", "a1")


def curved(rng, n=1000):
    """Curves, a product and a step confound the effect, and the default regressions have none."""
    x1, x2, x3 = rng.normal(size=(3, n))
    step = 0.6 * (x2 > 0.5)
    a = rng.binomial(1, expit(np.abs(x1) - 1 + 0.6 * np.tanh(x1 * x2) + step + 0.4 * x3))
    y = rng.normal(a + 0.7 * x1**2 + 0.6 * x1 * x2 + 0.5 * np.sin(2 * x2) + step + 0.7 * x3)
    return hidden(rng, pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "a": a, "y": y}), "x3")
