"""The examples in the manual run, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import miate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
# ArviZ 0.23 draws with calls that Matplotlib has since deprecated.
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    scope = {"miate": miate}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), scope)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_exist(page):
    text = EXAMPLE.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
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


def test_the_reference_and_the_readme_are_complete():
    reference, readme = (ROOT / "docs" / "api.md").read_text("utf-8"), PAGES[0].read_text("utf-8")
    assert [name for name in miate.__all__ if f"`{name}" not in reference] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
