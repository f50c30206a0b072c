"""What the quadratic stand-in for incomplete rows does to an answer: python evidence/stand_in.py

Each data set is analysed three times under one model: by miate's fit, by a second fit with another
seed, which shows the Monte Carlo noise, and by draws from the exact posterior. Finished data sets
are kept, so the same command resumes.
"""

import json
import warnings
import zlib
from itertools import count
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.special import expit

import miate
from miate.imputation.density.joint import Points
from miate.imputation.density.parameters import to_posterior
from miate.imputation.density.scores import weighted_scores
from miate.support.compat import container
from miate.support.threads import single_threaded_blas
from miate.support.wrapper import unwrap

HERE = Path(__file__).parent
BURN_IN, DRAWS, LEAPS = 30, 300, 3


def usual(n, rng):
    """A skewed, a normal and a binary confounder, each missing in about a quarter of the rows."""
    x0, x1 = rng.standard_normal((2, n))
    x1 = 0.5 * x0 + x1
    x2, x3 = np.exp(0.3 * x1 + 0.6 * rng.standard_normal(n)), rng.binomial(1, expit(x1))
    return _with_gaps(rng, x0, {"x1": x1, "x2": x2, "x3": x3}, 0.6 * x1 + np.log(x2) + 0.6 * x3)


def rare(n, rng, log_odds=-1.2):
    """A level held by 4% of the rows, and a condition by 6%. Both move the outcome strongly."""
    x0, x1 = rng.standard_normal((2, n))
    x2 = rng.choice(["a", "b", "c"], n, p=[0.6, 0.36, 0.04])
    x3 = rng.binomial(1, expit(-2.9 + 0.5 * x0))
    risk = 0.5 * x1 + 0.5 * (x2 == "b") + 2.5 * (x2 == "c") + 2.5 * x3
    return _with_gaps(rng, x0, {"x1": x1, "x2": x2, "x3": x3}, risk, log_odds)


def sparse(n, rng):
    """The same, with each confounder missing in half of the rows, so that few rows are complete."""
    return rare(n, rng, log_odds=0)


def panel(n, rng):
    """Three laboratory values that are missing together."""
    x0 = rng.standard_normal(n)
    labs = 0.4 * x0 + 0.5 * rng.standard_normal(n) + 0.8 * rng.standard_normal((3, n))
    frame = _with_gaps(rng, x0, dict(zip(["x1", "x2", "x3"], labs, strict=True)), labs.sum(0) / 2)
    return frame.assign(x2=np.where(frame["x1"].isna(), np.nan, labs[1])).assign(
        x3=np.where(frame["x1"].isna(), np.nan, labs[2])
    )


def _with_gaps(rng, x0, confounders, risk, log_odds=-1.2):
    n = len(x0)
    a = rng.binomial(1, expit(0.3 * x0 + 0.5 * (risk - risk.mean())))
    y = a + 0.5 * x0 + risk + rng.standard_normal(n)
    chance = expit(log_odds + 0.6 * (y - y.mean()) / y.std())
    gaps = {name: pd.Series(x).mask(rng.random(n) < chance) for name, x in confounders.items()}
    return pd.DataFrame({"y": y, "a": a, "x0": x0, **gaps})


# The data, the rows, the imputation model and the number of data sets.
DESIGNS = {
    "usual_100": (usual, 100, "flexible", 20),
    "rare_100": (rare, 100, "flexible", 20),
    "sparse_100": (sparse, 100, "flexible", 24),
    "panel_100": (panel, 100, "causal", 20),
    "usual_300": (usual, 300, "flexible", 12),
    "rare_300": (rare, 300, "flexible", 12),
    "usual_2000": (usual, 2000, "flexible", 14),
}


def exact_draws(imputer, rng):
    """Data augmentation: the missing values given the parameters, then a Hamiltonian step of the
    parameters given the completed table. No row's likelihood is approximated."""
    joint, prior, root = imputer.joint, imputer.prior, imputer.mode.root
    rows, raw, draws, size = np.arange(len(joint.table)), imputer.centre, [], 0.4
    tables = imputer._tables((raw for _ in count()), [raw], rng)
    for k in range(BURN_IN + DRAWS):
        density = joint.density(Points(rows, next(tables)))

        def height(at, momentum, density=density):
            return density.log_likelihood(at) + prior.logp(at) - momentum @ momentum / 2

        def force(at, density=density):
            scores = weighted_scores(joint, density.pieces, at, np.ones((1, len(rows))))
            return root.T @ (scores[0] + prior.gradient(at))

        at, momentum, step = raw, rng.standard_normal(joint.size), size * rng.uniform(0.7, 1.3)
        before = height(at, momentum)
        momentum = momentum + step / 2 * force(at)
        for leap in range(LEAPS):
            at = at + step * root @ momentum
            momentum = momentum + step * force(at) / (2 if leap == LEAPS - 1 else 1)
        gain = np.nan_to_num(height(at, momentum) - before, nan=-np.inf)
        raw = at if gain > -rng.standard_exponential() else raw
        if k < BURN_IN:
            size *= np.exp(0.2 * (np.exp(min(gain, 0)) - 0.8))
        else:
            draws.append(raw)
    return np.array(draws)


def compare(name, repeat):
    generate, n, imputation, _ = DESIGNS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), repeat])
    roles = {"outcome": "y", "treatment": "a", "confounders": ["x0", "x1", "x2", "x3"]}
    model = miate.causal_model(generate(n, rng), **roles, imputation=imputation)
    fits = {
        run: model.fit(random_seed=rng, cores=1, progressbar=False) for run in ("first", "second")
    }
    imputer = unwrap(fits["first"]).imputer
    with single_threaded_blas(), np.errstate(all="ignore"):
        draws = exact_draws(imputer, rng)
    posterior = to_posterior(imputer.joint, draws[None])
    fits["exact"] = miate.Fit(model, container({"posterior": posterior}), random_seed=rng)
    record = {"design": name, "repeat": repeat, "moved": np.diff(draws[:, 0]).astype(bool).mean()}
    # A rare level is often in one arm only, which AIPW refuses.
    estimator = miate.Regression("a + x0 + x1 + x2 + x3") if generate in (rare, sparse) else "aipw"
    for run, fit in fits.items():
        influence = miate.analyze(fit, estimator, m=100, progressbar=False)
        row = miate.pool(influence, random_seed=1).summary().iloc[0]
        record |= {f"{run}_estimate": row["estimate"], f"{run}_se": row["se"]}
        record[f"{run}_width"] = row["ci_high"] - row["ci_low"]
    return record


def summarise(records):
    """Shifts are in standard errors, and widths are log ratios."""
    se = records[["first_se", "second_se", "exact_se"]].mean(axis=1)
    row = {"data_sets": se.count(), "refused": se.isna().sum()}
    for measure, first, second, exact in (
        ("shift", *(records[f"{run}_estimate"] / se for run in ("first", "second", "exact"))),
        ("width", *(np.log(records[f"{run}_width"]) for run in ("first", "second", "exact"))),
    ):
        gaps = (first + second) / 2 - exact
        row |= {f"mean_{measure}": gaps.mean(), f"mean_{measure}_mc_se": gaps.sem()}
        row[f"rms_{measure}"] = np.sqrt(((first - exact) ** 2 + (second - exact) ** 2).mean() / 2)
        row[f"rms_{measure}_by_seed"] = np.sqrt(((first - second) ** 2).mean())
    return pd.Series(row)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(DESIGNS)))
@click.option("--repeats", type=int, help="By default, as many as the sampler's page has.")
@click.option("--kept", type=Path, default=HERE / "repeats" / "stand_in")
def main(names, repeats, kept):
    warnings.simplefilter("ignore", miate.MiateWarning)
    kept.mkdir(parents=True, exist_ok=True)
    runs = [(k, name) for name in names or DESIGNS for k in range(repeats or DESIGNS[name][-1])]
    for repeat, name in sorted(runs):
        if not (path := kept / f"{name}-{repeat}.json").exists():
            try:
                record = compare(name, repeat)
            except miate.MiateError as error:
                record = {"design": name, "repeat": repeat, "refused": str(error)}
            path.write_text(json.dumps(record))
    records = pd.DataFrame(json.loads(path.read_text()) for path in sorted(kept.glob("*.json")))
    table = records.groupby("design").apply(summarise, include_groups=False)
    table.to_csv(HERE / "summaries" / "stand_in.csv", float_format="%.3g")
    click.echo(table.T.round(3))


if __name__ == "__main__":
    main()
