"""The report and the exported tables: what they hold, and that the user's text stays text."""

import csv
import json
import warnings
import zipfile
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from tables import QUIET

import miate
from miate.cli import output
from miate.diagnostics.sensitivity_advice import read_sensitivities
from miate.reporting.manuscript import sections
from miate.storage.table_files import write_tables
from miate.support.wrapper import unwrap

COLUMN = r"=HYPERLINK(1) <b>&amp; | 50% \input{x} [a](b)"
LEVELS = ["@SUM(A1)", "+cmd $x_1$\n<script>"]
WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"


@pytest.fixture(scope="module")
def result():
    rng, n = np.random.default_rng(1), 300
    data = pd.DataFrame({"y": rng.normal(size=n), COLUMN: rng.normal(size=n)})
    data[COLUMN] = data[COLUMN].mask(rng.random(n) < 0.2)
    data["race"], data["<i>arm"] = rng.choice(LEVELS, n), rng.choice(["-a<u>", "b"], n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miate.MiateWarning)
        return miate.estimate(
            data,
            outcome="y",
            treatment="<i>arm",
            treated="b",
            confounders=[COLUMN, "race"],
            estimators=["ipw", miate.Matching(matches=2, name="=pairs")],
            imputation="causal",
            m=5,
            draws=40,
            tune=40,
            chains=1,
            **QUIET,
        )


@pytest.fixture(scope="module")
def varied(result):
    return miate.sensitivity(result, COLUMN, delta=[-1, 1], progressbar=False)


@pytest.fixture(scope="module")
def tables(result, varied):
    found = sections(unwrap(result), [varied])
    return [table for tables in found.values() for table in tables]


def cells_of(tables):
    return [cell for table in tables for row in (table.header, *table.rows) for cell in row]


def test_word_and_excel_keep_every_cell_as_it_is(tables, tmp_path):
    assert len(tables) == 7
    assert {COLUMN, "=pairs", "<i>arm: -a<u>"} < set(cells_of(tables))
    write_tables(tmp_path / "t.docx", tables, False)
    with zipfile.ZipFile(tmp_path / "t.docx") as archive:
        document = ElementTree.fromstring(archive.read("word/document.xml"))
    assert ["".join(cell.itertext()) for cell in document.iter(f"{WORD}tc")] == cells_of(tables)

    openpyxl = pytest.importorskip("openpyxl")
    write_tables(tmp_path / "t.xlsx", tables, False)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    cells = [cell for sheet in book for row in sheet.rows for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    assert set(cells_of(tables)) - {""} < {cell.value for cell in cells}


def test_csv_has_no_formula_unless_it_is_verbatim(tables, tmp_path):
    def written(verbatim):
        write_tables(path := tmp_path / "t.csv", tables, verbatim)
        with path.open(encoding="utf-8-sig", newline="") as stream:
            return [cell for row in csv.reader(stream) for cell in row]

    assert set(cells_of(tables)) < set(written(True))
    with pytest.warns(miate.MiateWarning, match="apostrophe"):
        cells = written(False)
    assert f"'{COLUMN}" in cells
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


def test_latex_and_markdown_have_no_markup_of_the_users(result, tmp_path):
    result.write_tables(tmp_path / "t.tex")
    text = (tmp_path / "t.tex").read_text("utf-8")
    assert r"\&amp; \textbar{} 50\% \textbackslash{}input\{x\} [a](b) & \raggedright mean" in text
    assert r"+cmd \$x\_1\$ \textless{}script" in text
    result.write_tables(tmp_path / "t.md")
    text = (tmp_path / "t.md").read_text("utf-8")
    assert r"| =HYPERLINK(1) \<b\>\&amp; \| 50% \\input{x} \[a\](b) | mean (SD) |" in text
    with pytest.raises(miate.MiateError, match=r"one of \.docx"):
        result.write_tables(tmp_path / "t.pdf")


def test_the_report_has_a_papers_parts_in_order(result, varied, tmp_path):
    result.report(tmp_path / "report.html", sensitivity=varied)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert [tag for tag in ("<b>", "<i>", "<u>", "<script") if tag in page] == []
    parts = [
        "Outcome by arm",
        "Difference in means (95%\N{NO-BREAK SPACE}CI)",
        "Baseline characteristics",
        "Complete cases",
        "E-values for",
        f"Sensitivity to the missing values of {COLUMN}",
        f"race: {LEVELS[0]}",
        "the 2 nearest rows of the other arm by Mahalanobis distance",
        "The propensity model (IPW) was a logistic regression: `<i>arm` ~",
        "m = 5 imputed data sets",
        "A unified inference framework for multiple imputation using martingales",
        "at delta = -1, 0, 1.",
        "The random seed was 1.",
    ]
    places = [unescape(page).index(part) for part in parts]
    assert places == sorted(places)


def test_another_results_sensitivity_analysis_is_refused(result, varied):
    other = miate.pool(miate.analyze(result.fit, "regression", m=2, progressbar=False))
    with pytest.raises(miate.MiateError, match="another result"):
        read_sensitivities(unwrap(other), varied)
    with pytest.raises(miate.MiateError, match="not a DataFrame"):
        result.diagnose(sensitivity=varied.summary())


def test_the_forest_names_the_measure_and_can_be_thinned(result):
    ax = result.plot(estimators="ipw", rubin=False)
    assert ax.get_xlabel() == "difference in means (95% confidence interval)"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["IPW"]
    assert (len(ax.containers), ax.get_legend()) == (1, None)
    with pytest.raises(miate.MiateError, match="estimators='aipw' is not known"):
        result.plot(estimators=["aipw"])


def test_the_command_writes_the_tables_and_prints_the_joint_test(result, tmp_path, capsys):
    output.write_files(result, {"tables": tmp_path / "t.md", "verbatim": False, "quiet": True})
    assert "**Table 6. E-values" in (tmp_path / "t.md").read_text("utf-8")
    output.show(result, "json", False)
    tests = json.loads(capsys.readouterr().out)["joint_test"]
    assert [test["p_value"] for test in tests] == pytest.approx(list(result.summary()["p_value"]))
