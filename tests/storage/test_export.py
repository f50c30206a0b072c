import io
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from tables import QUIET, mixed

import miate
from miate.storage.stata import stata_name, write_stata
from miate.support.wrapper import unwrap

N, M = 200, 2
NOTES = ["=1+1", "@home", "-3.5", "+ a", "'=x", 'a "b",\nc', "é", None]


@pytest.fixture(scope="module")
def result():
    data = (
        mixed(N)
        .fillna({"lab": -99, "grade": "mid"})
        .set_index(pd.Index(np.arange(N) + 2**60, name="person"))
    )
    data["region"] = data["region"].replace("west", "=west")
    data = data.assign(note=NOTES * (N // 8), seen=pd.Timestamp("2020-02-03"))
    data = data.rename(columns={"age": "âge (years)"})
    confounders = ["âge (years)", "smoker", "region", "lab"]
    roles = {"outcome": "y", "treatment": "a", "confounders": confounders}
    return miate.estimate(data, **roles, estimators="regression", na_values=-99, m=M, **QUIET)


@pytest.fixture(scope="module")
def expected(result):
    original = unwrap(result.fit.model).table.frame
    original = original.assign(lab=original["lab"].mask(original["lab"] == -99))
    return pd.concat([original, *result.fit.completed(M)]).reset_index()


def cells(series):
    return [None if pd.isna(cell) else cell for cell in series]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_the_long_form_holds_the_original_and_the_completed_tables(
    result, expected, tmp_path, suffix
):
    result.export(path := tmp_path / f"long{suffix}", verbatim=True)
    long = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".xlsx": pd.read_excel}[suffix](path)
    assert list(long) == [".imp", ".id", *expected]
    assert list(long[".imp"]) == list(np.repeat(range(M + 1), N))
    assert list(long[".id"]) == list(range(1, N + 1)) * (M + 1)
    np.testing.assert_allclose(long["lab"], expected["lab"], rtol=1e-12)
    for name in ("region", "grade", "note", "a"):
        assert cells(long[name]) == cells(expected[name])
    assert list(map(int, long["person"].astype(object))) == list(expected["person"])


def test_text_is_no_formula_in_a_spreadsheet(result, tmp_path):
    with pytest.warns(miate.MiateWarning, match="'region', 'note'.*apostrophe"):
        result.export(tmp_path / "long.csv", 1)
    long = pd.read_csv(tmp_path / "long.csv")
    assert cells(long["note"][:8]) == ["'=1+1", "'@home", "-3.5", "'+ a", "''=x", *NOTES[5:]]
    assert set(long["region"][N:]) == {"north", "south", "'=west"}
    result.export(tmp_path / "long.xlsx", 1)
    sheet = openpyxl.load_workbook(tmp_path / "long.xlsx").active
    assert {cell.data_type for row in sheet for cell in row if cell.value == "=1+1"} == {"s"}


def test_stata_gets_valid_names_and_value_labels(result, expected, tmp_path):
    with pytest.warns(miate.MiateWarning, match=r"'âge \(years\)' is age_years"):
        result.export(tmp_path / "long.dta")
    long, meta = pyreadstat.read_dta(tmp_path / "long.dta")
    assert list(long)[:4] == ["mi_m", "mi_id", "person", "age_years"]
    assert meta.column_names_to_labels["age_years"] == "âge (years)"
    assert not long.duplicated(["mi_m", "mi_id"]).any()
    assert meta.variable_value_labels["smoker"] == {0: "False", 1: "True"}
    assert meta.variable_value_labels["grade"] == {1: "low", 2: "mid", 3: "high", 4: "top"}
    assert cells(long["region"].map(meta.variable_value_labels["region"])) == cells(
        expected["region"]
    )
    np.testing.assert_array_equal(long["lab"], expected["lab"])
    assert list(map(int, long["person"])) == list(expected["person"])
    assert (long["seen"] == "2020-02-03").all()


def test_stata_names():
    names = {"2nd": "v_2nd", "if": "v_if", "_mi_m": "v_mi_m", "%": "v", "x²": "x2", "年齢": "年齢"}
    assert {name: stata_name(name) for name in names} == names


def test_odd_unused_columns_go_into_every_format(tmp_path):
    data = miate.datasets.simulate("a", n=40, random_seed=1)[["y"]]
    odd = {
        ".id": [1, "a", None, (1, 2)],
        "none": [None] * 4,
        "zoned": pd.date_range("2020", periods=4, tz="Asia/Tokyo"),
        "gaps": pd.to_datetime(["2020-01-01", None] * 2),
        "bins": pd.cut([1, 2, 3, np.nan], 2),
        "flag": pd.array([True, None] * 2),
        "huge": np.array([2**64 - 1] * 4, np.uint64),
        "sparse": pd.arrays.SparseArray([0, 0, 0, 1]),
    }
    extra = pd.concat([pd.DataFrame(odd)] * 10, ignore_index=True)
    data = pd.concat([data, extra, extra[["flag"]]], axis=1)
    fit = miate.JointModel(data, [miate.Conditional("y ~ 1")]).fit(**QUIET)
    result = miate.pool(miate.analyze(fit, miate.Mean("y"), m=1, progressbar=False))
    readers = {"csv": pd.read_csv, "dta": pd.read_stata, "parquet": pd.read_parquet}
    for suffix, read in (readers | {"xlsx": pd.read_excel}).items():
        with pytest.warns(miate.MiateWarning, match="'.id' is .*'flag' is flag_2"):
            result.export(tmp_path / f"odd.{suffix}")
        long = read(tmp_path / f"odd.{suffix}")
        assert long.shape == (80, 12)
        assert long["flag_2"].isna().sum() == 40


@pytest.mark.parametrize(
    ("name", "m", "message"),
    [
        ("long.txt", 1, r"\.csv, \.dta"),
        ("long.xlsx", 6000, "do not fit"),
        ("long.dta", 1001, "at most 1,000"),
        ("long.csv", 0, "m=0"),
        ("absent/long.parquet", 1, "Cannot write"),
    ],
)
def test_what_cannot_be_written_is_refused(result, tmp_path, name, m, message):
    with pytest.raises(miate.MiateError, match=message):
        result.export(tmp_path / name, m)
    assert not list(tmp_path.iterdir())


R_SCRIPT = """
imputed <- suppressWarnings(mice::as.mids(read.csv("long.csv", stringsAsFactors = TRUE)))
write.csv(mice::complete(imputed, "long", include = TRUE)[c("lab", "region", "smoker")])
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_mice_reads_the_export(result, expected, tmp_path):
    result.export(tmp_path / "long.csv", verbatim=True)
    run = subprocess.run(["Rscript", "-e", R_SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    if "there is no package called" in run.stderr:
        pytest.skip("R's package mice is not installed")
    assert run.returncode == 0, run.stderr
    found = pd.read_csv(io.StringIO(run.stdout))
    np.testing.assert_allclose(found["lab"], expected["lab"], rtol=1e-12)
    for name in ("region", "smoker"):
        assert cells(found[name]) == cells(expected[name])


def test_long_labels_are_cut_to_what_a_stata_file_holds(tmp_path):
    levels = ["short", "é" * 20_000, "é" * 20_000 + "!"]
    with pytest.warns(miate.MiateWarning, match="labels of column 'x' are too long"):
        write_stata(path := tmp_path / "x.dta", pd.DataFrame({"x": pd.Categorical(levels)}), ["x"])
    first, *cut = pd.read_stata(path)["x"]
    assert first == "short"
    assert [text.lstrip("é") for text in cut] == ["... (2)", "... (3)"]


def test_too_many_labels_for_a_stata_file_become_text(tmp_path):
    levels = [f"postal district {k}" for k in range(3000)]
    with pytest.warns(miate.MiateWarning, match="'x' has too many levels"):
        write_stata(path := tmp_path / "x.dta", pd.DataFrame({"x": pd.Categorical(levels)}), ["x"])
    assert pd.read_stata(path)["x"].tolist() == levels


def test_a_level_named_na_survives_saving_and_export(tmp_path):
    data = mixed(N).dropna(subset="lab").replace({"region": {"north": "NA"}})
    roles = {"outcome": "y", "treatment": "a", "confounders": ["region"], "estimators": "ipw"}
    miate.estimate(data, **roles, keep_default_na=False, m=1, **QUIET).save(tmp_path / "r.nc")
    loaded = miate.load(tmp_path / "r.nc")
    assert not unwrap(loaded.fit.model).table.encoding.keep_default_na
    with pytest.warns(miate.MiateWarning, match="left blank"):
        loaded.export(path := tmp_path / "long.csv")
    original = miate.read(path, keep_default_na=False).iloc[: len(data)]
    assert cells(original["region"]) == cells(data["region"])
