"""The simulation behind docs/survival.md: python evidence/survival_study.py

Finished repeats are kept, so the same command resumes, and a larger --repeats adds to them.
"""

import warnings
from functools import cache
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.special import expit, gamma, gammainc

import miate

HERE = Path(__file__).parent
ROWS, AT, CONFOUNDERS = 600, [1, 3, 5], ["x1", "x2", "x3"]
# The treated start with the higher hazard and end with the lower, so the curves cross.
SHAPES, SCALES = np.array([1.4, 0.8]), np.array([4.0, 5.5])


def confounders(rng, n):
    x1 = rng.normal(size=n)
    x3 = 1.0 * (rng.logistic(0.5 * x1 - 0.3) > 0)
    return pd.DataFrame({"x1": x1, "x2": rng.normal(0.3 * x1 + 0.4 * x3), "x3": x3})


def scales(x, arm):
    """Of each row's Weibull time."""
    eta = 0.3 * x.x1 + (0.6 - 0.2 * arm) * x.x2 + 0.7 * x.x3 - 0.4
    return SCALES[arm] * np.exp(-eta.to_numpy() / SHAPES[arm])


def cohort(rng, n=ROWS):
    """40% are censored, by chances that depend on x1 and x2. x2 and x3 are each 30% missing."""
    x = confounders(rng, n)
    a = 1 * (rng.logistic(0.3 * x.x1 + 0.4 * x.x2 + 0.5 * x.x3 - 0.3) > 0)
    event = scales(x, a) * rng.weibull(SHAPES[a])
    leaving = np.minimum(rng.exponential(8.6 * np.exp(-0.3 * x.x1 + 0.2 * x.x2)), 9)
    full = x.assign(a=a, time=np.minimum(event, leaving), status=1 * (event <= leaving))
    gaps = {
        "x2": expit(-1.3 + 0.4 * x.x1 + 0.6 * full.status),
        "x3": expit(-0.7 + 0.5 * a - 0.15 * full.time),
    }
    return full.assign(**{k: full[k].mask(rng.random(n) < chance) for k, chance in gaps.items()})


@cache
def truth(measure, time):
    """Averaged over so many confounders that its own error is about 1e-4 of a risk."""
    x, means = _population(), []
    for arm, shape in enumerate(SHAPES):
        hazard = (time / (scale := scales(x, arm))) ** shape
        if measure == "risk":
            means.append(1 - np.exp(-hazard).mean())
        else:
            means.append(np.mean(scale * gamma(1 + 1 / shape) * gammainc(1 / shape, hazard)))
    return means[1] - means[0]


@cache
def _population():
    return confounders(np.random.default_rng(0), 1_000_000)


def one_repeat(repeat, imputation):
    rng = np.random.default_rng([1, repeat])
    data = cohort(rng)
    risk, rmst = (
        miate.Survival("time", "status", at, measure=measure, censoring_formula=CONFOUNDERS)
        for measure, at in {"risk": AT, "rmst": AT[-1:]}.items()
    )
    model = miate.causal_model(
        data, outcome=risk, treatment="a", confounders=CONFOUNDERS, imputation=imputation
    )
    fit = model.fit(cores=1, random_seed=rng, progressbar=False)
    for outcome in (rmst, risk):
        result = miate.pool(miate.analyze(fit, outcome=outcome, m=10, progressbar=False))
        table = result.summary()
        table["truth"] = [truth(outcome.measure, time) for time in outcome.at] * 3
        table["covered"] = table.truth.between(table.ci_low, table.ci_high)
        yield table.assign(term=outcome.measure + table.term.str.removeprefix("ATE"))

    band = result.confint("simultaneous")
    covered = table.truth.between(band.ci_low, band.ci_high).all()
    yield pd.DataFrame([{"estimator": "all", "term": "band of nine rows", "covered": covered}])
    curve = result.curves().summary().query("curve == 'treated - control'").dropna()
    true = curve.time.map(lambda time: truth("risk", time))
    covered = true.between(curve.band_low, curve.band_high).all()
    yield pd.DataFrame([{"estimator": "aipw", "term": "band of the curve", "covered": covered}])


def summarise(records):
    groups = records.assign(error=records.estimate - records.truth).groupby(["term", "estimator"])
    repeats, spread = groups.size(), groups.error.std()
    return pd.DataFrame(
        {
            "repeats": repeats,
            "truth": groups.truth.mean(),
            "bias": groups.error.mean(),
            "bias_mc_se": spread / np.sqrt(repeats),
            "empirical_se": spread,
            "mean_se": groups.se.mean(),
            "coverage": groups.covered.mean(),
            "coverage_mc_se": np.sqrt(0.95 * 0.05 / repeats),
        }
    ).reset_index()


@click.command(help=__doc__)
@click.option("--repeats", default=400)
@click.option("--imputation", type=click.Choice(["auto", "causal", "flexible"]), default="auto")
@click.option("--kept", type=Path, default=HERE / "repeats", help="For finished repeats.")
def main(repeats, imputation, kept):
    warnings.simplefilter("ignore", miate.MiateWarning)
    name = f"survival_{imputation}"
    (kept / name).mkdir(parents=True, exist_ok=True)
    paths = [kept / name / f"{repeat}.csv" for repeat in range(repeats)]
    for repeat, path in enumerate(paths):
        if not path.exists():
            pd.concat(one_repeat(repeat, imputation)).to_csv(path, index=False)
    summary = summarise(pd.concat(map(pd.read_csv, paths), ignore_index=True))
    summary.to_csv(HERE / "summaries" / f"{name}.csv", index=False, float_format="%.5g")
    click.echo(summary.to_string(index=False))


if __name__ == "__main__":
    main()
