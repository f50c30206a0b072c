"""Every doubt reaches the reader: the gravest first, and each cause once."""

import json
from html import unescape

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from tables import QUIET, ROLES

import miate
from miate.cli import main
from miate.inference.martingale import Flatness, decompose
from miate.questions.doubting import gather
from miate.support.wrapper import unwrap

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")


def table(n=300):
    rng = np.random.default_rng(0)
    x1, x2, noise = rng.normal(size=(3, n))
    a = rng.integers(2, size=n)
    x2 = np.where(rng.random(n) < 0.2, np.nan, x2)
    return pd.DataFrame({"y": a + x1 + noise, "a": a, "x1": x1, "x2": x2})


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """A doubt for the reader, one for screening and one for the design, the mildest first."""
    data = table().assign(twice=lambda data: 2 * data["x1"])
    data.loc[:5, "y"] = -99
    path = tmp_path_factory.mktemp("doubts") / "data.csv"
    path.write_text(data.to_csv(index=False) + "Source: the clinic\n")
    return path


@pytest.fixture(scope="module")
def result(file):
    roles = ROLES | {"confounders": ["x1", "x2", "twice"]}
    with pytest.warns(miate.MiateWarning) as caught:
        found = miate.estimate(miate.read(file), **roles, estimators="ipw", m=5, **QUIET)
    assert sorted(str(warning.message) for warning in caught) == sorted(found.warnings)
    return found


def test_each_stage_is_heard_once_and_the_gravest_first(result):
    expected = ["holds -99 in 6 of its rows", "skipped as a note", "'twice' is left out"]
    assert [word in text for word, text in zip(expected, result.warnings, strict=True)] == [
        True
    ] * 3


def test_they_are_in_the_printout_the_report_and_the_file(result, tmp_path):
    result.report(tmp_path / "page.html")
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    again = miate.pool(miate.analyze(loaded.fit, "ipw", m=5, progressbar=False))
    assert loaded.warnings == again.warnings == result.warnings
    for text in (repr(result), unescape((tmp_path / "page.html").read_text("utf-8"))):
        assert all(w[-60:].replace(" ", "") in "".join(text.split()) for w in result.warnings)


def test_they_are_in_the_json(result, file):
    flags = "--outcome y --treatment a --confounders x1,x2,twice --estimators ipw -m 5 --seed 1"
    ran = CliRunner().invoke(main, ["estimate", str(file), *flags.split(), "--format", "json"])
    assert json.loads(ran.stdout)["warnings"] == list(result.warnings)


def test_new_fits_of_a_sensitivity_analysis_keep_them(result):
    found = miate.sensitivity(result, "x2", slope=0.5, progressbar=False)
    assert set(result.warnings) <= set(found.warnings)


def test_a_thin_level_explains_its_own_lack_of_overlap():
    data = table()
    data["x2"] = np.where(data["x2"] > 0, "North", "South")
    data.loc[0, "x2"], data.loc[1, "x2"] = "South.", None
    (text,) = miate.estimate(data, **ROLES, estimators="regression", m=5, **QUIET).warnings
    assert "'South.'" in text


def test_chains_on_a_ridge_are_not_sent_to_draw_more():
    data = table()
    data["x1"] = (data["x1"] > 0) * 1
    data.loc[data["x1"] == 0, "x2"] = np.nan
    fit = miate.causal_model(data, **ROLES).fit(draws=10, tune=10, **QUIET)
    first, second = miate.pool(miate.analyze(fit, "ipw", m=5, progressbar=False)).warnings[:2]
    assert "'x2' is never observed" in first
    assert "not converged" in second
    assert "draws=" not in second + miate.diagnostics.convergence(fit).advice


def test_a_flat_direction_is_an_alarm_only_if_it_matters_and_is_then_named():
    fit = miate.causal_model(table(), **ROLES, imputation="causal").fit(**QUIET)
    measured = unwrap(miate.analyze(fit, "ipw", m=5, progressbar=False))
    martingale, flat = decompose(measured.values.dataset, measured.fit.imputer)
    assert not flat.share.any()
    slope = fit.idata["posterior"]["x2_coef"].sel(x2_term="x1").values.reshape(1, -1)
    assert gather(measured, martingale, Flatness(np.array([0.01, 0, 0]), slope)) == ()
    (doubt,) = gather(measured, martingale, Flatness(np.array([0.5, 0, 0]), slope))
    assert "parameter x2_coef[x1], and the interval (ipw: ATE)" in doubt.text
    assert doubt.kind == "flat_parameter"


def test_the_command_takes_the_event_and_leaves_na_a_level(tmp_path):
    data = pd.DataFrame({"y": [1, 2, 2, 2, 1, 1, 2, 2] * 40, "a": ([0] * 4 + [1] * 4) * 40})
    data.assign(region=["NA"] * 160 + ["EU"] * 160).to_csv(path := tmp_path / "d.csv", index=False)
    flags = "--outcome y --treatment a --confounders region --event 1 --no-default-na --format json"
    found = json.loads(CliRunner().invoke(main, ["estimate", str(path), *flags.split()]).stdout)
    assert (found["assumption"], found["warnings"]) == ("complete", [])
    assert found["estimates"][0]["estimate"] == pytest.approx(0.25)
