"""A model that is no chain, in a few lines, goes through every later room."""

from functools import cached_property
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import miate
from miate.data.encode import try_encode
from miate.imputation.contract import DeclaredModel, Fitted
from miate.seams.imputations import Linearisation
from miate.support.compat import container
from miate.support.wrapper import wrap


class UnitNormal(DeclaredModel):
    """y is normal with a variance of 1, and its mean has a flat prior."""

    assumption = "missing completely at random"

    def __init__(self, data):
        self.table = try_encode(data, ["y"])[0]

    def printed(self):
        return [("y ~ 1", "Normal", "some missing")]

    def methods(self):
        yield "a normal distribution"

    def sampled(self, request, seed, progress):
        seen = self.table["y"].observed
        draws = np.random.default_rng(seed).normal(seen.mean(), len(seen) ** -0.5, (2, 1000))
        posterior = xr.Dataset({"mean": (("chain", "draw"), draws)})
        return self.fitted(container({"posterior": posterior}), seed, None)

    def fitted(self, idata, seed, convergence):
        return UnitNormalFit(self, idata, seed, convergence)


class UnitNormalFit(Fitted):
    has_gaps = True

    @cached_property
    def raw(self):
        return self.posterior["mean"].values[..., None]

    @cached_property
    def imputer(self):
        self.y, self.draws = self.model.table["y"], self.raw.reshape(-1, 1)
        self.row_count, self.centre = len(self.y.values), self.draws.mean()
        scores = np.nan_to_num(self.y.values - self.centre)[:, None]
        self.linearisation = Linearisation(scores, np.eye(1) * len(self.y.observed), 0 * np.eye(1))
        return self

    def _tables(self, means, key):
        rng = np.random.default_rng([self.random_seed, key])
        for mean in cycle(means):
            yield {
                "y": np.where(self.y.missing, rng.normal(mean, 1, self.row_count), self.y.values)
            }

    def posterior_tables(self):
        return self._tables(self.draws, 0)

    def reference_tables(self):
        return self._tables([self.centre], 1)

    def recorded(self, cells):
        return cells

    def weighted_scores(self, tables, weights):
        return weights @ np.concatenate([table["y"] - self.centre for table in tables])[:, None]


@pytest.fixture(scope="module")
def data():
    y = np.random.default_rng(0).normal(size=1000)
    return pd.DataFrame({"y": np.where(np.arange(1000) % 2, y, np.nan)})


@pytest.fixture(scope="module")
def result(data):
    fit = wrap(miate.JointModel, UnitNormal(data)).fit(random_seed=1, progressbar=False)
    return miate.pool(miate.analyze(fit, miate.Mean("y"), progressbar=False))


def test_the_mean_and_its_error_are_those_of_the_observed_values(data, result):
    row = result.summary().iloc[0]
    assert row["estimate"] == pytest.approx(data["y"].mean(), abs=4 * row["mc_se"])
    # Gamma rests on 500 cells in at least 30 tables, so has a relative error of about 1%.
    assert row["se"] == pytest.approx(np.hypot(data["y"].sem(), row["mc_se"]), rel=0.03)


def test_the_checks_the_report_and_export_take_it(result, tmp_path):
    diagnosis = result.diagnose()
    assert diagnosis.ok
    assert {"convergence", "imputations", "variance"} <= diagnosis.keys()
    assert "predictive" in diagnosis.skipped
    result.report(tmp_path / "report.html")
    assert "data sets from a normal distribution." in (tmp_path / "report.html").read_text("utf-8")
    result.export(tmp_path / "long.csv", m=2)
    assert pd.read_csv(tmp_path / "long.csv")["y"].notna().sum() == 2500
    with pytest.raises(miate.MiateError, match="slope="):
        miate.sensitivity(result, "y", slope=1)


def test_a_loaded_result_prints_and_says_what_needs_the_model(data, result, tmp_path):
    result.save(tmp_path / "saved.nc")
    loaded = miate.load(tmp_path / "saved.nc")
    assert repr(loaded) == repr(result)
    assert "miate.Fit(" in loaded.diagnose().skipped["imputations"]
    loaded.report(tmp_path / "report.html")
    with pytest.raises(miate.MiateError, match=r"miate\.Fit\("):
        loaded.fit.completed()
    again = miate.Fit(wrap(miate.JointModel, UnitNormal(data)), loaded.fit.idata, random_seed=1)
    pd.testing.assert_frame_equal(again.completed(1)[0], result.fit.completed(1)[0])
