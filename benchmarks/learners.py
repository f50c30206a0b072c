"""Learners beside the default analysis, on 2,000 rows: python benchmarks/learners.py

Each figure is the median of three calls with m = 100, after one that loads the libraries.
"""

import sys
import time
import warnings
from pathlib import Path

import click
import numpy as np

import miate

sys.path.append(str(Path(__file__).parents[1] / "evidence"))
from intervention_designs import curved

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2", "x3"]}
CASES = {"default": {}, "learners": {"estimators": [miate.AIPW(learner="auto")]}}


def timed(seed, **options):
    data = curved(np.random.default_rng(seed), 2000)
    start = np.array([time.perf_counter(), time.process_time()])
    miate.estimate(data, **ROLES, **options, random_seed=seed, progressbar=False)
    return [time.perf_counter(), time.process_time()] - start


@click.command(help=__doc__)
@click.option("--cores", type=int)
def main(cores):
    warnings.simplefilter("ignore", miate.MiateWarning)
    timed(0, **CASES["learners"], cores=cores, m=2)
    runs = [[timed(seed, **own, cores=cores) for own in CASES.values()] for seed in (1, 2, 3)]
    default, learners = np.median(runs, axis=0)
    for k, clock in enumerate(["wall", "CPU"]):
        ratio = learners[k] / default[k]
        click.echo(
            f"{clock}: default {default[k]:.1f} s, learners {learners[k]:.1f} s ({ratio:.1f}x)"
        )


if __name__ == "__main__":
    main()
