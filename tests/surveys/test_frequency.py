"""frequency=: a row stands for several people."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal
from tables import QUIET, ROLES

import miate
from miate.cli import main

QUICK = {"imputation": "causal", "m": 5, "estimators": ["aipw"], **QUIET}
COUNTS = miate.datasets.simulate("a", 200, 1).assign(n=np.arange(200) % 4)
PEOPLE = COUNTS.loc[COUNTS.index.repeat(COUNTS.n)]
STONES = pd.DataFrame(
    {"x": [0] * 4 + [1] * 4, "a": [1, 1, 0, 0] * 2, "y": [1, 0] * 4},
).assign(n=[81, 6, 234, 36, 192, 71, 55, 25])


@pytest.fixture(scope="module")
def result():
    return miate.estimate(COUNTS, **ROLES, frequency="n", **QUICK)


def test_the_result_is_that_of_the_people(result):
    assert_frame_equal(result.summary(), miate.estimate(PEOPLE, **ROLES, **QUICK).summary())
    assert "The 200 rows of the data stand for 300 people (n)" in " ".join(repr(result).split())


def test_each_person_is_imputed_apart_and_counted_once(result, tmp_path):
    (completed,) = result.fit.completed(1)
    assert_frame_equal(completed.mask(PEOPLE.isna().to_numpy()), PEOPLE.assign(n=1))
    assert completed.x2[PEOPLE.x2.isna().to_numpy()].is_unique
    result.export(tmp_path / "long.csv", m=1)
    exported = pd.read_csv(tmp_path / "long.csv").query("`.imp` == 1")
    np.testing.assert_allclose(
        exported[["index", "x2", "n"]], completed.reset_index()[["index", "x2", "n"]]
    )


def test_a_saved_result_and_the_report_keep_the_frequencies(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    assert repr(loaded) == repr(result)
    assert_frame_equal(loaded.fit.completed(1)[0], result.fit.completed(1)[0])
    loaded.report(tmp_path / "report.html")
    assert "stand for 300 people" in (tmp_path / "report.html").read_text("utf-8")


def test_the_command_gives_the_standardised_difference_of_a_cross_table(tmp_path):
    STONES.to_csv(path := tmp_path / "stones.csv", index=False)
    flags = (
        "--outcome y --treatment a --confounders x --frequency n --estimators aipw --format json"
    )
    record = json.loads(CliRunner().invoke(main, ["estimate", str(path), *flags.split()]).stdout)
    sizes, share = np.array([[87, 270], [263, 80]]), np.array([357, 343]) / 700
    risks = np.array([[81, 234], [192, 55]]) / sizes
    gaps = risks[:, 0] - risks[:, 1]
    by_cell = share[:, None] ** 2 * risks * (1 - risks) / sizes
    by_cell += sizes * ((gaps - share @ gaps)[:, None] / 700) ** 2
    # A person's leverage is one over the size of their cell.
    variance = (by_cell / (1 - 1 / sizes)).sum()
    (found,) = record["estimates"]
    assert (found["estimate"], found["se"]) == pytest.approx((share @ gaps, variance**0.5), 1e-4)
