"""Trials of 200 people, of whom a third leave: python evidence/dropout_trials.py [REPEATS]

Each is fitted once and analysed under every rule. Finished repeats are kept, so a run can resume.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import miate

HERE = Path(__file__).parent
RULES = "MAR", "J2R", "CR", "CIR", "LMCF"
VISITS = miate.Visits(["y1", "y2", "y3", "y4"])
PLACEBO, SLOPES = np.array([-1.5, -3.0, -4.0, -5.0]), np.array([-1.0, -1.5, -2.0, -2.0])
EFFECTS = {"none": np.zeros(4), "some": np.array([-0.5, -1.5, -2.5, -3.0])}
SD = np.array([4.5, 5.5, 6.0, 6.5])
COVARIANCE = np.outer(SD, SD) * (0.3 + 0.7 * 0.65 ** np.abs(np.subtract.outer(range(4), range(4))))


def trial(rng, n, effect):
    """Those who do badly at one visit are likelier to miss all later ones."""
    x, arm = rng.normal(size=n), np.arange(n) % 2
    y = PLACEBO + np.outer(x, SLOPES) + np.outer(arm, effect)
    y += rng.multivariate_normal(np.zeros(4), COVARIANCE, n, method="cholesky")
    leaves = rng.random((n, 3)) < special.expit(-1.75 + 0.08 * y[:, :3])
    y[:, 1:][np.logical_or.accumulate(leaves, axis=1)] = np.nan
    return pd.DataFrame(y, columns=VISITS.outcome).assign(x=x, arm=arm)


def truths(effect):
    """At the last visit, by rule: four million people, imputed with the true parameters."""
    if not effect.any():
        return dict.fromkeys(RULES, 0.0)
    data = trial(np.random.default_rng(0), 4_000_000, effect)
    y, arm = data[list(VISITS.outcome)].to_numpy(), data["arm"].to_numpy()
    reference = PLACEBO + np.outer(data["x"], SLOPES)
    own, seen = reference + np.outer(arm, effect), (~np.isnan(y)).sum(axis=1)
    moves = {rule: np.zeros(len(y)) for rule in RULES}
    for t in (1, 2, 3):
        mu, rho = own[seen == t], reference[seen == t]
        carried = (mu - rho)[:, :t] @ np.linalg.solve(COVARIANCE[:t, :t], COVARIANCE[:t, -1])
        moves["J2R"][seen == t] = jump = rho[:, -1] - mu[:, -1]
        moves["CR"][seen == t] = jump + carried
        moves["CIR"][seen == t] = jump + mu[:, t - 1] - rho[:, t - 1]
        moves["LMCF"][seen == t] = mu[:, t - 1] - mu[:, -1]
    return {k: effect[-1] + own[arm == 1].mean() - own[arm == 0].mean() for k, own in moves.items()}


def repeat(name, k):
    rng = np.random.default_rng([list(EFFECTS).index(name), k])
    data = trial(rng, 200, EFFECTS[name])
    model = miate.causal_model(data, outcome=VISITS, treatment="arm", confounders=["x"])
    fit = model.fit(cores=1, random_seed=rng, progressbar=False)
    for rule in RULES:
        influence = miate.analyze(fit, outcome=replace(VISITS, dropout=rule), progressbar=False)
        result = miate.pool(influence, variance="rubin")
        own, rubin = miate.pool(influence).summary().iloc[-1], result.summary().iloc[-1]
        yield {
            **{"effect": name, "repeat": k, "rule": rule, "left": data["y4"].isna().mean()},
            **{"estimate": own.estimate, "se": own.se, "df": own.df},
            **{"rubin_se": rubin.se, "rubin_df": rubin.df, "warned": bool(result.warnings)},
        }


def summarised(records):
    for name, of_effect in records.groupby("effect"):
        for rule, truth in truths(EFFECTS[name]).items():
            own = of_effect[of_effect["rule"] == rule]
            row = {"effect": name, "rule": rule, "repeats": len(own), "left": own["left"].mean()}
            row |= {"truth": truth, "bias": own.estimate.mean() - truth}
            row["true_variance"] = own.estimate.var()
            for prefix in ("", "rubin_"):
                se, critical = own[f"{prefix}se"], stats.t.ppf(0.975, own[f"{prefix}df"])
                row[f"{prefix}variance_ratio"] = (se**2).mean() / own.estimate.var()
                row[f"{prefix}size"] = ((own.estimate - truth).abs() > critical * se).mean()
                row[f"{prefix}rejects_zero"] = (own.estimate.abs() > critical * se).mean()
            yield row | {"warned": own.warned.mean()}


def main(repeats=1000):
    warnings.simplefilter("ignore", miate.MiateWarning)
    (path := HERE / "repeats" / "dropout_trials.csv").parent.mkdir(exist_ok=True)
    done = set(pd.read_csv(path)[["effect", "repeat"]].itertuples(False)) if path.exists() else ()
    for task in ((name, k) for k in range(repeats) for name in EFFECTS if (name, k) not in done):
        pd.DataFrame(repeat(*task)).to_csv(path, mode="a", header=not path.exists(), index=False)
    summary = pd.DataFrame(summarised(pd.read_csv(path))).round(4)
    summary.to_csv(HERE / "summaries" / "dropout_trials.csv", index=False)
    print(summary.to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
