"""Intervals and joint tests on small, complete samples: python evidence/small_samples.py

With nothing to impute it skips the sampler, and calls the analysis and the inference directly.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd
from real.populations import POPULATIONS
from scipy import stats

import miate
from miate.analyses.analysis import Analysis
from miate.analyses.catalogue import read_estimators
from miate.analyses.plan import Plan
from miate.data.encode import try_encode
from miate.data.roles import Roles
from miate.inference.leverage import without_gaps
from miate.inference.pooled import Pooled, Pooling

HERE = Path(__file__).parent
ESTIMATORS = read_estimators(["regression", "ipw", "aipw"])
EFFECTS = np.array([0.2, 0.4, 0.6])


def pooled(frame):
    roles = Roles("y", "a", tuple(frame.columns.drop(["y", "a"])))
    model = "logistic" if frame.y.nunique() == 2 else "linear"
    table = try_encode(frame, [], treatment="a", reference=0)[0]
    plan = Plan(Analysis(ESTIMATORS, roles=roles, outcome_model=model), table)
    pooling = Pooling(0.95, "martingale", "mammen", 100, 0)
    return Pooled(plan.terms, without_gaps(plan, plan({}), None), pooling)


def changed(result, **parts):
    return replace(result, martingale=replace(result.martingale, **parts))


def f_test(x, arm, y):
    null = np.column_stack([np.ones(len(y)), x])
    full = np.column_stack([null, arm[:, None] == [1, 2, 3]])
    without, within = (np.linalg.lstsq(design, y)[1].item() for design in (null, full))
    left = len(y) - full.shape[1]
    return stats.f.sf((without - within) / 3 / (within / left), 3, left)


def four_arms(rng, confounders):
    """Whether each test rejects in a trial of 160, with no effect and with `EFFECTS`."""
    x, arm = rng.normal(size=(160, confounders)), np.arange(160) % 4
    y = rng.normal(0.5 * x.sum(axis=1))
    result = pooled(pd.DataFrame(x).add_prefix("x").assign(a=arm, y=y))
    for name, effects in {"size": 0 * EFFECTS, "power": EFFECTS}.items():
        # A constant added to an arm's outcomes moves its effect, and leaves the influence values.
        estimate = result.martingale.estimate.copy()
        estimate[result.shown(False)] += np.tile(effects, len(ESTIMATORS))
        tests = changed(result, estimate=estimate).joint_test().set_index("estimator").p_value
        tests["F test"] = f_test(x, arm, y + np.r_[0, effects][arm])
        yield from ((confounders, name, test, p < 0.05) for test, p in tests.items())


def coverage(rng, table, rows, truth):
    """Whether each interval holds the `truth`, as it is and with no correction for leverage."""
    with suppress(miate.MiateError):
        result = pooled(table.sample(rows, replace=True, random_state=rng, ignore_index=True))
        rules = {
            "default": result,
            "as in a survey": changed(result, unshrunk_terms=None),
            "normal": replace(result, pooling=replace(result.pooling, variance="paper")),
        }
        for rule, own in rules.items():
            found = own.confint()
            covers = (found.ci_low < truth) & (truth < found.ci_high)
            yield from ((rows, rule, *pair) for pair in zip(found.estimator, covers, strict=True))


def write(name, rows, keys):
    found = pd.DataFrame(rows, columns=[*keys, "share"]).groupby(keys, sort=False).share
    table = found.agg(samples="size", share="mean")
    table.to_csv(HERE / "summaries" / f"{name}.csv", float_format="%.4f")
    click.echo(table.round(3).to_string())


@click.command(help=__doc__)
@click.option("--trials", default=3000, show_default=True)
@click.option("--samples", default=200, show_default=True, help="Of each population and size.")
def main(trials, samples):
    warnings.simplefilter("ignore", miate.MiateWarning)
    rng = np.random.default_rng(160)
    tests = [row for count in (1, 2) for _ in range(trials) for row in four_arms(rng, count)]
    write("four_arms", tests, ["confounders", "measure", "test"])
    rng, intervals = np.random.default_rng(150), []
    for population in POPULATIONS.values():
        truth = pooled(population.table).summary().estimate
        for rows in [150, 600] * samples:
            intervals += coverage(rng, population.table, rows, truth)
    write("small_samples", intervals, ["rows", "rule", "estimator"])


if __name__ == "__main__":
    main()
