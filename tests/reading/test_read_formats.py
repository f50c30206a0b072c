import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from tables import encode

from miate.data.encode import including
from miate.errors import MiateError, MiateWarning
from miate.reading.files import read

CLEAN = pd.DataFrame(
    {"y": [2.5, np.nan, 0.0, 1.125], "a": [1, 0, 1, 0], "sport": ["None", "Some", np.nan, "None"]}
)
WRITERS = {
    "xlsx": lambda path: CLEAN.to_excel(path, index=False),
    "parquet": CLEAN.to_parquet,
    "dta": lambda path: CLEAN.to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(CLEAN, path),
    "xpt": lambda path: pyreadstat.write_xport(CLEAN, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_clean_table(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](path)
    assert_frame_equal(read(path), CLEAN, check_dtype=False, check_exact=True)
    marked = read(path, na_values={"y": 2.5, "sport": "none"})
    assert marked.isna().sum().tolist() == [2, 0, 3]
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(MiateError, match="cannot be read as"):
        read(path)


@pytest.mark.parametrize(
    ("suffix", "package", "extra"),
    [
        ("xlsx", "openpyxl", "excel"),
        ("parquet", "pyarrow", "parquet"),
        ("sav", "pyreadstat", "readstat"),
    ],
)
def test_an_absent_reader_names_its_extra(tmp_path, monkeypatch, suffix, package, extra):
    WRITERS[suffix](tmp_path / f"data.{suffix}")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MiateError, match=rf"miate\[{extra}\]"):
        read(tmp_path / f"data.{suffix}")


def test_excel_titles_marks_and_numbers_kept_as_text(tmp_path):
    rows = [
        ["Survey", None, None, None],
        [None] * 4,
        [None, "y", "a", "sport"],
        [None, "2,5", 1, "None "],
    ]
    rows += [[None, "#N/A", 0, "Some"], [None, 0, "1", "NA"], [None, 1.125, 0, "None"]]
    pd.DataFrame(rows).to_excel(tmp_path / "data.xlsx", header=False, index=False)
    assert_frame_equal(read(tmp_path / "data.xlsx"), CLEAN)


def test_excel_sheets(tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["A survey"]}).to_excel(book, sheet_name="About", index=False)
        CLEAN.to_excel(book, sheet_name="Wave 1", index=False)
        CLEAN.iloc[:2].to_excel(book, sheet_name="Wave 2", index=False)
    with pytest.warns(MiateWarning, match="Reading 'Wave 1'.*sheet="):
        assert_frame_equal(read(path), CLEAN)
    assert [len(read(path, sheet=sheet)) for sheet in ("Wave 2", 1, "2")] == [2, 4, 2]
    with pytest.raises(MiateError, match="no sheet 'Wave 3'"):
        read(path, sheet="Wave 3")


def test_spss_labels_and_declared_missing_codes(tmp_path):
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"health": [3, 1, 9, 2], "died": [1, 2, 2, 1], "age": [30, -1, 41, 98]}),
        path,
        variable_value_labels={
            "health": {1: "poor", 2: "fair", 3: "good", 9: "refused"},
            "died": {1: "Yes", 2: "No"},
            "age": {-1: "not asked", 98: "unknown"},
        },
        missing_ranges={"health": [9], "age": [{"lo": -9, "hi": -1}]},
        variable_measure={"health": "ordinal"},
    )
    table = encode(path, ["health", "died", "age"], na_values={"age": 98})
    assert (table["health"].kind, table["health"].levels) == ("ordinal", ("poor", "fair", "good"))
    np.testing.assert_array_equal(table["health"].values, [2, 0, np.nan, 1])
    np.testing.assert_array_equal(table["died"].values, [1, 0, 0, 1])
    np.testing.assert_array_equal(table["age"].values, [30, np.nan, 41, np.nan])


def test_stata_labels_and_extended_missing_codes(tmp_path):
    path = tmp_path / "data.dta"
    pyreadstat.write_dta(
        pd.DataFrame({"arm": [2, 1, 2, 1], "x": [1.5, "a", 2.5, 3.0], "kids": [0, 2, 5, 1]}),
        path,
        variable_value_labels={"arm": {1: "placebo", 2: "drug"}, "kids": {5: "refused"}},
        missing_user_values={"x": ["a"]},
    )
    table = encode(path, ["x"], treatment="arm", treated="drug")
    np.testing.assert_array_equal(table["arm"].values, [1, 0, 1, 0])
    np.testing.assert_array_equal(table["x"].values, [1.5, np.nan, 2.5, 3])
    with pytest.warns(MiateWarning, match="'kids' .* 5 is 'refused'"):
        including(table, ["kids"])


def test_a_real_transport_file_keeps_its_zeros(reference_data):
    ratio = read(reference_data / "nhanes" / "DEMO_I.XPT")["INDFMPIR"]
    assert ratio.min() == 0
    assert len(ratio) == 9971


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_that_mean_missing(tmp_path, suffix):
    frame = pd.DataFrame({"smokes": [1, 2, 1, 7, 9], "age": [30, 41, 52, 63, 999]})
    frame["mood"] = [1, 2, 3, 4, 5]
    labels = {
        "smokes": {1: "Yes", 2: "No", 7: "Refused", 9: "Don't know"},
        "age": {999: "Refused"},
        "mood": {1: "poor", 5: "excellent"},
    }
    write = pyreadstat.write_dta if suffix == "dta" else pyreadstat.write_sav
    write(frame, path := tmp_path / f"survey.{suffix}", variable_value_labels=labels)
    with pytest.warns(MiateWarning) as caught:
        encode(read(path), labels)
    smokes, age = (str(warning.message) for warning in caught)
    assert """na_values={'smokes': ['Refused', "Don't know"]}""" in smokes
    assert "999 is 'Refused'" in age
    marked = read(path, na_values=["Refused", "Don't know"])
    assert marked.isna().sum().tolist() == [2, 1, 0]
    assert encode(marked, labels)["smokes"].levels == ("No", "Yes")


@pytest.mark.parametrize("suffix", ["dta", "sav", "xport"])
def test_variable_labels_reach_the_table(tmp_path, suffix):
    frame, path = (
        pd.DataFrame({"sbp": [120.0, 135, 128], "x": [1.0, 2, 4]}),
        tmp_path / f"d.{suffix}",
    )
    getattr(pyreadstat, f"write_{suffix}")(frame, path, column_labels={"sbp": "Pressure, mmHg"})
    assert encode(read(path).query("x > 1"), ["sbp", "x"]).labels == {"sbp": "Pressure, mmHg"}
    assert encode(frame, ["sbp"]).labels == {}


def test_text_that_spss_declares_missing_is_missing(tmp_path):
    frame = pd.DataFrame({"job": ["nurse", "X", "cook"], "note": ["a long answer", "none", "b"]})
    declared = {"job": ["X"], "note": ["none"]}
    pyreadstat.write_sav(frame, path := tmp_path / "d.sav", missing_ranges=declared)
    assert read(path).isna().to_numpy().tolist() == [[False] * 2, [True] * 2, [False] * 2]
