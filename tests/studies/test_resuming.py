import runpy
import shutil
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import miate
from miate.studies.fingerprint import describe

FORMAT_1 = Path(__file__).parent / "format1"


def test_a_folder_of_format_1_resumes(tmp_path):
    design = runpy.run_path(FORMAT_1 / "design.txt")
    settings = design["settings"] | {"folder": shutil.copytree(FORMAT_1, tmp_path / "kept")}
    found = miate.study(design["generate"], repeats=3, workers=1, progressbar=False, **settings)
    expected = pd.read_csv(FORMAT_1 / "records.csv").drop(columns="warnings")
    pd.testing.assert_frame_equal(found.records.query("repeat < 2")[expected.columns], expected)
    assert found.records["repeat"].nunique() == 3


def test_a_fingerprint_follows_source_and_constants():
    def sized(n):
        return lambda rng: rng.random(n)

    first = lambda rng: 1  # noqa: E731
    second = lambda rng: 2  # noqa: E731
    assert describe(sized(3)) == describe(sized(3)) != describe(sized(4))
    assert describe(sized([3, 1])) != describe(sized([3, 2]))
    assert describe(sized({"n": np.ones(2)})) != describe(sized({"n": np.zeros(2)}))
    assert describe(first) != describe(second)
    assert describe([miate.Matching(matches=1)]) != describe([miate.Matching(matches=2)])


@pytest.mark.parametrize(
    "source",
    [
        "def generate(rng): return setting",
        "def generate(rng): return sum(setting for _ in range(2))",
        "def generate(rng): return lambda: lambda: setting",
        "def helper(): return setting, generate\ndef generate(rng): return helper()",
        "from functools import cache\nsteps = {'first': cache(lambda: setting)}\n"
        "def generate(rng): return steps['first']()",
    ],
)
@pytest.mark.parametrize(
    "made",
    [
        float,
        lambda k: SimpleNamespace(effect=k),
        lambda k: [miate.Matching(matches=k)],
        lambda k: {"effect": k, "link": np.tanh},
        lambda k: partial(round, ndigits=k),
        lambda k: pd.DataFrame({"x": [k]}),
    ],
)
def test_a_fingerprint_follows_what_a_function_reads(source, made):
    def fingerprint(k):
        exec(source, scope := {"setting": made(k)})
        return describe(scope["generate"])

    assert fingerprint(1) == fingerprint(1) != fingerprint(2)
