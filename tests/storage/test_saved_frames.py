import datetime as dt
import enum
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from miate import MiateWarning
from miate.storage.archive import reading, writing
from miate.storage.saved_draws import read_idata, write_idata
from miate.storage.saved_frames import read_frame, write_frame
from miate.support.compat import container, groups_of

DAYS = pd.to_datetime(["2021-10-31 00:30", None, "1969-01-01 12:00"])
COLUMNS = {
    **{name: np.array([1, 0, 3], name) for name in ("int8", "uint64", "float16", "bool")},
    "float": [np.nan, -np.inf, 0.1],
    "complex": np.array([1j, np.nan, 2], "complex64"),
    **{name: pd.array([1, None, 0], name) for name in ("UInt8", "Float32", "boolean")},
    "Int64": pd.array([2**63 - 1, None, -1], "Int64"),
    "default text": ["é\0", None, "\U0001f600"],
    "python text": pd.array(["", None, "NA"], "string[python]"),
    "arrow text": pd.array([None, None, None], "string[pyarrow]"),
    "object text": pd.Series(["a", None, "\udc80"], dtype=object),
    "object times": pd.Series([dt.datetime(2020, 1, 1)] * 3, dtype=object),
    "category": pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True),
    "empty category": pd.Categorical([None] * 3),
    "cut": pd.cut([1.0, 5.0, np.nan], [0, 2, 9]),
    "times": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("UTC").tz_convert("Europe/Paris"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("Q"),
    "sparse": pd.arrays.SparseArray([0, 0, 2]),
    **{
        f"arrow {cells.type}": pd.arrays.ArrowExtensionArray(cells)
        for cells in (
            pa.array([1, None, 2]),
            pa.array([Decimal("1.50"), None, Decimal(2)]),
            pa.array(["a", None, "a"]).dictionary_encode(),
            pa.array([[1], None, []]),
        )
    },
}
CELLS = [
    *(None, np.nan, pd.NA, pd.NaT, True, 1, 1.0, "1", 10**30, b"\0", Decimal("1.10"), (1, "a")),
    *([1], {1: {2}}, np.float32(0.1), np.str_("a"), np.datetime64("2020-01"), Fraction(1, 3)),
    *(dt.date(2020, 2, 29), dt.time(1, 2), dt.timedelta(-1, 5), UUID(int=7), pd.Timedelta(1)),
    *(pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Tokyo"), pd.Period("2020-01")),
    *(dt.datetime(2021, 10, 31, 2, 30, tzinfo=ZoneInfo("Europe/Paris"), fold=1), pd.Interval(0, 1)),
]
INDEXES = [
    pd.RangeIndex(9, 0, -3, name="down"),
    pd.Index([7, 7, 2]),
    pd.Index(["a", 1, (2, 3)], name=("x", 1)),
    pd.Index([(1, 2), (3, 4), (1, 2)], tupleize_cols=False),
    pd.MultiIndex.from_arrays([["a", None, "a"], DAYS], names=["site", None]),
    pd.date_range("2020", periods=3, freq="MS", tz="UTC"),
    pd.CategoricalIndex(["x", "y", "x"]),
]


@pytest.fixture
def again(tmp_path):
    def saved_and_read(value, write=write_frame, read=read_frame):
        with writing(tmp_path / "file.nc") as archive:
            archive.put_manifest(write(archive, value))
        with reading(tmp_path / "file.nc") as archive:
            return read(archive, archive.manifest())

    return saved_and_read


def assert_same(found, expected):
    pd.testing.assert_frame_equal(
        found, expected, check_exact=True, check_index_type=True, check_column_type=True
    )


def test_every_dtype_comes_back(again):
    frame = pd.DataFrame(COLUMNS)
    frame.attrs = {"source": {"wave": (1, 2)}}
    found = again(frame)
    assert_same(found, frame)
    assert found.attrs == frame.attrs


def test_mixed_cells_keep_their_types(again):
    found = again(pd.DataFrame({"mixed": pd.Series(CELLS, dtype=object)}))["mixed"]
    assert list(map(repr, found)) == list(map(repr, CELLS))


@pytest.mark.parametrize("index", INDEXES, ids=range(len(INDEXES)))
def test_any_index_and_labels_come_back(again, index):
    frame = pd.DataFrame(np.arange(9.0).reshape(3, 3), index, index)
    assert_same(again(frame), frame)


def test_what_cannot_be_kept_is_named(again):
    colour = enum.Enum("Colour", "RED")
    with pytest.warns(MiateWarning, match=r"Column 'paint' .*\(Colour\)"):
        found = again(pd.DataFrame({"paint": [colour.RED, None]}))
    assert list(found["paint"]) == ["Colour.RED", None]


def test_any_group_of_draws_comes_back(again):
    odd = xr.Dataset(
        {
            "größe x": (("chain", "draw"), np.eye(2, dtype=bool), {"units": "days"}),
            "empty": ("nothing", np.zeros(0)),
            "one": 1.5,
        },
        {"day": DAYS, "mixed": np.array([1, "a"], object), "name": ("chain", ["é", ""])},
        {"none": None, "numbers": np.arange(2)},
    )
    groups = {"posterior": odd, "stacked": odd.stack(sample=["chain", "draw"])}
    found = groups_of(again(container(groups), write_idata, read_idata))
    assert found.keys() == groups.keys()
    for name, group in groups.items():
        xr.testing.assert_identical(found[name], group)
