"""Time miate beside its peers on the same data, on an otherwise idle machine.

The peers need R with mice and smcfcs (Debian: r-cran-mice, r-cran-smcfcs). The real case needs
nhanes_2015_2016.csv in --data, and is left out without it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd

from miate.datasets import simulate

HERE = Path(__file__).parent


def measure(*command, environment=None):
    """Seconds and peak gigabytes of a whole process, and the last line that it printed."""
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | (environment or {}),
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"{command} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9, printed.splitlines()[-1]


def miate_case(name, seeds, data, whole, environment=None):
    """With `whole`, the median time of a process for each seed; else of a call within one."""
    runs, times, peaks = [], [], []
    for batch in seeds if whole else [",".join(map(str, seeds))]:
        command = sys.executable, HERE / "cases.py", name, batch, data
        seconds, peak, line = measure(*command, environment=environment)
        runs += json.loads(line)
        times.append(seconds)
        peaks.append(peak)
    runs = pd.DataFrame(runs)
    row = {"seconds": np.median(times if whole else runs.seconds), "peak GB": max(peaks)}
    row["least ESS"] = runs.ess.min()
    if "se" in runs:
        errors = np.array(list(runs.se))
        row |= {"converged": runs.converged.all(), "MC error / se": runs.mc_share.max()}
        if len(runs) > 1 and "others" not in name:
            row["se between seeds"] = (np.ptp(errors, axis=0) / errors.mean(axis=0)).max()
    return row


def peer(name, table):
    _, peak, line = measure("Rscript", HERE / "peers.R", name, table)
    return {"seconds": json.loads(line)["seconds"], "peak GB": peak}


def first_run(data, scratch):
    """Empty caches for PyTensor, Numba and Matplotlib."""
    caches = {"NUMBA_CACHE_DIR": scratch / "numba", "MPLCONFIGDIR": scratch / "matplotlib"}
    caches |= {"XDG_CACHE_HOME": scratch, "PYTENSOR_FLAGS": f"base_compiledir={scratch}"}
    return miate_case("a:3000", [1], data, True, {key: str(value) for key, value in caches.items()})


def command_help():
    runs = [measure(sys.executable, "-m", "miate", "--help") for _ in range(5)]
    return {"seconds": np.median([run[0] for run in runs]), "peak GB": runs[0][1]}


@click.command(help=__doc__)
@click.argument("only", nargs=-1)
@click.option("--data", type=Path, default=HERE.parents[1] / "shared" / "data")
def main(only, data):
    if not shutil.which("Rscript"):
        raise click.ClickException("Rscript was not found. Install R with mice and smcfcs.")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "a.csv"
        simulate("a", n=3000, random_seed=1).to_csv(table, index=False)
        cases = {
            "smcfcs": lambda: peer("smcfcs", table),
            "plain-pymc": lambda: miate_case("pymc", [1], data, False),
            "a-second": lambda: miate_case("a:3000:second", [1, 2, 3], data, False),
            "d-second": lambda: miate_case("d:3000:second", [1, 2, 3], data, False),
            "a-others": lambda: miate_case("a:3000:others", range(3, 10), data, False),
            "d-others": lambda: miate_case("d:3000:others", range(3, 10), data, False),
            "a-regression": lambda: miate_case("a:3000:regression", [1, 2, 3], data, False),
            "a-process": lambda: miate_case("a:3000", [1, 2, 3], data, True),
            "a-first-run": lambda: first_run(data, Path(folder)),
            "a-30000": lambda: miate_case("a:30000:second", [1, 2], data, False),
            "a-million": lambda: miate_case("a:1000000:second", [1], data, False),
            "help": command_help,
        }
        if data.is_dir():
            cases["nhanes"] = lambda: miate_case("nhanes", [1, 2], data, True)
        if unknown := set(only) - set(cases):
            raise click.ClickException(f"No case {unknown.pop()!r}. Use any of {', '.join(cases)}.")
        # A shared machine's speed drifts, so each case is set against mice just before and after.
        rows, mice = {}, [peer("mice", table)]
        for name in only or cases:
            row = cases[name]()
            mice.append(peer("mice", table))
            beside = (mice[-2]["seconds"] + mice[-1]["seconds"]) / 2
            rows[name] = {"over mice": row["seconds"] / beside, "mice": beside, **row}
            click.echo(f"{name}: {rows[name]}", err=True)
    rows["mice"] = dict(pd.DataFrame(mice).median())
    found = pd.DataFrame.from_dict(rows, orient="index")
    click.echo(found.to_string(float_format="{:.3g}".format, na_rep=""))


if __name__ == "__main__":
    main()
