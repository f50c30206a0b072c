import json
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
from miate.studies.repeat import Repeat

FORMAT_1 = Path(__file__).parent / "format1"


def test_a_folder_of_format_1_resumes(tmp_path):
    design = runpy.run_path(FORMAT_1 / "design.txt")
    settings = design["settings"] | {"folder": shutil.copytree(FORMAT_1, tmp_path / "kept")}
    found = miate.study(design["generate"], repeats=3, workers=1, progressbar=False, **settings)
    expected = pd.read_csv(FORMAT_1 / "records.csv").drop(columns="warnings")
    pd.testing.assert_frame_equal(found.records.query("repeat < 2")[expected.columns], expected)
    assert found.records["repeat"].nunique() == 3


@pytest.fixture
def imputations(monkeypatch):
    """Each repeat's imputation, in place of running it."""
    asked = []
    kept = json.loads((FORMAT_1 / "repeat-000000.json").read_bytes())["records"]

    def pretend(job, repeat):
        asked.append(job.analysis if callable(job.analysis) else job.analysis.get("imputation"))
        return kept

    monkeypatch.setattr(Repeat, "__call__", pretend)
    return asked


def resume(folder, analysis, repeats):
    options = {"truth": 1.0, "random_seed": 1, "workers": 1, "progressbar": False}
    miate.study("a", analysis, repeats=repeats, folder=folder, **options)


def in_format(folder, format):
    settings = json.loads((folder / "study.json").read_bytes())
    settings.pop("analysis['imputation']", None)
    (folder / "study.json").write_text(text := json.dumps(settings | {"format": format}))
    return text


def test_format_1_goes_on_with_the_causal_chain(tmp_path, imputations):
    resume(tmp_path, {}, 2)
    before = in_format(tmp_path, 1)
    resume(tmp_path, {}, 3)
    resume(tmp_path, {"imputation": "causal"}, 4)
    assert imputations[2:] == ["causal", "causal"]
    assert (tmp_path / "study.json").read_text() == before
    with pytest.raises(miate.MiateError, match="was 'causal' and is 'auto'"):
        resume(tmp_path, {"imputation": "auto"}, 5)


def test_format_2_names_its_imputation(tmp_path, imputations):
    resume(tmp_path, {}, 2)
    assert json.loads((tmp_path / "study.json").read_bytes())["format"] == 2
    resume(tmp_path, {"imputation": "auto"}, 3)
    assert imputations == [None, None, "auto"]
    with pytest.raises(miate.MiateError, match="was 'auto' and is 'causal'"):
        resume(tmp_path, {"imputation": "causal"}, 4)
    in_format(tmp_path, 3)
    with pytest.raises(miate.MiateError, match=r"format 3.*Upgrade"):
        resume(tmp_path, {}, 4)


@pytest.mark.usefixtures("imputations")
def test_format_1_with_a_function_warns_only_of_new_repeats(tmp_path):
    resume(tmp_path, print, 2)
    resume(tmp_path, print, 3)
    in_format(tmp_path, 1)
    resume(tmp_path, print, 3)
    with pytest.warns(miate.MiateWarning, match="new repeats may use another model"):
        resume(tmp_path, print, 4)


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
