"""Seeded random tables and files."""

import datetime
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from tables import encode

from miate.data.encode import try_encode
from miate.errors import MiateError, MiateWarning
from miate.reading import numerals
from miate.reading.files import read

WORDS = ["None", "é", "a b", 'say "x"', "u,v", "p;q"]
ODD_CELLS = [
    *(None, np.nan, pd.NA, pd.NaT, np.inf, 1e308, -1e308, 10**400, 0, 1, -99, 0.7, True, np.True_),
    *("", " ", "NA", "1", "1,5", "1_0", "٣", "yes", "No", "<1", "2020-01-01", "-nan", "1e999"),
    *(b"x", (1, 2), [1], {}, 1j, Decimal("1.5"), Decimal("NaN"), datetime.date(2020, 1, 1)),
    *(pd.Interval(0, 1), pd.Timedelta(1), np.float32(2.5), object()),
]


def random_column(rng, n):
    cells, dtypes = [
        (rng.normal(size=n) * 1000, ["float64", "float32", "Float64", "double[pyarrow]", object]),
        (rng.integers(10, 60, n), ["Int16", "int32[pyarrow]", "float64", "category"]),
        (rng.choice(WORDS, n), [object, "string", "string[pyarrow]", "category"]),
        (rng.random(n) < 0.5, ["boolean", "bool[pyarrow]", object]),
    ][rng.integers(4)]
    return pd.Series(cells.tolist()).astype(dtypes[rng.integers(len(dtypes))])


def random_frame(rng, n):
    frame = pd.DataFrame({f"c {i}": random_column(rng, n) for i in range(rng.integers(2, 7))})
    return frame.set_axis(rng.integers(0, 5, n))


@pytest.mark.parametrize("seed", range(25))
def test_decoding_the_true_values_restores_the_table(seed):
    rng = np.random.default_rng(seed)
    half = random_frame(rng, 14)
    # Every value also occurs in the half without holes, so that no level is lost.
    truth = pd.concat([half, half])
    holes = (rng.random(truth.shape) < 0.4) & (np.arange(28) < 14)[:, None]
    table = encode(truth.mask(holes), truth.columns)
    assert_array_equal(np.transpose([c.missing for c in table.columns.values()]), holes)
    values = {name: c.values for name, c in encode(truth, truth.columns).columns.items()}
    assert_frame_equal(table.decode(values), truth, check_exact=True)


@pytest.mark.parametrize("seed", range(20))
def test_a_saved_table_encodes_as_it_did_before(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=25) * 1e4, "k": rng.integers(1, 6, 25) / 4})
    frame = frame.assign(word=rng.choice(WORDS, 25)).mask(rng.random((25, 3)) < 0.2).assign(one=1)
    frame.to_csv(
        tmp_path / "data.csv",
        index=rng.random() < 0.5,
        sep=str(rng.choice(list(",;\t|"))),
        decimal=str(rng.choice(list(".,"))),
        na_rep=str(rng.choice(["", "NA", "."])),
        encoding=str(rng.choice(["utf-8", "utf-8-sig", "utf-16"])),
    )
    saved, clean = encode(tmp_path / "data.csv", frame.columns), encode(frame, frame.columns)
    for name in frame:
        assert_array_equal(saved[name].values, clean[name].values)


@pytest.mark.parametrize("seed", range(4))
def test_any_column_ends_in_a_table_or_a_problem(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        pool = rng.choice(len(ODD_CELLS), rng.integers(1, 5))
        cells = pd.Series([ODD_CELLS[i] for i in rng.choice(pool, 12)], dtype=object)
        options = [{}, {"treatment": "x"}, {"categorical": ["x"]}][rng.integers(3)]
        with warnings.catch_warnings(action="ignore", category=MiateWarning):
            table, problems = try_encode(cells.to_frame("x"), ["x"], **options)
        assert bool(problems) != bool(table.columns)
        if not problems:
            assert table.decode({"x": np.zeros(12)})["x"].notna().all()
            assert table.to_frame({"x": np.zeros(12)})["x"].notna().all()


@pytest.mark.parametrize("seed", range(4))
def test_any_text_ends_in_a_frame_or_a_reasoned_refusal(seed, tmp_path):
    rng = np.random.default_rng(seed)
    pieces = [*',,,;\t\n\n\n\r" .#$-', "1", "234", "x", "NA", "Total", "true", "é"]
    for _ in range(100):
        (tmp_path / "data.csv").write_bytes("".join(rng.choice(pieces, rng.integers(40))).encode())
        refusal = None
        with warnings.catch_warnings(action="ignore", category=MiateWarning):
            try:
                assert len(read(tmp_path / "data.csv")) > 0
            except MiateError as error:
                refusal = error
        # A cause would be an exception that the reader did not foresee.
        assert refusal is None or refusal.__cause__ is None


@pytest.mark.parametrize("seed", range(3))
def test_the_fast_path_for_numbers_changes_nothing(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    cells = [
        "",
        "NA",
        ".",
        "?",
        "-",
        "7",
        "-99",
        "007",
        "1e3",
        "1.5",
        "1,5",
        "1.234",
        "1,234",
        "0.125",
    ]
    for _ in range(40):
        columns = {name: rng.choice(rng.choice(cells, 2), 4) for name in "uv"}
        path, sep = tmp_path / "data.csv", str(rng.choice(list(",;\t")))
        pd.DataFrame(columns).assign(k=1).to_csv(path, sep=sep, index=False)
        options = {
            "sep": sep,
            "header": 0,
            "decimal": rng.choice([None, ".", ","]),
            "na_values": -99,
        }
        fast = read(path, **options)
        with monkeypatch.context() as patch:
            patch.setattr(numerals, "_plain_numbers", lambda *arguments: None)
            slow = read(path, **options)
        assert_frame_equal(fast, slow)
        assert fast.attrs == slow.attrs
