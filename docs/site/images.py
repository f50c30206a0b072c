"""Remake docs/images. Each is the first figure that the examples of its page draw."""

import contextlib
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot

import miate

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
IMAGE = re.compile(r"!\[.*?\]\((.*?images/.*?)\)")

if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        if image := IMAGE.search(text := page.read_text("utf-8")):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                exec("\n".join(EXAMPLE.findall(text[: image.start()])), {"miate": miate})
            pyplot.figure(1).savefig(page.parent / image[1], dpi=110, bbox_inches="tight")
            pyplot.close("all")
