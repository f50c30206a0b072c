"""What miate adds to sampling a user's PyMC model: python benchmarks/own_model.py [ROWS ...]

Scenario (a) in plain PyMC, with the default estimators and m = 100. Each size has a process of its
own. Times are CPU seconds, on one core. --pymc also times `pm.sample` on the same model.
"""

import multiprocessing
import resource
import runpy
import sys
import time
import warnings
from pathlib import Path

import click
import pandas as pd
import pymc as pm

import miate

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}


def case(rows, with_pymc):
    warnings.simplefilter("ignore")
    file = runpy.run_path(str(Path(__file__).parents[1] / "models" / "pymc_scenario.py"))
    data, found = miate.datasets.simulate("a", n=rows, random_seed=1), {"rows": rows}
    read, analyze = miate.JointModel.from_pymc, miate.analyze  # imported before the clock starts

    def timed(name, call):
        start = time.process_time()
        value = call()
        found[name] = time.process_time() - start
        return value

    # The file's own call is put off, so that PyMC's building of the model is not counted.
    miate.JointModel.from_pymc = lambda model, data: model
    written = file["model"](data)
    model = timed("from_pymc", lambda: read(written, data))
    fit = timed("fit", lambda: model.fit(**QUIET))
    timed("analyze, pool", lambda: miate.pool(analyze(fit, **file["analysis"], progressbar=False)))
    found["added / fit"] = (found["from_pymc"] + found["analyze, pool"]) / found["fit"]
    unit = 1 if sys.platform == "darwin" else 1024
    found["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    if with_pymc:
        lengths = {"draws": fit.idata["posterior"].sizes["draw"], "tune": 400, "chains": 2}
        timed("pm.sample", lambda: pm.sample(model=written, **lengths, **QUIET))
    return found


@click.command(help=__doc__)
@click.argument("sizes", nargs=-1, type=int)
@click.option("--pymc", "with_pymc", is_flag=True)
def main(sizes, with_pymc):
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = [pool.apply(case, (rows, with_pymc)) for rows in sizes or (1000, 3000, 9000)]
    click.echo(pd.DataFrame(found).to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
