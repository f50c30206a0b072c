"""A multilevel PyMC model beside single-level imputation: python evidence/own_model/clusters.py

Finished repeats are kept, so the same command resumes.
"""

import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import miate

EVIDENCE = Path(__file__).parents[1]
CLUSTERS, SIZE = 40, 20
ESTIMATORS = [miate.Mean("y"), miate.GLM("y ~ a + x")]
TRUTH = [1.0, 0.75, 0.5, 1.0]  # the mean, then the coefficients


def schools(rng):
    """Whole schools are treated, and a third of the residual variance lies between them."""
    school = np.arange(CLUSTERS).repeat(SIZE)
    a, x = rng.binomial(1, 0.5, CLUSTERS)[school], rng.normal(size=len(school))
    y = rng.normal(0.75 + 0.5 * a + x + rng.normal(0, 0.5**0.5, CLUSTERS)[school])
    y[rng.random(len(y)) < expit(0.8 * x)] = np.nan
    return pd.DataFrame({"school": school, "a": a, "x": x, "y": y})


def multilevel(data, **options):
    with pm.Model() as model:
        b, spread = pm.Normal("b", 0, 5, shape=3), pm.HalfNormal("spread", 3, shape=2)
        level = pm.Normal("level", b[0] + b[1] * data.a.to_numpy()[::SIZE], spread[0])
        expected = level[data.school.to_numpy()] + b[2] * data.x.to_numpy()
        pm.Normal("y", expected, spread[1], observed=data.y)
    return miate.JointModel.from_pymc(model, data, "school").fit(**options)


def single_level(data, **options):
    return miate.impute(data, ["a", "x", "y"], cluster="school", imputation="causal", **options)


def repeat(number, kept):
    if not (file := kept / f"{number}.csv").exists():
        rng, rows = np.random.default_rng([28, number]), []
        data = schools(rng)
        for impute in (multilevel, single_level):
            fit = impute(data, cores=1, random_seed=rng, progressbar=False)
            result = miate.pool(miate.analyze(fit, ESTIMATORS, m=20, progressbar=False))
            summary = result.summary()
            for variance, method, se in (
                ("martingale", "wald", "se"),
                ("Rubin", "rubin", "rubin_se"),
            ):
                ends = result.confint(method)
                found = {"imputation": impute.__name__, "variance": variance, "se": summary[se]}
                found |= {"error": summary.estimate - TRUTH}
                covers = (ends.ci_low < TRUTH) & (ends.ci_high > TRUTH)
                rows.append(summary[["term"]].assign(**found, covers=covers))
        pd.concat(rows).to_csv(file, index=False)
    return pd.read_csv(file)


@click.command(help=__doc__)
@click.option("--repeats", default=300, show_default=True)
@click.option("--kept", type=Path, default=EVIDENCE / "repeats" / "own_model_clusters")
def main(repeats, kept):
    warnings.simplefilter("ignore")
    kept.mkdir(parents=True, exist_ok=True)
    found = pd.concat([repeat(number, kept) for number in range(repeats)])
    table = found.groupby(["term", "imputation", "variance"], sort=False).agg(
        repeats=("error", "size"),
        bias=("error", "mean"),
        bias_mcse=("error", "sem"),
        spread=("error", "std"),
        se=("se", lambda se: np.sqrt((se**2).mean())),
        coverage=("covers", "mean"),
    )
    table.to_csv(EVIDENCE / "summaries" / "own_model_clusters.csv", float_format="%.5g")
    click.echo(table.round(3).to_string())


if __name__ == "__main__":
    main()
