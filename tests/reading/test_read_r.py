import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal
from tables import doubts_of, encode

from miate.errors import MiateError, MiateWarning
from miate.reading.files import read

SCRIPT = r"""
d <- data.frame(
  y = c(2.5, NA, 0), n = c(1L, NA, 3L), k = 1:3, ok = c(TRUE, NA, FALSE),
  town = c("Z\u00fcrich", NA, iconv("Gen\u00e8ve", "UTF-8", "latin1")),
  arm = addNA(factor(c("placebo", "drug", NA), c("placebo", "drug"))),
  grade = factor(c("high", NA, "low"), c("low", "mid", "high"), ordered = TRUE),
  seen = as.Date(c("2020-02-03", NA, "1969-12-31"))
)
d$z <- scale(c(1, 2, 3))
d$smokes <- structure(
  c(2, 9, 1), labels = c(Yes = 1, No = 2, Refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
saveRDS(d, "gzip.rds"); saveRDS(d, "xz.RDS", compress = "xz"); saveRDS(d, "no_suffix")
saveRDS(d, "old.rds", version = 2, compress = FALSE)
saveRDS(structure(d, class = c("tbl_df", "tbl", "data.frame")), "tibble.rds")
fit <- lm(mpg ~ wt, mtcars); cars <- mtcars[2:3, 1:2]
save(fit, d, file = "one.RData"); save(d, cars, file = "two.rda", compress = "bzip2")
saveRDS(fit, "model.rds")
cars$both <- diag(2); saveRDS(cars, "matrix.rds")
logit <- glm(am ~ wt, binomial, mtcars); bytes <- as.raw(1:3); base <- .BaseNamespaceEnv
attached <- as.environment("package:stats"); chain <- as.pairlist(as.list(1:2000))
inner <- compiler::cmpfun(function(x) x + 1)
outer <- compiler::cmpfun(eval(bquote(function(x) .(inner)(x))))
suppressWarnings(save(logit, bytes, base, attached, chain, outer, d, file = "models.RData"))
spss <- c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "character")
more <- data.frame(
  stay = as.difftime(c(1, NA, 2.5, 4), units = "weeks"),
  came = as.POSIXct("2020-03-01 23:30", tz = "America/New_York"), age = c(40, 50, 60, 70)
)
more$job <- structure(c("a", "X", "Y", NA), na_values = "X", na_range = c("Y", "Z"), class = spss)
attr(more$age, "label") <- "Age, years"
saveRDS(more, "more.rds")
write.table(d[-2, c("y", "k", "grade")], "table.txt", quote = FALSE)
"""
EXPECTED = pd.DataFrame(
    {
        "y": [2.5, np.nan, 0],
        "n": [1, np.nan, 3],
        "k": [1, 2, 3],
        "ok": pd.array([True, None, False]),
        "town": ["Zürich", None, "Genève"],
        "arm": pd.Categorical(["placebo", "drug", None], ["placebo", "drug"]),
        "grade": pd.Categorical(["high", None, "low"], ["low", "mid", "high"], ordered=True),
        "seen": pd.to_datetime(["2020-02-03", None, "1969-12-31"]),
        "z": [-1.0, 0, 1],
        "smokes": pd.Categorical(["No", None, "Yes"], ["Yes", "No"]),
    }
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is absent")
    (script := tmp_path_factory.mktemp("r") / "write.R").write_text(SCRIPT)
    subprocess.run(["Rscript", script], cwd=script.parent, check=True)
    return script.parent


@pytest.mark.parametrize(
    "name",
    ["gzip.rds", "xz.RDS", "no_suffix", "old.rds", "tibble.rds", "one.RData", "models.RData"],
)
def test_what_r_saved_comes_back(folder, name):
    frame = read(folder / name)
    assert_frame_equal(frame.astype({"seen": EXPECTED["seen"].dtype}), EXPECTED)
    assert encode(frame, ["grade"])["grade"].kind == "ordinal"
    with pytest.raises(MiateError, match="'seen' holds dates"):
        encode(frame, ["seen"])


def test_units_zones_declared_text_codes_and_labels_are_kept(folder):
    frame = read(folder / "more.rds")
    assert frame.stay.dropna().tolist() == pd.to_timedelta([7, 17.5, 28], unit="D").tolist()
    assert frame.came[0].isoformat() == "2020-03-01T23:30:00-05:00"
    assert frame.job.isna().tolist() == [False, True, True, True]
    assert encode(frame, ["age"]).labels == {"age": "Age, years"}
    assert set(doubts_of(frame, ["stay"], duration="stay")) == {"counted_in_days"}
    with pytest.warns(MiateWarning):
        table = encode(frame, ["stay"])
    assert table["stay"].observed.tolist() == [7, 17.5, 28]
    assert table.decode({"stay": np.full(4, 1.5)}).stay[1] == pd.Timedelta(hours=36)


def test_one_of_several_data_frames(folder):
    with pytest.warns(MiateWarning, match="'d', 'cars'. Reading 'd'"):
        assert len(read(folder / "two.rda")) == 3
    for sheet in ("cars", 1):
        cars = read(folder / "two.rda", sheet=sheet)
        assert cars.to_numpy().tolist() == [["Mazda RX4 Wag", 21, 6], ["Datsun 710", 22.8, 4]]
    with pytest.raises(MiateError, match="Did you mean 'cars'"):
        read(folder / "two.rda", sheet="car")


def test_what_is_no_table_is_named(folder):
    with pytest.raises(MiateError, match="holds no data frame"):
        read(folder / "model.rds")
    with pytest.warns(MiateWarning, match="'both' holds a matrix"):
        assert "both" not in read(folder / "matrix.rds")


def test_write_table_without_quotes(folder):
    rows = read(folder / "table.txt")[["y", "k", "grade"]].to_numpy().tolist()
    assert rows == [[2.5, 1, "high"], [0, 3, "low"]]


def test_marks_damage_and_a_lacking_package(tmp_path, monkeypatch):
    rdata.write_rds(path := tmp_path / "d.rds", pd.DataFrame({"x": [1.5, -99]}))
    assert read(path, na_values=-99)["x"].isna().tolist() == [False, True]
    (cut := tmp_path / "cut.rds").write_bytes(path.read_bytes()[:40])
    with pytest.raises(MiateError, match="cannot be read as r"):
        read(cut)
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    with pytest.raises(MiateError, match=r"package rdata\. .*miate\[r\]"):
        read(path)
