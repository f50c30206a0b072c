"""Time `miate.estimate` on a time to an event, against its status as a binary outcome.

python evidence/survival_speed.py 100000
"""

import time
import warnings

import click
import numpy as np
from survival_study import CONFOUNDERS, cohort

import miate

OUTCOMES = {
    "binary": "status",
    "risk": miate.Survival("time", "status"),
    "rmst": miate.Survival("time", "status", measure="rmst"),
}


def seconds(rows, seed, **options):
    data = cohort(np.random.default_rng(seed), rows)
    start = time.perf_counter()
    miate.estimate(
        data, treatment="a", confounders=CONFOUNDERS, random_seed=seed, progressbar=False, **options
    )
    return time.perf_counter() - start


@click.command(help=__doc__)
@click.argument("rows", type=int)
@click.option("--repeats", default=1)
def main(rows, repeats):
    warnings.simplefilter("ignore", miate.MiateWarning)
    for name in ("binary", "risk"):  # so that none pays for imports and compiling
        seconds(300, 0, outcome=OUTCOMES[name], m=2)
    spent = np.mean(
        [[seconds(rows, k, outcome=y) for y in OUTCOMES.values()] for k in range(repeats)], axis=0
    )
    for name, clock in zip(OUTCOMES, spent, strict=True):
        click.echo(f"{name:7}{clock:6.1f} s ({clock / spent[0]:.2f})")


if __name__ == "__main__":
    main()
