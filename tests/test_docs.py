"""The manual's files are sound as they stand in the repository. test_manual.py runs their code."""

import re
from pathlib import Path

import pytest

import miate

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_shows_its_warnings_and_plots_but_no_local_path(path):
    text = path.read_text("utf-8")
    found = re.findall(r"filterwarnings|simplefilter|/tmp/|/home/|site-packages|ipykernel_\d", text)
    assert found == []
    assert ("image/png" in text) == (".plot(" in text), "Run it without MPLBACKEND."


def test_the_reference_has_every_public_name_and_no_other():
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.rst"))
    rooms = {"datasets": miate.datasets, "diagnostics": miate.diagnostics}
    public = {f"miate.{room}.{name}" for room, module in rooms.items() for name in module.__all__}
    public |= set(miate.__all__) - set(rooms)
    assert set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", pages, re.MULTILINE)) == public
