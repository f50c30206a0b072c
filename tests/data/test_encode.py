from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from tables import encode

from miate.data.encode import including
from miate.errors import MiateError, MiateWarning

NAN = np.nan


def column(values, dtype=None, **options):
    return encode(pd.DataFrame({"x": pd.Series(values, dtype=dtype)}), ["x"], **options)["x"]


@pytest.mark.parametrize(
    "series",
    [
        *(
            pd.Series([3, None, 1, 2], dtype=dtype)
            for dtype in (float, "float32", "Float64", "Int8", "UInt64", "int64[pyarrow]", object)
        ),
        *(
            pd.Series(["3", "NA", " 1", "2.0"], dtype=d)
            for d in (object, "string", pd.ArrowDtype(pa.string()))
        ),
        pd.Series([3, NAN, 1, 2], dtype="Sparse[float]"),
        pd.Series(
            [Decimal(3), None, Decimal(1), Decimal(2)], dtype=pd.ArrowDtype(pa.decimal128(5, 2))
        ),
        pd.Series([3, -99, 1, 2]),
    ],
    ids=lambda series: str(series.dtype),
)
def test_numbers_in_any_dtype(series):
    table = encode(series.to_frame("x"), ["x"], na_values=-99)
    assert table["x"].kind == "numeric"
    assert_array_equal(table["x"].values, [3, NAN, 1, 2])
    completed = table.decode({"x": np.array([9, 7.0, 9, 9])})["x"]
    assert completed.dtype == series.dtype
    assert [float(cell) for cell in completed] == [3, 7, 1, 2]


@pytest.mark.parametrize(
    ("values", "dtype", "kind", "levels", "codes"),
    [
        (["b", "None", None, "A"], None, "nominal", ("A", "b", "None"), [1, 2, NAN, 0]),
        (["Yes", "no", ".", "no"], "string", "nominal", ("no", "Yes"), [1, 0, NAN, 0]),
        ([True, None, False], "boolean", "nominal", (False, True), [1, NAN, 0]),
        ([True, None, False], "bool[pyarrow]", "nominal", (False, True), [1, NAN, 0]),
        ([True, None, False], object, "nominal", (False, True), [1, NAN, 0]),
        ([10, 2, None], "category", "nominal", (2, 10), [1, 0, NAN]),
        (["Yes", "No"], pd.CategoricalDtype(["Yes", "No"]), "nominal", ("No", "Yes"), [1, 0]),
        (
            ["hi", "lo", "N/A"],
            pd.CategoricalDtype(["lo", "mid", "hi", "N/A"], ordered=True),
            "ordinal",
            ("lo", "hi"),
            [1, 0, NAN],
        ),
        (
            ["z", "a", None],
            pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
            "nominal",
            ("z", "a"),
            [0, 1, NAN],
        ),
    ],
)
def test_levels_in_any_dtype(values, dtype, kind, levels, codes):
    frame = pd.DataFrame({"x": pd.Series(values, dtype=dtype)})
    table = encode(frame, ["x"])
    assert (table["x"].kind, table["x"].levels) == (kind, levels)
    assert_array_equal(table["x"].values, codes)
    completed = table.decode({"x": np.ones(len(frame))})["x"]
    assert completed.dtype == frame["x"].dtype
    assert completed.tolist() == [levels[int(code)] for code in np.nan_to_num(codes, nan=1)]


def test_numbers_declared_categorical():
    x = column([10.0, 2.0, NAN], categorical=["x"])
    assert (x.kind, x.levels, x.show(1)) == ("nominal", (2, 10), "10")


def test_single_precision_marks():
    assert column([1.5, 99.9, 2], "float32", na_values=99.9).missing.tolist() == [0, 1, 0]


def test_spellings_merge_and_observed_cells_stay():
    frame = pd.DataFrame({"x": ["male ", "Male", "Male", "Female", None]})
    with pytest.warns(MiateWarning, match="letter case or spaces.*'male ', 'Male'"):
        table = encode(frame, ["x"])
    assert table.decode({"x": np.ones(5)})["x"].tolist() == [*frame["x"][:4], "Male"]
    assert table.to_frame({"x": np.ones(5)})["x"].tolist() == ["Male"] * 3 + ["Female", "Male"]


@pytest.mark.parametrize(
    ("values", "treated", "levels"),
    [
        ([1, 0, None], None, ()),
        (["1", "0", ""], "1", ()),
        ([1, 0, None], True, ()),
        ([0, 1, None], "0", (1, 0)),
        ([2, 1, None], "2.0", (1, 2)),
        ([True, False, None], None, (False, True)),
        ([True, False, None], "1", (False, True)),
        (["YES", "No", "NA"], None, ("No", "YES")),
        (["A", "B", None], "a", ("B", "A")),
        (pd.Categorical([1, 0, None], [1, 0]), None, (0, 1)),
    ],
)
def test_the_treated_level_becomes_one(values, treated, levels):
    x = column(values, treatment="x", treated=treated)
    assert (x.kind, x.levels) == ("nominal" if levels else "numeric", levels)
    assert_array_equal(x.values, [1, 0, NAN])


def test_a_recoded_treatment_decodes_to_its_own_values():
    table = encode(pd.DataFrame({"a": [2, 1, NAN, NAN]}), ["a"], treatment="a", treated=1)
    for frame in (table.decode, table.to_frame):
        assert frame({"a": np.array([0, 1, 1, 0])})["a"].tolist() == [2, 1, 1, 2]


def test_any_labels_and_index_and_unused_columns():
    labels = [3, "âge (y)", "__import__('os')", "junk", "junk"]
    rows = [[1.0, 2, "u", [1], np.inf], [NAN, 3, "v", {}, 0], [2.0, 5, None, None, 0]]
    frame = pd.DataFrame(rows, columns=labels, index=["r", "r", "q"])
    before = frame.copy()
    table = encode(frame, [labels[2], "3", labels[1]])
    assert list(table.columns) == [labels[2], "3", labels[1]]
    assert table["3"].label == encode(frame, [3])["3"].label == 3
    completed = table.decode({"3": np.full(3, 8.5), labels[2]: np.zeros(3)})
    assert_frame_equal(frame, before)
    before.iloc[1, 0], before.iloc[2, 2] = 8.5, "u"
    assert_frame_equal(completed, before)


def test_a_name_in_other_letter_case_is_found_once():
    frame = pd.DataFrame({"AGE ": [30, NAN, 50]})
    with pytest.warns(MiateWarning, match="Using 'AGE '"):
        table = encode(frame, ["age"])
    assert table.decode({"age": np.full(3, 40)})["AGE "].tolist() == [30, 40, 50]
    with pytest.raises(MiateError, match="the same column"):
        including(table, ["AGE "])


def test_the_table_is_cut_off_from_its_input_and_outputs():
    numbers = np.array([[1.0, 5], [NAN, 6], [3, 7]])
    table = encode(pd.DataFrame(numbers, columns=["x", "z"], copy=False), ["x"])
    numbers[:] = 0
    completed = table.decode({"x": np.full(3, 2)})
    completed.iloc[0] = -1
    assert_array_equal(table.frame, [[1, 5], [NAN, 6], [3, 7]])


def test_integer_columns_get_the_nearest_integer_and_to_frame_the_draw():
    table = encode(pd.DataFrame({"x": pd.array([1, 2, None, None, None], "UInt8")}), ["x"])
    values = {"x": np.array([1, 2, 3.6, -2, 300])}
    assert table.decode(values)["x"].tolist() == [1, 2, 4, 0, 255]
    assert_series_equal(table.to_frame(values)["x"], pd.Series(values["x"], name="x"))


@pytest.mark.parametrize(
    ("values", "message"), [([0, 1], "shape"), ([0, 1, NAN], "finite"), ([0, 1, -1], "codes")]
)
def test_decode_refuses_values_that_do_not_fit(values, message):
    table = encode(pd.DataFrame({"x": ["u", "v", None]}), ["x"])
    with pytest.raises(MiateError, match=message):
        table.decode({"x": np.array(values)})


def test_including_uses_the_same_options():
    frame = pd.DataFrame({"x": [1, 2, 3], "z": [5, -1, 7]})
    table = encode(frame, ["x"], categorical=["z"], na_values=[-1])
    wider = including(table, ["z", "x"])
    assert (list(table.columns), list(wider.columns)) == (["x"], ["x", "z"])
    assert wider["z"].levels == (5, 7)


def test_polars():
    frame = pl.DataFrame(
        {
            "x": [1, None, 3],
            "ok": [True, False, None],
            "grade": pl.Series(["hi", None, "lo"], dtype=pl.Enum(["lo", "hi"])),
        }
    )
    for data in (frame, frame.lazy()):
        table = encode(data, frame.columns)
        values = [c.values for c in table.columns.values()]
        assert_array_equal(values, [[1, NAN, 3], [1, 0, NAN], [1, NAN, 0]])
