"""One group of cases, in a process of its own: python cases.py GROUP FOLDER

It prints a line of JSON for each case. A peer is timed next to its case, since the speed of a
shared machine drifts. The peak memory is that of the process so far.
"""

import json
import resource
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tables

import miate

HERE = Path(__file__).parent
QUIET = {"random_seed": 1, "progressbar": False}
IMPUTATIONS, RESAMPLES, SAMPLES = 20, 200, 3


def seconds_of(call):
    start = time.perf_counter()
    value = call()
    return time.perf_counter() - start, value


def timed(call):
    seconds, result = seconds_of(partial(call, **QUIET))
    summary, unit = result.summary(), 1 if sys.platform == "darwin" else 1024
    return {
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
        "converged": float(result.fit.convergence.ok),
        "monte_carlo": (summary.mc_se / summary.se).max(),
    }


def effect(data, **options):
    roles = {"outcome": "y", "treatment": "a", "confounders": list(data.columns[2:])}
    return timed(partial(miate.estimate, data, **roles, **options))


def in_r(peer, data, m):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "data.csv", index=False)
        return float(subprocess.check_output(["Rscript", HERE / "peers.R", peer, str(m), file]))


def mice(data, m=IMPUTATIONS, peer="linear"):
    """Its time grows in proportion to m, so a long run is scaled up from a short one."""
    return {"peer": in_r(peer, data, m) * IMPUTATIONS / m}


def scenario(letter, n=3000, seed=1):
    return miate.datasets.simulate(letter, n=n, random_seed=seed)[["y", "a", "x1", "x2"]]


def bootstrap():
    return {"peer": in_r("bootstrap", scenario("a"), RESAMPLES)}


def median(runs):
    runs = pd.DataFrame(runs)
    return runs.median().to_dict() | {"converged": runs.converged.min()}


def small(_):
    sys.path.append(str(HERE.parent / "evidence" / "real"))
    from populations import POPULATIONS

    for name in ("births", "houses", "liver", "spending", "computers", "quitting"):
        samples = [POPULATIONS[name].sample(np.random.default_rng(k))[0] for k in range(SAMPLES)]
        yield name, median(effect(data) | mice(data) for data in samples)


def study(n, covariates, incomplete, m, _):
    data = tables.study(n, covariates, incomplete)
    yield (
        f"{n:,} by {covariates}, {incomplete} incomplete",
        effect(data) | ((m and mice(data, m)) or {}),
    )


def cox(_):
    data = tables.cohort(8000)
    formula = f"Surv(time, dead) ~ {' + '.join(data.columns[2:])}"
    found = timed(partial(miate.regress, data, formula))
    yield "Cox, 8,000 by 15, 8 incomplete", found | mice(data, 2, "cox")


def rhc(folder):
    data = miate.read(folder / "rhc.csv")
    others = ["X", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "t3d30"]
    roles = pd.DataFrame({"y": 1 * (data.dth30 == "Yes"), "a": 1 * (data.swang1 == "RHC")})
    data = roles.join(data.drop(columns=[*others, "dth30", "swang1"]))
    yield "rhc, 5,735 by 53", effect(data) | mice(data, 1)


def levels(_):
    yield "3,000 rows, an incomplete factor of 100 levels", effect(tables.many_levels(100))


def records(_):
    data = tables.health_records(100_000)
    yield "100,000 by 40, 15 incomplete, AIPW alone", effect(data, estimators="aipw")


def million(_):
    yield "scenario (a), a million rows", effect(scenario("a", 1_000_000), link="probit")


def scenarios(_):
    effect(scenario("a", seed=0), link="probit")
    for letter, missingness in (("a", "MAR"), ("d", "MNAR")):
        fit = partial(effect, link="probit", missingness=missingness)
        runs = [fit(scenario(letter, seed=k + 1)) | bootstrap() for k in range(SAMPLES)]
        yield f"scenario ({letter})", median(runs)
    runs = [
        effect(scenario("a", seed=k), link="probit", estimators="regression") for k in (1, 2, 3)
    ]
    yield "scenario (a), regression alone", median(runs) | bootstrap()
    command = [sys.executable, __file__, "--first-fit"]
    whole = [seconds_of(partial(subprocess.check_output, command)) for _ in range(SAMPLES)]
    runs = [json.loads(printed) | {"seconds": seconds} for seconds, printed in whole]
    yield "scenario (a), in a new process", median(runs) | bootstrap()


def not_at_random(_):
    for n in (300, 3000):
        runs = {
            type(family).__name__: effect(data, missingness="MNAR", families={"x2": family})
            for family, data in tables.not_at_random(n)
        }
        slowest, peer = max(runs, key=lambda name: runs[name]["seconds"]), bootstrap()
        yield f"MNAR, {n:,} rows: median of {len(runs)} families", median(runs.values()) | peer
        yield f"MNAR, {n:,} rows: the slowest, {slowest}", runs[slowest] | peer


def trials(folder):
    visits = miate.Visits("CHANGE", visit="VISIT", person="PATIENT", dropout="J2R")
    roles = {"treatment": "THERAPY", "reference": "PLACEBO", "confounders": ["BASVAL"]}
    call = partial(miate.estimate, folder / "antidepressant.csv", outcome=visits, **roles)
    yield "a trial of 172 people with 4 visits", timed(call)
    visits = miate.Visits("y", visit="week", person="id", dropout="J2R")
    roles = {"outcome": visits, "treatment": "arm", "confounders": ["x"]}
    call = partial(miate.estimate, tables.long_trial(), **roles)
    yield "a trial of 2,000 people with 10 visits", timed(call)


def learners(_):
    options = {"estimators": miate.AIPW(learner="auto")}
    effect(scenario("a", 300), **options, m=2)
    yield 'AIPW with learner="auto", 2,000 rows', effect(scenario("a", 2000), **options)


def own_model(_):
    file = runpy.run_path(str(HERE.parent / "models" / "pymc_scenario.py"))

    def call(random_seed, progressbar):
        fit = file["model"](scenario("a")).fit(random_seed=random_seed, progressbar=progressbar)
        return miate.pool(miate.analyze(fit, **file["analysis"], progressbar=progressbar))

    yield "scenario (a) as your own PyMC model", timed(call)


#: By table of the page.
GROUPS = {
    "mice": {
        "small": small,
        "study-20": partial(study, 1000, 20, 20, 2),
        "study-40": partial(study, 1000, 40, 40, 1),
        "study-8000": partial(study, 8000, 15, 8, 2),
        "cox": cox,
        "rhc": rhc,
    },
    "bootstrap": {"scenarios": scenarios, "mnar": not_at_random},
    "alone": {
        "trials": trials,
        "learners": learners,
        "own-model": own_model,
        "levels": levels,
        "study-10000": partial(study, 10_000, 20, 20, None),
        "records": records,
        "million": million,
    },
}


def main(group, folder=None):
    warnings.simplefilter("ignore", miate.MiateWarning)
    if group == "--first-fit":
        return print(json.dumps(effect(scenario("a"), link="probit")))
    effect(tables.study(300, 4, 4), m=2)  # The process has fitted something before.
    table = next(table for table, groups in GROUPS.items() if group in groups)
    for name, found in GROUPS[table][group](Path(folder)):
        print(json.dumps({"table": table, "group": group, "case": name, **found}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
