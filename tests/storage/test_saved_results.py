import copy
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from matplotlib.figure import Figure
from tables import MIXED_ROLES, QUIET, mixed

import miate
from miate.imputation.fitted import FittedModel
from miate.result import Result
from miate.storage import archive, saved_families, saved_priors
from miate.support.compat import groups_of
from miate.support.wrapper import unwrap, wrap

FIXTURES = Path(__file__).parent / "fixtures"


def spread(frame):
    squares = (frame["y"] - frame["y"].mean()) ** 2
    return squares.mean(), squares - squares.mean()


def analysed(fit, estimators, **options):
    return miate.pool(miate.analyze(fit, estimators, m=3, progressbar=False, **options))


def assert_same_numbers(found, expected):
    for table in (lambda r: r.summary(means=True), lambda r: r.confint("quantile")):
        pd.testing.assert_frame_equal(table(found), table(expected), check_exact=True)


def assert_same_tables(found, expected):
    for one, other in zip(found.completed(2), expected.completed(2), strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.fixture(scope="module")
def result():
    data = (
        mixed(300)
        .fillna({"lab": -99, "smoker": False, "grade": "mid"})
        .set_index(np.arange(300) // 2)
    )
    data["a"] = data["a"].map({0: "usual", 1: "new"})
    estimators = ["aipw", miate.Matching(2, name="pairs"), miate.Mean("lab"), spread]
    options = {"treated": "new", "na_values": {"lab": -99}, "estimand": "ATT", "level": 0.9}
    options["imputation"] = "causal"
    return miate.estimate(data, **MIXED_ROLES, **options, estimators=estimators, m=3, **QUIET)


@pytest.fixture(scope="module")
def path(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result.nc"
    result.save(path)
    return path


@pytest.fixture(scope="module")
def loaded(path):
    return miate.load(path)


def test_a_loaded_result_is_the_saved_one(result, loaded):
    assert_same_numbers(loaded, result)
    assert (repr(loaded), repr(loaded.fit)) == (repr(result), repr(result.fit))
    assert type(loaded.fit.idata) is type(result.fit.idata)
    for name, group in groups_of(result.fit.idata).items():
        xr.testing.assert_identical(groups_of(loaded.fit.idata)[name], group)
    assert_same_tables(loaded.fit, result.fit)


def test_it_takes_new_estimators_without_sampling(result, loaded, monkeypatch):
    monkeypatch.delattr("miate.imputation.fitted.sample")
    assert_same_numbers(analysed(loaded.fit, "ipw"), analysed(result.fit, "ipw"))


def test_it_plots_and_diagnoses(result, loaded):
    assert loaded.plot(Figure().subplots()).has_data()
    pd.testing.assert_frame_equal(loaded.diagnose().summary(), result.diagnose().summary())


def test_other_programs_open_the_draws(result, path):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        found = tree["posterior"].to_dataset()
        xr.testing.assert_equal(found, groups_of(result.fit.idata)["posterior"])


@pytest.mark.parametrize("name", sorted(path.stem for path in FIXTURES.glob("*.nc")))
def test_files_of_earlier_releases_open_whole(name):
    """These files are never written again: a new format adds its own beside them."""
    loaded = miate.load(FIXTURES / f"{name}.nc")
    expected = pd.read_csv(FIXTURES / f"{name}.csv", dtype=str)
    expected = expected.astype(dict.fromkeys(expected.columns[2:], float))
    found = loaded.summary().assign(quantile_low=loaded.confint("quantile")["ci_low"])
    # Special functions may differ in the last bit between builds of SciPy.
    pd.testing.assert_frame_equal(found, expected, rtol=1e-13, atol=0)
    assert "Censored(low=-1, high=None" in repr(loaded.fit.model)
    (completed,) = loaded.fit.completed(1)
    assert completed.notna().all(axis=None)
    assert list(map(str, completed.dtypes[["smoker", "grade"]])) == ["boolean", "category"]
    assert completed.index.names == ["site", "person"]
    assert len(unwrap(loaded).plan.terms) == len(unwrap(loaded).terms)


def own_family():
    class Logistic(miate.Family):
        def __init__(self, stretch):
            self.width = 2 * stretch

        parameters = property(lambda self: {"b": "scale"})

        def logp(self, y, eta, b):
            z = (y - eta) / (b * self.width)
            return -pt.log(b * self.width) - pt.softplus(z) - pt.softplus(-z)

        def draw(self, rng, eta, b):
            return rng.logistic(eta, b * self.width)

    return Logistic


def test_own_families_and_priors(tmp_path, monkeypatch):
    kind, path = own_family(), tmp_path / "own.nc"
    data = miate.datasets.simulate("a", n=300, random_seed=1)
    chosen = {"x1": pm.StudentT.dist(4, mu=0.2, sigma=2), "a": 0.25, "b": pm.Gamma.dist(2, 3)}
    model = miate.JointModel(data, [miate.Conditional("x2 ~ x1 + a", kind(0.5), priors=chosen)])
    result = analysed(model.fit(**QUIET), miate.Mean("x2"))
    result.save(path)
    assert_same_numbers(analysed(miate.load(path).fit, miate.Mean("x2")), result)

    monkeypatch.setattr(saved_families, "_descendants", lambda _: ())  # as in a new process
    bare = miate.load(path)
    assert (repr(bare), repr(bare.fit)) == (repr(result), repr(result.fit))
    with pytest.raises(miate.MiateError, match=r"families=\[Logistic\]"):
        bare.fit.completed()
    bare.save(path)
    assert_same_tables(miate.load(path, families=[kind]).fit, result.fit)


def test_a_setting_that_is_code_needs_an_instance():
    family = own_family()(1)
    family.link = np.exp
    with pytest.warns(miate.MiateWarning, match=r"\(link\).*families=\[Logistic\(\.\.\.\)\]"):
        spec = saved_families.describe_family(family)
    assert isinstance(
        saved_families.build_family(spec, [type(family)]), saved_families.AbsentFamily
    )
    assert saved_families.build_family(spec, [family]) is family


@pytest.mark.parametrize("name", saved_priors.DISTRIBUTIONS)
def test_a_prior_keeps_its_parameters(name):
    arguments = [a.removeprefix("1/") for a in saved_priors.DISTRIBUTIONS[name].split() if a != "-"]
    given = dict(
        zip(arguments, (1.3, 2.7, 0.6, np.inf if "upper" in arguments else 4.1), strict=False)
    )
    spec = saved_priors.describe_prior(getattr(pm, name).dist(**given))
    assert spec["distribution"] == name
    assert saved_priors.unpack_named(spec["parameters"]) == pytest.approx(given, rel=1e-14)


def test_a_prior_that_cannot_be_kept_is_reported(result, tmp_path):
    fit, first = result.fit, result.fit.model.conditionals[0]
    model = copy.copy(unwrap(fit.model))
    odd = replace(first, priors={"age": pm.Normal.dist(pm.Normal.dist(), 1)})
    model.conditionals = (odd, *model.conditionals[1:])
    with pytest.warns(miate.MiateWarning, match="the prior for 'age'"):
        wrap(Result, replace(unwrap(result), fit=FittedModel(model, fit.idata, 1))).save(
            tmp_path / "odd.nc"
        )
    loaded = miate.load(tmp_path / "odd.nc")
    assert_same_numbers(loaded, result)
    with pytest.raises(miate.MiateError, match="the prior for 'age'"):
        loaded.fit.completed()


def test_damage_anywhere_is_refused(path, tmp_path):
    whole, broken = path.read_bytes(), tmp_path / "broken.nc"
    for at in [*range(0, len(whole), len(whole) // 15), len(whole) - 70, len(whole) - 1]:
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            broken.write_bytes(content)
            with pytest.raises(miate.MiateError, match=r"broken\.nc is damaged"):
                miate.load(broken)


def test_a_per_cent_sign_in_a_damaged_file_s_name_is_only_text(path, tmp_path):
    (broken := tmp_path / "95% level.nc").write_bytes(path.read_bytes()[:-1])
    with pytest.raises(miate.MiateError, match=r"95% level\.nc is damaged"):
        miate.load(broken)


def test_foreign_and_newer_files_are_refused(result, path, tmp_path, monkeypatch):
    (tmp_path / "text.nc").write_text("y,a\n1,2\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(shutil.copy(path, tmp_path / "edited.nc"), "r+") as file:
        file["miate/result/estimate"][0] = 7
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", archive.FORMAT + 1)
        result.save(tmp_path / "newer.nc")
    for name, message in {
        "text": "not a saved miate result",
        "other": "not a saved miate result",
        "edited": "damaged",
        "newer": "Upgrade miate",
        "newr": r"There is no file.*'newer\.nc'",
    }.items():
        with pytest.raises(miate.MiateError, match=message):
            miate.load(tmp_path / f"{name}.nc")


def test_an_interrupted_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (old := tmp_path / "old.nc").write_text("before")
    monkeypatch.setattr(archive.Archive, "put_manifest", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(old)
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "before")
