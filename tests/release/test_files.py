"""Results and study folders that a release wrote go on opening, and are never rewritten."""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from release.make_fixtures import PYMC
from release.pin import present_sums, recorded_sums

import miate

FIXTURES = Path(__file__).parent / "fixtures"

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")

NOT_CHECKED = {
    **dict.fromkeys(("cox", "derived", "mediation"), ("overlap", "balance")),
    "trial": ("overlap", "balance", "predictive"),
    "dose": ("balance", "weights"),
    "over_time": ("balance",),
}
IN_THE_TABLES = {
    **{"cox": "Hazard ratio", "derived": "Waist to hip", "trial": "J2R", "own": "x2"},
    **{"dose": "3 vs 1", "over_time": "always", "mediation": "ndirect"},
    **{"learner": "AIPW", "flexible": "AIPW", "survival": "risk"},
}


def by_another_rule(result):
    visits = miate.Visits(["y1", "y2"], dropout="CR")
    return "CR" in str(miate.pool(miate.analyze(result.fit, outcome=visits, progressbar=False)))


OWN_METHODS = {
    "cox": lambda result: len(result.term_tests()) == 3 and "x2" in str(result.predict("x2")),
    "derived": lambda result: len(result.fit.completed(1)[0]) == 240,
    "trial": by_another_rule,
    "dose": lambda result: result.curves().plot().lines,
    "survival": lambda result: result.curves().plot().lines,
    "mediation": lambda result: (
        result.contrast(lambda t: t["direct"] + t["indirect"]).summary().estimate[0]
        == pytest.approx(result.summary().set_index("term").estimate["total"])
    ),
}


def kind_of(path):
    return path.stem.rpartition("_")[0]


def named(path):
    return f"{path.parent.name}-{path.stem}"


def test_no_pinned_file_has_changed():
    assert present_sums() == recorded_sums()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.nc")), ids=named)
def test_a_saved_result_gives_its_numbers_and_new_ones(path):
    loaded, kind = miate.load(path), kind_of(path)
    expected = pd.read_csv(path.with_suffix(".csv"), dtype=str)
    expected = expected.astype(dict.fromkeys(expected.columns[2:], float))
    # Special functions may differ in the last bit between builds of SciPy.
    pd.testing.assert_frame_equal(loaded.summary(means=True), expected, rtol=1e-13, atol=0)
    assert f"imputed {loaded.m} times" in " ".join(str(loaded).split())
    assert "<table" in loaded._repr_html_()
    if kind == "own":
        with pytest.raises(miate.MiateError, match="is not in a saved file"):
            loaded.fit.completed(1)
        model = runpy.run_path(path.with_name("studies.txt"))["own_model"]()
        fit = miate.Fit(model, loaded.fit.idata, random_seed=loaded.fit.random_seed)
        again = miate.pool(miate.analyze(fit, miate.Mean("x2"), m=loaded.m, progressbar=False))
    else:
        column = "y2" if kind == "trial" else "x2"
        assert loaded.fit.completed(1)[0][[column, "x2"]].notna().all(axis=None)
        assert set(loaded.diagnose().skipped) <= (
            set() if "MNAR" in str(loaded) else {"identification", *NOT_CHECKED.get(kind, ())}
        )
        again = miate.sensitivity(loaded, column, delta=0, progressbar=False)
    first = loaded.summary()
    gaps = (again.summary()["estimate"] - first["estimate"]).abs()
    # Another NumPy may draw other cells: two runs differ by 1.4 Monte Carlo errors, typically.
    assert (gaps < 5 * first["mc_se"]).all()


# Files of the other PyMC only, since pages are slow to draw and CI runs under both.
@pytest.mark.parametrize(
    "path", sorted({*FIXTURES.glob("0.3.0/*.nc")} - {*FIXTURES.glob(f"*/*_{PYMC}.nc")}), ids=named
)
def test_a_saved_result_does_all_that_the_original_did(path, tmp_path):
    loaded, kind = miate.load(path), kind_of(path)
    loaded.report(page := tmp_path / "report.html")
    assert "We used miate 0.3.0" in page.read_text("utf-8")
    loaded.write_tables(tables := tmp_path / "tables.md")
    assert IN_THE_TABLES[kind] in tables.read_text("utf-8")
    loaded.save(tmp_path / "again.nc")
    assert str(miate.load(tmp_path / "again.nc")) == str(loaded)
    if kind != "own":
        loaded.export(tmp_path / "long.csv", m=1)
        long = pd.read_csv(tmp_path / "long.csv")
        assert long.groupby(".imp")["ratio" if kind == "derived" else "x2"].count().diff()[1] > 0
    assert kind not in OWN_METHODS or OWN_METHODS[kind](loaded)


def test_a_report_names_the_release_that_found_the_result(tmp_path):
    miate.load(FIXTURES / "0.1.0" / "pymc5.nc").report(page := tmp_path / "report.html")
    assert "We used miate 0.1.0, with PyMC 5." in page.read_text("utf-8")


@pytest.mark.parametrize("study", sorted(FIXTURES.glob("*/*/")), ids=named)
def test_a_study_folder_resumes(study, tmp_path):
    source, name = study.parent, study.name
    settings = runpy.run_path(source / "studies.txt")["STUDIES"][name]
    folder = shutil.copytree(source / name, tmp_path / name)
    # A mark that no computation gives shows that the repeat was read, and not run again.
    kept = json.loads((first := folder / "repeat-000000.json").read_bytes())
    kept["records"][0]["estimate"] = 123.0
    first.write_text(json.dumps(kept))
    records = miate.study(**settings, repeats=3, folder=folder).records
    assert records["estimate"].iloc[0] == 123.0
    assert records["repeat"].unique().tolist() == [0, 1, 2]
