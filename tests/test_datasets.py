import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal

from miate import datasets
from miate.errors import MiateError

N = 20_000


def assert_coefficients(fit, expected):
    # Four standard errors: about one false alarm in 16,000 coefficients.
    assert np.all(np.abs(fit.params - expected) < 4 * fit.bse)


def test_the_complete_rows_follow_the_stated_models():
    data = datasets.simulate("a", N, 1, complete=True)
    assert_coefficients(smf.ols("x2 ~ x1", data).fit(), [0, 0.2])
    assert np.all(np.abs(data[["x1", "x2"]].var() - 1) < 4 * np.sqrt(2 / N))
    assert_coefficients(smf.probit("a ~ x1 + x2", data).fit(disp=0), [-0.2, 0.3, 0.4])
    assert_coefficients(smf.ols("y ~ x1 + x2 + a + a:x1 + a:x2", data).fit(), [2, 3, 2, -1, -1, -1])


@pytest.mark.parametrize(
    ("scenario", "name", "terms", "expected"),
    [
        ("a", "x2", "a + x1 + y", [-0.1, 0.1, 0.5, 0.2]),
        ("b", "x2", "x2", [0.2, 1]),
        ("c", "x2", "x2", [0.2, 1]),
        ("d", "x2", "x2", [0.8, 1]),
        ("d", "y", "a + x1 + x2", [1, 0.2, 0.5, 0.5]),
        ("e", "x2", "x1", [0.5, 0.3]),
        ("e", "y", "x1", [-0.8, 0.4]),
    ],
)
def test_the_holes_follow_the_stated_models(scenario, name, terms, expected):
    data = datasets.simulate(scenario, N, 2)
    complete = datasets.simulate(scenario, N, 2, complete=True)
    assert_frame_equal(data.fillna(complete), complete)
    complete["seen"] = data[name].notna().astype(int)
    assert_coefficients(smf.probit(f"seen ~ {terms}", complete).fit(disp=0), expected)


def test_seeds_and_arguments():
    for seed in (np.random.SeedSequence(3), np.random.default_rng(3)):
        assert_frame_equal(datasets.simulate("d", 9, seed), datasets.simulate("d", 9, 3))
    for arguments, message in [(["f"], "scenario"), (["a", 0], "n=0"), (["a", 9, -1], "seed")]:
        with pytest.raises(MiateError, match=message):
            datasets.simulate(*arguments)


def test_nhefs(monkeypatch):
    data = datasets.nhefs()
    assert len(data) == 1629
    assert data[["wt82_71", "sbp", "cholesterol", "income"]].isna().sum().tolist() == [
        63,
        77,
        16,
        62,
    ]
    assert data["education"].cat.categories.tolist() == [1, 2, 3, 4, 5]
    assert data["birthplace"].isna().sum() == 92
    assert (data["qsmk"].dtype, data["income"].dtype) == (np.int64, float)
    monkeypatch.setitem(sys.modules, "causaldata.nhefs", None)
    with pytest.raises(MiateError, match=r"miate\[nhefs\]"):
        datasets.nhefs()


def test_nhanes_from_a_folder(reference_data, tmp_path):
    expected = pd.read_csv(reference_data / "nhanes_2015_2016.csv")
    assert_frame_equal(datasets.nhanes(reference_data / "nhanes"), expected, check_exact=True)
    with pytest.raises(MiateError, match="no DEMO_I"):
        datasets.nhanes(tmp_path)


def test_nhanes_with_its_design(reference_data):
    data = datasets.nhanes(reference_data / "nhanes", design=True)
    design = ["exam_weight", "stratum", "psu"]
    assert_frame_equal(data.drop(columns=design), datasets.nhanes(reference_data / "nhanes"))
    assert data.groupby("stratum")["psu"].nunique().tolist() == [2] * 15
    assert data["exam_weight"].min() > 1000


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a loopback server offers in CDC's place."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_NHANES_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("MIATE_DATA_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_nhanes_downloads_once_and_caches_no_error_page(served):
    with pytest.raises(MiateError, match=r"Could not download.*404"):
        datasets.nhanes()
    (served / "DEMO_I.xpt").write_text("<html>This page has moved</html>")
    with pytest.raises(MiateError, match="not a SAS transport file"):
        datasets.nhanes()

    people = pd.DataFrame({"SEQN": [1, 2, 3], "DMDEDUC2": [2, 9, 3], "INDFMPIR": [0, 1, np.nan]})
    people = people.assign(DMDMARTL=1, RIDAGEYR=40, RIAGENDR=2, RIDRETH1=3, HSD010=4)
    for stem, names in datasets._NHANES_VARIABLES.items():
        pyreadstat.write_xport(people[names], served / f"{stem}.xpt", file_format_version=5)
    data = datasets.nhanes()
    np.testing.assert_array_equal(
        data[["seqn", "high_school", "poverty_ratio"]], [[1, 0, 0], [3, 1, np.nan]]
    )
    for path in (served.parent / "cache").glob("*.xpt"):
        path.write_bytes(path.read_bytes()[:-80])
    assert_frame_equal(datasets.nhanes(), data)
    for path in served.iterdir():
        path.unlink()
    assert_frame_equal(datasets.nhanes(), data)
