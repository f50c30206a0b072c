"""One case in a process of its own: python cases.py NAME SEEDS FOLDER. Prints a line of JSON.

A scenario's NAME is LETTER:ROWS. With a third part, another data set is fitted first; "others"
takes each seed for a new data set, and "regression" leaves out the other estimators.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import miate

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"], "link": "probit"}


def scenario(name, n, random_seed=1):
    data = miate.datasets.simulate(name, n=int(n), random_seed=random_seed)
    return data, ROLES | {"missingness": "MNAR" if name == "d" else "MAR"}


def nhanes(folder):
    return folder / "nhanes_2015_2016.csv", {
        "outcome": "health",
        "treatment": "high_school",
        "confounders": ["age", "gender", "race", "marital", "poverty_ratio"],
        "families": {"poverty_ratio": miate.Censored(0, 5), "health": miate.Rounded(1, 5)},
    }


def timed(data, options, seed):
    start = time.perf_counter()
    result = miate.estimate(data, **options, random_seed=seed, progressbar=False)
    seconds, summary = time.perf_counter() - start, result.summary()
    return {
        "seconds": seconds,
        "se": list(summary.se),
        "mc_share": (summary.mc_se / summary.se).max(),
        "ess": result.fit.convergence.ess,
        "converged": bool(result.fit.convergence.ok),
    }


def plain_pymc():
    """Scenario (a) with PyMC's automatic imputation and its own NUTS: the posterior alone."""
    import arviz
    import pymc as pm

    data, start = scenario("a", 3000)[0], time.perf_counter()
    x1, arm = data.x1.to_numpy(), data.a.to_numpy(int)
    with pm.Model():
        b, c = pm.Normal("b", 0, 5, shape=2), pm.Normal("c", 0, 5, shape=3)
        d, sigma = pm.Normal("d", 0, 5, shape=(3, 2)), pm.HalfNormal("sigma", 3, shape=3)
        x2 = pm.Normal("x2", b[0] + b[1] * x1, sigma[2], observed=data.x2.to_numpy())
        pm.Bernoulli("a", pm.math.invprobit(c[0] + c[1] * x1 + c[2] * x2), observed=arm)
        pm.Normal("y", d[0, arm] + d[1, arm] * x1 + d[2, arm] * x2, sigma[arm], observed=data.y)
        idata = pm.sample(
            500, tune=500, chains=2, cores=2, nuts_sampler="pymc", random_seed=1, progressbar=False
        )
    seconds = time.perf_counter() - start
    sizes = arviz.ess(idata, var_names=["b", "c", "d", "sigma"])
    return {"seconds": seconds, "ess": min(float(sizes[k].min()) for k in ("b", "c", "d", "sigma"))}


def main(name, seeds, folder):
    warnings.simplefilter("ignore")
    if name == "pymc":
        return [plain_pymc()]
    if name == "nhanes":
        data, options = nhanes(Path(folder))
    else:
        letter, n, *how = name.split(":")
        if how:
            timed(*scenario(letter, 3000, random_seed=2), seed=0)
        if "others" in how:
            return [timed(*scenario(letter, n, int(k)), seed=1) for k in seeds.split(",")]
        data, options = scenario(letter, n)
        options |= {"estimators": "regression"} if "regression" in how else {}
    return [timed(data, options, int(seed)) for seed in seeds.split(",")]


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
