"""Three arms with two incomplete confounders: python evidence/three_arms.py

It measures what `miate.study` does not: the simultaneous intervals and the joint test. Finished
repeats are kept, so the same command resumes.
"""

import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from designs import ROLES, holes
from scipy.special import expit

import miate

HERE = Path(__file__).parent
ESTIMATORS = ["regression", "ipw", "aipw", "tmle", "balancing"]
TRUTH = {"ATE[high vs none]": 1.0, "ATE[low vs none]": 0.5}


def doses(rng, n=900):
    """Each dose's effect varies with a confounder. A quarter of each confounder is missing."""
    x1 = rng.binomial(1, 0.4, n)
    x2 = rng.normal(0.5 * (x1 - 0.4))
    arm = rng.gumbel([0 * x2, 0.5 * x1 + 0.3 * x2 - 0.3, -0.4 * x1 + 0.6 * x2]).argmax(axis=0)
    effect = np.choose(arm, [0, 0.5 + 0.5 * (x1 - 0.4), 1 + 0.5 * x2])
    frame = pd.DataFrame({"x1": x1, "x2": x2, "a": np.array(["none", "low", "high"])[arm]})
    frame["y"] = rng.normal(effect + x1 + x2)
    for column in ("x1", "x2"):
        holes(frame, rng, column, expit(-1.6 + 0.3 * frame.y + 0.4 * (arm == 1)))
    return frame


def rows_of(result, name):
    own = result.summary().query("estimator == @name")
    together, truth = result.confint("simultaneous", estimator=name), own.term.map(TRUTH).to_numpy()
    # Less their true values, the effects are null, and the joint test should reject 5% of the time.
    null = result.contrast(lambda t: {term: t[name, term] - true for term, true in TRUTH.items()})
    return own[["estimator", "term", "se"]].assign(
        error=own.estimate - truth,
        covers=(own.ci_low < truth) & (truth < own.ci_high),
        both_cover=((together.ci_low < truth) & (truth < together.ci_high)).all(),
        rejects=null.joint_test().p_value.item() < 0.05,
    )


def repeat(number, kept):
    if not (file := kept / f"{number}.csv").exists():
        rng = np.random.default_rng([3, number])
        options = {"m": 10, "cores": 1, "random_seed": rng, "progressbar": False}
        result = miate.estimate(
            doses(rng), **ROLES, reference="none", estimators=ESTIMATORS, **options
        )
        pd.concat([rows_of(result, name) for name in ESTIMATORS]).to_csv(file, index=False)
    return pd.read_csv(file)


@click.command(help=__doc__)
@click.option("--repeats", default=400, show_default=True)
@click.option("--kept", type=Path, default=HERE / "repeats" / "three_arms")
def main(repeats, kept):
    warnings.simplefilter("ignore", miate.MiateWarning)
    kept.mkdir(parents=True, exist_ok=True)
    found = pd.concat([repeat(number, kept) for number in range(repeats)])
    table = found.groupby(["estimator", "term"], sort=False).agg(
        repeats=("error", "size"),
        bias=("error", "mean"),
        bias_mcse=("error", "sem"),
        spread=("error", "std"),
        se=("se", lambda se: np.sqrt((se**2).mean())),
        coverage=("covers", "mean"),
        simultaneous=("both_cover", "mean"),
        joint_test_rejects=("rejects", "mean"),
    )
    table.to_csv(HERE / "summaries" / "three_arms.csv", float_format="%.5g")
    click.echo(table.round(3).to_string())


if __name__ == "__main__":
    main()
