"""Why AIPW fails on `liver`, and whether miate says so: python evidence/real/extreme_weights.py

Each estimator's truth is its value in the whole population.
"""

import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from populations import POPULATIONS

import miate

QUIET = {"progressbar": False}
QUESTIONS = {"ATE": ["aipw", "tmle"], "ATO": ["aipw", "ipw"]}


def analysed(table, seed):
    confounders = list(table.columns.drop(["y", "a"]))
    model = miate.causal_model(table, outcome="y", treatment="a", confounders=confounders)
    fit, parts = model.fit(random_seed=seed, cores=1, **QUIET), []
    m = 10 if table.isna().any(axis=None) else 1
    for estimand, estimators in QUESTIONS.items():
        options = {"estimand": estimand, "outcome_model": "linear", "m": m}
        result = miate.pool(miate.analyze(fit, estimators, **options, **QUIET))
        disowned = any(text.startswith("Failed weights") for text in result.warnings)
        parts.append(result.summary().assign(disowned=disowned))
    return pd.concat(parts).set_index(["term", "estimator"])


@click.command(help=__doc__)
@click.option("--repeats", default=60, show_default=True)
def main(repeats):
    warnings.simplefilter("ignore", miate.MiateWarning)
    liver = POPULATIONS["liver"]
    truth, runs = analysed(liver.table, 0).estimate, []
    for number in range(repeats):
        found = analysed(liver.sample(np.random.default_rng([1, number]))[0], number)
        covers = (found.ci_low < truth) & (truth < found.ci_high)
        runs.append(found.assign(truth=truth, covers=covers))
    table = pd.concat(runs).groupby(level=[0, 1], sort=False)
    table = table.agg(
        repeats=("covers", "size"),
        truth=("truth", "first"),
        coverage=("covers", "mean"),
        disowned=("disowned", "mean"),
    )
    table.to_csv(Path(__file__).parents[1] / "summaries" / "liver.csv", float_format="%.5g")
    click.echo(table.round(3).to_string())


if __name__ == "__main__":
    main()
