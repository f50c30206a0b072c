import warnings

import numpy as np
import pandas as pd
import pytest
from tables import encode

from miate import datasets
from miate.data import encode as encode_module
from miate.data.encode import as_frame, try_encode
from miate.errors import MiateError, MiateWarning
from miate.support.limits import MAX_LEVELS

AGES = [20 + i * 7 % 45 for i in range(100)]
DAYS = pd.date_range("2020-01-01", periods=40)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*AGES, "<0.5", "refused"], r"text in 2 of its rows: '<0.5', 'refused'.*na_values"),
        ([*AGES, *["refused"] * 200], "text in 200 of its rows"),
        ([*AGES, "None"], "text in 1 of its rows: 'None'"),
        (["1,5", "2,5", "3"], "separators or units.*decimal="),
        ([*AGES, np.inf], "infinite .* row 101"),
        (["1", "-Inf"], "infinite"),
        ([None] * 5, "is empty"),
        (["NA", " "], "is empty"),
        ([1.5, 2.5] + [None] * 98, "nearly empty: 2 of its 100"),
        ([0, 1] * 20 + [0.7], "0 or 1 in all but 1 of its rows, which hold 0.7"),
        (range(1, 101), "identifier"),
        ([f"P{i}" for i in range(100)], "identifier"),
        (DAYS, "dates"),
        (DAYS.date, "dates"),
        (DAYS - DAYS[0], "dates or times"),
        *(
            (DAYS.strftime(f), "dates")
            for f in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%Y%m%d")
        ),
        ([f"L{i}" for i in range(MAX_LEVELS + 1)] * 2, f"limit is {MAX_LEVELS}"),
        ([[1], [2]], "neither real numbers nor text"),
        ([1j, 2j], "neither real numbers nor text"),
    ],
)
def test_refusals_name_the_column(values, message):
    with pytest.raises(MiateError, match=f"Column 'x' .*{message}"):
        encode(pd.DataFrame({"x": values}), ["x"])


@pytest.mark.parametrize(
    ("values", "mark"),
    [
        ([*AGES, -99], -99),
        ([*AGES, 9999], 9999),
        ([0, 1, 0, 9], 9),
        (["u", "v", "?"], "?"),
        (["u", "v", "Missing"], "Missing"),
    ],
)
def test_likely_codes_warn_until_they_are_declared(values, mark):
    frame = pd.DataFrame({"x": values})
    with pytest.warns(MiateWarning, match="'x' .*na_values"):
        assert not encode(frame, ["x"]).incomplete
    assert encode(frame, ["x"], na_values={"x": [mark]})["x"].missing.sum() == 1


@pytest.mark.parametrize(
    "values",
    [
        [*AGES, 77, 99],
        [97, 98, 99, 100, 101],
        range(-9, 10),
        [0, 1] * 50 + [2],
        [0, 1] * 20 + [0.2, 0.5, 0.7, 0.9],
        ["+", "-"],
        ["0", "1-5", "6-10", "11+"],
        [i * i for i in range(100)],
    ],
)
def test_ordinary_columns_pass(values):
    assert not encode(pd.DataFrame({"paid": values}), ["paid"]).incomplete


@pytest.mark.parametrize(
    ("values", "treated", "message"),
    [
        ([1, 1, None], None, "only one level"),
        (["A", "B", "C", "A"], "A", "3 levels.*'A' in 2, 'B' in 1"),
        ([0, 1, 0.7], None, "3 levels.*0.7 in 1"),
        (["A", "B"], None, "treated='B'"),
        ([1, 2], None, "treated=2"),
        (["drug", "placebo"], "durg", "Did you mean 'drug'"),
    ],
)
def test_treatment_refusals(values, treated, message):
    with pytest.raises(MiateError, match=message):
        encode(pd.DataFrame({"a": values}), ["a"], treatment="a", treated=treated)


def test_all_problems_come_at_once():
    frame = pd.DataFrame({"income": [1, 2], "x": [1, np.inf], "a": ["A", "B"], "k": [1, 2]})
    arguments = (frame.set_index("k"), ["incme", "income", "x", "a", "k"])
    table, problems = try_encode(*arguments, treatment="a", na_values={"q": 1})
    assert list(table.columns) == ["income"]
    expected = ["Did you mean 'income'", "infinite", "treated=", "reset_index", "names 'q'"]
    assert all(text in problem for text, problem in zip(expected, problems, strict=True))
    with pytest.raises(MiateError, match="4 problems"):
        encode(*arguments, treatment="a")


def test_a_row_with_everything_missing_is_kept_and_reported():
    frame = pd.DataFrame({"a": [0, None, 1], "y": [1, None, 2]})
    with pytest.warns(MiateWarning, match="data row 2"):
        assert len(encode(frame, ["a", "y"], treatment="a")) == 3


def test_tables_refused_as_a_whole(monkeypatch):
    with pytest.raises(MiateError, match="not a list"):
        encode([1, 2], ["x"])
    with pytest.raises(MiateError, match="no rows"):
        encode(pd.DataFrame({"x": []}), ["x"])
    monkeypatch.setattr(encode_module, "MAX_ROWS", 2)
    with pytest.raises(MiateError, match="3 rows, and the limit is 2"):
        encode(pd.DataFrame({"x": [1, 2, 3]}), ["x"])


@pytest.mark.parametrize(
    ("source", "identifiers"),
    [
        ("rhc.csv", {"X", "ptid"}),
        ("lalonde_mis.csv", set()),
        ("nhanes_2015_2016.csv", {"seqn"}),
        ("nhefs", {"seqn", "id"}),
    ],
)
def test_real_data_raise_no_false_alarm(reference_data, source, identifiers):
    frame = datasets.nhefs() if source == "nhefs" else as_frame(reference_data / source)
    with warnings.catch_warnings():
        # These two do have levels with one or two rows.
        warnings.filterwarnings("ignore", "Column '(cat2|birthplace)' has only one or two rows")
        # Nobody weighs 0 kg: that is this table's code for missing.
        warnings.filterwarnings("ignore", "Column 'wtkilo1' holds 0")
        table, problems = try_encode(frame, frame.columns)
    assert set(frame) - set(table.columns) == identifiers
    assert all("identifier" in problem for problem in problems)
