"""What R gives on the same samples. It depends on the seeds alone, and never on miate."""

import subprocess
import tempfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from real.populations import HELD_OUT, POPULATIONS
from regression.cases import DESIGNS, TABLES

REAL, REGRESSIONS = POPULATIONS | HELD_OUT, DESIGNS | TABLES
#: An error falls with m, so on real tables both programs have M. In simulations mice has its own.
M, MICE_DEFAULT = 20, 5


def seeded(name, number):
    return np.random.default_rng([zlib.crc32(name.encode()), number])


def real_sample(name, number):
    """With values hidden, and whole."""
    return REAL[name].sample(seeded(name, number), most_rows=1000)


@cache
def r_process():
    """One for each worker, since loading mice takes longer than most jobs."""
    command = ["Rscript", Path(__file__).with_suffix(".R")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def in_r(table, method, formula="-", family="effect", m=M, seed=0):
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder) / "given.csv", Path(folder) / "found.csv"
        table.to_csv(given, index=False)
        job = given, found, formula, family, method, m, seed
        print(*job, sep="\t", file=r_process().stdin, flush=True)
        if "done\n" not in r_process().stdout:
            raise RuntimeError("R has stopped. It needs the packages mice, rpart and survival.")
        return pd.read_csv(found).assign(method=method)


@cache
def population_effect(name):
    return in_r(REAL[name].table, "population")


def effect(name, number):
    holed, whole = real_sample(name, number)
    imputed = [in_r(holed, method, seed=number) for method in ("mice", "trees")]
    return pd.concat([*imputed, in_r(whole, "whole"), population_effect(name)])


def regression(name, number):
    case, m = REGRESSIONS[name], M if name in TABLES else MICE_DEFAULT
    holed, whole = case.tables(number)
    tables = {"mice": holed, "complete cases": holed, "whole": whole}
    return pd.concat(
        in_r(table, method, case.formula, case.family, m, number)
        for method, table in tables.items()
    )
