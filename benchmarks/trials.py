"""Time the analyses of trials: python benchmarks/trials.py [antidepressant.csv]

Each line has the seconds of one step, on the clock and of CPU, and the peak memory so far.
"""

import resource
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import miate

QUIET = {"random_seed": 1, "progressbar": False}


@contextmanager
def timed(name):
    clock, cpu = time.perf_counter(), time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    print(f"{name:<36}{clock:6.1f} s{cpu:6.1f} s of CPU{peak / 1e9:6.2f} GB")


def large(n=2000, visits=10):
    """A third leave, and one visit in twenty is missed before that."""
    rng = np.random.default_rng(0)
    x, arm, shape = rng.normal(size=n), np.arange(n) % 2, (n, visits)
    y = (rng.normal(size=shape) - 0.1 * arm[:, None]).cumsum(axis=1) + rng.normal(
        x[:, None], 1, shape
    )
    y[np.maximum.accumulate(rng.random(shape) < 0.04, axis=1) | (rng.random(shape) < 0.05)] = np.nan
    wide = pd.DataFrame(y).assign(id=range(n), x=x, arm=arm)
    return wide.melt(["id", "x", "arm"], var_name="week", value_name="y")


def main(path=Path(__file__).parents[2] / "shared" / "data" / "antidepressant.csv"):
    with timed("imports"):
        estimate, sensitivity = miate.estimate, miate.sensitivity
    if Path(path).exists():
        visits = miate.Visits("CHANGE", visit="VISIT", person="PATIENT", dropout="J2R")
        roles = {"treatment": "THERAPY", "reference": "PLACEBO", "confounders": ["BASVAL"]}
        with timed("antidepressant"):
            result = estimate(path, outcome=visits, **roles, **QUIET)
        with timed("its 15 x 15 tipping grid"):
            deltas = {"DRUG": range(-4, 11), "PLACEBO": range(-7, 8)}
            sensitivity(result, "CHANGE", delta=deltas, progressbar=False)
    data, visits = large(), miate.Visits("y", visit="week", person="id", dropout="J2R")
    with timed("2,000 people with 10 visits"):
        estimate(data, outcome=visits, treatment="arm", confounders=["x"], **QUIET)


if __name__ == "__main__":
    main(*sys.argv[1:])
