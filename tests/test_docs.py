"""The examples in the manual run, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import miate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_examples(page):
    scope = {"miate": miate}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), scope)
    return scope


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
# ArviZ 0.23 draws with calls that Matplotlib has since deprecated.
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
# Whether its LOO doubts the most influential row depends on the draws.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != TUTORIAL and EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


def test_the_tutorial_mends_its_failed_check_and_yields_a_paper(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("estimate", "analyze"):  # a fifth of the imputations, to save time
        monkeypatch.setattr(miate, name, partial(getattr(miate, name), m=20))
    scope, text = run_examples(TUTORIAL), TUTORIAL.read_text("utf-8")

    failed = miate.diagnostics.balance(scope["first"])
    assert not failed.ok
    assert re.search(r"miate\.Matching\(.*?\)", failed.advice)[0] in "".join(EXAMPLE.findall(text))
    assert scope["diagnosis"].ok
    assert not scope["shifted"].tipping_point()["tips"].any()

    written = re.findall(r"(\d\.\d\d) \((?:95% CI )?(\d\.\d\d) to (\d\.\d\d)\)", text)
    table = scope["result"].comparison().set_index(["analysis", "estimator"])
    rows = [("imputed", "matching"), ("imputed", "aipw"), ("complete cases", "matching")]
    found = table.loc[rows, ["estimate", "ci_low", "ci_high"]]
    # The Monte Carlo error of matching's risk ratio is 0.015 here.
    np.testing.assert_allclose(np.array(written, dtype=float), found, atol=0.06)

    for name in re.findall(r"`(\w+\.(?:docx|pdf|html|nc))`", text):
        assert (tmp_path / name).stat().st_size > 1000
    with zipfile.ZipFile(tmp_path / "tables.docx") as document:
        assert document.read("word/document.xml").count(b"<w:tbl>") == 7


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_exist(page):
    text = EXAMPLE.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_evidence_tables_are_those_of_the_summaries(tmp_path):
    shutil.copytree(ROOT / "evidence", tmp_path / "evidence", ignore=lambda *_: ["repeats"])
    expected = (ROOT / "docs" / "evidence.md").read_text("utf-8")
    (page := tmp_path / "docs" / "evidence.md").parent.mkdir()
    page.write_text(re.sub(r"(?<=-->\n)\n(\|.*\n)+", "", expected), "utf-8")
    assert page.read_text("utf-8") != expected
    subprocess.run([sys.executable, tmp_path / "evidence" / "tables.py"], check=True)
    assert page.read_text("utf-8") == expected


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_shows_its_warnings_and_plots_but_no_local_path(path):
    text = path.read_text("utf-8")
    found = re.findall(r"filterwarnings|simplefilter|/tmp/|/home/|site-packages|ipykernel_\d", text)
    assert found == []
    assert ("image/png" in text) == (".plot(" in text), "Run it without MPLBACKEND."


def test_the_reference_and_the_readme_are_complete():
    reference, readme = (ROOT / "docs" / "api.md").read_text("utf-8"), PAGES[0].read_text("utf-8")
    assert [name for name in miate.__all__ if f"`{name}" not in reference] == []
    for kind in (miate.Result, miate.JointModel, miate.Fit):
        assert [name for name in dir(kind) if name[0] != "_" and f"`{name}" not in reference] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
