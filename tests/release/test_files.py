"""Results and study folders that a release wrote go on opening, and are never rewritten."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import miate

HERE = Path(__file__).parent
FIXTURES = HERE / "fixtures"


def test_no_pinned_file_has_changed():
    lines = (HERE / "SHA256SUMS").read_text("utf-8").splitlines()
    folders = "release/surfaces", "release/fixtures", "release/examples"
    folders += "storage/fixtures", "studies/format1"
    found = {
        path.relative_to(HERE.parent).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for folder in folders
        for path in (HERE.parent / folder).rglob("*")
        if path.suffix in (".json", ".nc", ".csv", ".txt")
    }
    assert found == {name: digest for digest, name in map(str.split, lines)}


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/*.nc")), ids=lambda path: path.stem)
def test_a_saved_result_gives_its_numbers_and_new_ones(path):
    loaded = miate.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"), dtype=str)
    expected = expected.astype(dict.fromkeys(expected.columns[2:], float))
    # Special functions may differ in the last bit between builds of SciPy.
    pd.testing.assert_frame_equal(loaded.summary(means=True), expected, rtol=1e-13, atol=0)
    assert loaded.fit.completed(1)[0].notna().all(axis=None)
    assert set(loaded.diagnose().skipped) <= (
        set() if "MNAR" in str(loaded) else {"identification"}
    )
    again = miate.sensitivity(loaded, "x2", delta=0, progressbar=False).summary()
    gaps = (again["estimate"] - loaded.summary()["estimate"]) / loaded.summary()["mc_se"]
    # Another NumPy may draw other cells: two runs differ by 1.4 Monte Carlo errors, typically.
    assert gaps.abs().max(skipna=False) < 5


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_a_report_names_the_release_that_found_the_result(tmp_path):
    miate.load(FIXTURES / "0.1.0" / "pymc5.nc").report(page := tmp_path / "report.html")
    assert "We used miate 0.1.0, with PyMC 5." in page.read_text("utf-8")


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
@pytest.mark.parametrize(
    "study", sorted(FIXTURES.glob("*/*/")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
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
