import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from tables import encode

from miate.errors import MiateError, MiateWarning
from miate.reading.files import read

HEAD = "y,a,income,city\n"
BODY = "2.5,1,12500.5,Zürich\n-0.75,0,,São Paulo\n,1,1234567.25,Málaga\n1.125,0,980,\n"
TEXT = HEAD + BODY
CLEAN = pd.DataFrame(
    {
        "y": [2.5, -0.75, np.nan, 1.125],
        "a": [1, 0, 1, 0],
        "income": [12500.5, np.nan, 1234567.25, 980],
        "city": ["Zürich", "São Paulo", "Málaga", np.nan],
    }
)
GERMAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


FORMS = {
    "plain": TEXT,
    **{e: TEXT.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "semicolons": TEXT.replace(",", ";"),
    "spaces": CLEAN.to_csv(sep=" ", index=False, na_rep="NA"),
    "declared separator": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": TEXT.replace("12500", '"12,500').replace("0.5,", '0.5",'),
    "indian": TEXT.replace("1234567.25", '"12,34,567.25"'),
    "swiss": TEXT.replace("1234567", "1'234'567"),
    "german thousands": GERMAN.replace("1234567", "1.234.567").replace("12500", "12.500"),
    "french thousands": GERMAN.replace("1234567", "1\u202f234\xa0567"),
    "currency": TEXT.replace(",12", ",$12").replace("980", "$980"),
    "exponent": TEXT.replace("980", "+9.8E2").replace("-0.75", "\u2212.75"),
    "title": "Health survey\n\n" + TEXT,
    "padded titles": "Health survey,,,\nExported:,today,,\n,,,\n" + TEXT,
    "title with commas": "Health, wealth, work, and place\n\n" + TEXT,
    "comment": "# by y, a, income, city\n" + TEXT,
    "titles over decimal commas": "Survey, wave 1\nBerlin, 2020\n" + GERMAN,
    "empty rows": "\n" + TEXT.replace("\n", "\n\n") + ",,,\n,,,\n",
    "stray spaces": TEXT.replace(",", " , "),
    "spaces around quotes": TEXT.replace("2.5,", ' "2.5" ,'),
    "empty columns": "".join(f",{line},\n" for line in TEXT.splitlines()),
    "trailing separator": HEAD + BODY.replace("\n", ",\n"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    **{
        f"mark {mark}": CLEAN.to_csv(index=False, na_rep=mark)
        for mark in ("NA", "N/A", "NaN", "NULL", ".", "#N/A", " ", "n/a")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(saved, form):
    assert_frame_equal(read(saved(FORMS[form])), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "read as cp1252, which gives 'Zürich'"),
        (TEXT + "\nSource: the registry\n", "Line 7 .* note or a total"),
        (TEXT + "Total,2,1248047.75,\n", "Line 6 .* note or a total"),
        (TEXT.replace("\n-0", "\n# checked\n-0"), "Line 3 .* note or a total"),
        (TEXT.replace("\n-0", "\n,,,\n-0"), "Line 3 .* only empty values"),
        (TEXT.replace("980,", "980"), "Line 5 .* fewer values"),
    ],
)
def test_what_is_guessed_or_skipped_is_said(saved, content, message):
    with pytest.warns(MiateWarning, match=message):
        assert_frame_equal(read(saved(content)), CLEAN)


def test_other_scripts_and_stray_bytes(saved):
    cities = ["Москва", "Новосибирск", "Нижний Новгород", "Екатеринбург"]
    path = saved(CLEAN.assign(city=cities).to_csv(index=False).encode("cp1251"))
    assert read(path, encoding="cp1251")["city"].tolist() == cities
    with pytest.warns(MiateWarning, match="not UTF-8"):
        assert read(path)["city"].tolist() == cities
    with pytest.warns(MiateWarning, match="Line 5"):
        frame = read(saved(TEXT.encode()[:-1] + b"x\xff\n"))
    assert frame["city"].tolist() == [*CLEAN["city"][:3], "x\\xff"]


def test_zip_and_text_named_like_a_workbook(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", TEXT)
    assert_frame_equal(read(tmp_path / "data.zip"), CLEAN)
    assert_frame_equal(read(saved(TEXT.replace(",", "\t"), "export.xls")), CLEAN)


@pytest.mark.parametrize(
    "content",
    [CLEAN.to_csv(), HEAD + "".join(f'"{i}",{x}\n' for i, x in enumerate(BODY.split("\n")[:4]))],
)
def test_row_names_do_not_shift_the_columns(saved, content):
    assert_frame_equal(read(saved(content)).drop(columns="Unnamed: 0"), CLEAN)


@pytest.mark.parametrize("sep", [" ", "\t", ";"])
def test_row_names_without_quotes(saved, sep):
    content = "y a\n2 1.5 0\n5 NA 1\n6 3 1\n\n".replace(" ", sep)
    expected = pd.DataFrame({"Unnamed: 0": [2, 5, 6], "y": [1.5, np.nan, 3], "a": [0, 1, 1]})
    assert_frame_equal(read(saved(content)), expected)


@pytest.mark.parametrize(
    "content",
    [
        "Cohort\n\ny;z;a\n1;1.5;2;0\n2;2;3;1\n3;4;5;1\n",
        "Site;North\ny;z;a\n1;1.5;2;0\n   \n2;2;3;1\n3;4;5;1\n",
        "y;z;a;\n1;1.5;2;0;\n2;2;3;1;\n3;4;5;1;\n",
        "y;z;a\n1.5;2;0;\n2;3;1;\n4;5;1;\n",
        "Site;North\ny;z;a\n1.5;2;0\n2;3;1\n4;5;1\n",
    ],
)
def test_row_names_are_told_from_titles_and_trailing_separators(saved, content):
    assert read(saved(content))[["y", "a"]].to_numpy().tolist() == [[1.5, 0], [2, 1], [4, 1]]


@pytest.mark.parametrize("content", ["y a\nAnn 1.5 0\nBo 2 1\n", "y,a\n1,1.5,0\n2,2,1\n"])
def test_row_names_that_could_be_a_split_cell_are_a_warning(saved, content):
    with pytest.warns(MiateWarning, match="taken for a row name"):
        assert read(saved(content))["y"].tolist() == [1.5, 2]


def test_na_can_be_north_america(saved):
    path = saved("region,n,w\nNA,1,1.5\nEU,NA,NA\n,3,2.5\n")
    assert read(path)["region"].isna().sum() == 2
    frame = read(path, keep_default_na=False, na_values={"n": "NA"})
    assert frame["region"].fillna("").tolist() == ["NA", "EU", ""]
    assert frame["n"].isna().tolist() == [False, True, False]
    assert encode(frame, ["region"])["region"].levels == ("EU", "NA")
    with pytest.raises(MiateError, match=r"'w' holds numbers, but also text .* 'NA'"):
        encode(frame, ["w"])


def test_a_row_of_marks_and_a_lone_identifier_are_kept(saved):
    assert len(read(saved(TEXT + "NA,NA,NA,NA\n"))) == 5
    assert len(read(saved("id,x,y\np1,1,2\np2,3,4\np3,,\n"))) == 3


def test_none_is_a_level_and_identifiers_keep_their_digits(saved):
    frame = read(saved("exercise,zip,ok\nNone,01234,TRUE\nSome,98765,false\n"))
    assert frame.to_dict("list") == {
        "exercise": ["None", "Some"],
        "zip": ["01234", "98765"],
        "ok": [True, False],
    }


@pytest.mark.parametrize(
    "content",
    ["k;x\n1;1.234\n2;950\n", 'k,x\n1,"1,234"\n2,950\n', "k\tx\n1\t1.234\n2\t950\n"],
)
def test_an_ambiguous_number_stops_only_when_used(saved, content):
    path = saved(content)
    assert encode(path, ["k"])["k"].values.tolist() == [1, 2]
    with pytest.raises(MiateError, match=r"'x' holds '1.234'.*thousands separator.*decimal="):
        encode(read(path), ["x"])
    mark = "." if "1.234" in content else ","
    assert read(path, decimal=mark)["x"].tolist() == [1.234, 950]
    assert read(path, thousands=mark)["x"].tolist() == [1234, 950]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("k;x\n0,5;1.234\n", 1234),
        ("k;x\n0,5;1,234\n", 1.234),
        ("k;x\n0.5;1.234\n", 1.234),
        ('k,x\n0.5,"1,234"\n', 1234),
        ("k,x\n1,1.234\n", 1.234),
    ],
)
def test_other_columns_settle_the_decimal_mark(saved, content, expected):
    assert read(saved(content))["x"].item() == expected


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("k;x\n1;1,5\n2;2.5\n", {}),
        ("k;x\n1;1.5\n2;2.5\n", {"decimal": ","}),
        ("k;x\n1;1.500\n2;2.500\n", {"decimal": ",", "thousands": ""}),
        ('k,x\n0.5,"1,3"\n1.5,"2,4"\n', {}),
        ('k,x\n"1,3",1.234\n"2,4",5.678\n', {}),
    ],
)
def test_conflicting_decimal_marks_are_refused(saved, content, options):
    with pytest.raises(MiateError, match=r"Column 'x' .*decimal="):
        encode(read(saved(content), **options), ["x"])


def test_na_values_work_whenever_they_are_given(saved):
    path = saved("k;x\n0,5;1.234\n-99,0;refused\n1,5;2.000\n")
    for data in (path, read(path)):
        table = encode(data, ["k", "x"], na_values=["-99", "Refused"])
        np.testing.assert_array_equal(table["k"].values, [0.5, np.nan, 1.5])
        np.testing.assert_array_equal(table["x"].values, [1234, np.nan, 2000])


def test_options_override_the_guesses(saved):
    assert_frame_equal(read(saved("p,q,r,s\n" + TEXT), header=1), CLEAN)
    assert_frame_equal(read(saved(TEXT.replace(",", ":")), sep=":"), CLEAN)
    assert_frame_equal(read(saved(TEXT.replace(",", "\t")), sep="tab"), CLEAN)
    assert_frame_equal(read(saved(TEXT, "data.dta"), format="csv"), CLEAN)
    assert_frame_equal(read(saved(BODY), header=False).set_axis(CLEAN.columns, axis=1), CLEAN)
    assert list(read(saved("0,1,2\n5,3,2\n"))) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEAD, {}, "no rows below"),
        ("0.5,1\n0.7,0\n", {}, "no column names.*header=False"),
        (TEXT.replace("980", "9,80"), {}, "Line 5 .* 5 values, under 4"),
        ("k;x\n" + "1;2\n" * 6 + "3;1;5\n", {}, "Line 8 .* 3 values, under 2"),
        ("k,x\n1,2,5\n2,3,5\n3,1,5\n", {}, "Line 2 .* 3 values, under 2"),
        (TEXT.replace("Zü", '"Zü'), {}, "Line 2 .* quotation mark"),
        (bytes(range(256)) + bytes(9), {}, "neither text nor"),
        (TEXT.replace("980", "9\x0080"), {}, "Line 5 .* NUL"),
        (b"PK\x03\x04 broken", {}, "cannot be read as excel"),
        (TEXT.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 .* not valid utf-8"),
        (TEXT, {"encoding": "klingon"}, "encoding='klingon'"),
        (TEXT, {"sep": "::"}, "one character"),
        (TEXT, {"decimal": ";"}, "decimal=';'"),
        (TEXT, {"decimal": ",", "thousands": ","}, "must differ"),
        (TEXT, {"header": -1}, "header=-1"),
        (TEXT, {"sheet": 0}, "sheet= does not apply"),
        (TEXT, {"format": "json"}, "format='json'"),
    ],
)
def test_refusals_name_the_cause(saved, content, options, message):
    with pytest.raises(MiateError, match=message):
        read(saved(content), **options)


def test_paths_that_are_not_files(saved, tmp_path):
    saved(TEXT)
    with pytest.raises(MiateError, match=r"Did you mean 'data\.csv'"):
        read(tmp_path / "dta.csv")
    with pytest.raises(MiateError, match="is a folder"):
        read(tmp_path)


def test_a_repeated_heading_matters_only_when_used(saved):
    path = saved("x,x,y\n1,2,3\n4,5,6\n")
    assert encode(path, ["y"])["y"].values.tolist() == [3, 6]
    with pytest.raises(MiateError, match="2 columns named 'x'"):
        encode(path, ["x"])


@pytest.mark.parametrize("name", ["rhc", "lalonde_mis", "nhanes_2015_2016"])
def test_real_files_agree_with_pandas(reference_data, name):
    path = reference_data / f"{name}.csv"
    assert_frame_equal(read(path), pd.read_csv(path))


@pytest.mark.parametrize("rows", [[["1.5", "a", "3"], ["2.5", "b", "4"]], [["p", "a", "u"]] * 2])
@pytest.mark.parametrize(
    "notes",
    [
        "#Outcome\tArm\tScore\n#Units\tCode\tPoints\n#NUMBER\tSTRING\tNUMBER\n#1\t1\t1\n",
        "# Exported, with thanks, by the registry, in May\n" * 300,
        "Trial export\n\n#Outcome\tArm\tScore\n#1\t1\t1\n",
        "## version 2\n#\n\n",
    ],
    ids=["described", "prose", "titled", "bare"],
)
def test_notes_above_the_names_are_skipped(tmp_path, notes, rows):
    lines = ["\t".join(cells) for cells in [["y", "arm", "x"], *rows]]
    (path := tmp_path / "d.txt").write_text(notes + "\n".join(lines))
    frame = read(path)
    assert (list(frame), frame.astype(str).to_numpy().tolist()) == (["y", "arm", "x"], rows)


def test_names_may_begin_with_a_hash_below_notes(tmp_path):
    (path := tmp_path / "d.txt").write_text("## source\n## build 38\n#id,y,x\n1,2.5,3\n2,3.5,4\n")
    assert read(path).to_dict("list") == {"#id": [1, 2], "y": [2.5, 3.5], "x": [3, 4]}


def test_full_width_numerals_are_numbers(tmp_path):
    (path := tmp_path / "d.csv").write_text("y,x\n\uff12\uff0e\uff15,1\n3.5,2\n", "utf-8")
    assert read(path).y.tolist() == [2.5, 3.5]
