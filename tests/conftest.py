from importlib import import_module
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from tables import QUIET, scenario_model

import miate

matplotlib.use("agg")
# ArviZ 0.23 writes a file on its first import of the day, and fails if two processes do so at once.
# So it is imported here, before the workers start.
import_module("arviz")

REFERENCE_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="module")
def reference_data():
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data in ../shared/data are absent")
    return REFERENCE_DATA


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def scenario_a():
    """The paper's setting: n = 3,000, with its four estimators."""
    fit = scenario_model("a", 3000).fit(**QUIET)
    estimators = ["regression", "ipw_ht", "aipw", "matching"]
    return miate.pool(miate.analyze(fit, estimators, m=50, progressbar=False))
