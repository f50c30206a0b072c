"""The code in the manual, the notebooks and models/, as they stand. pin.py writes it out."""

import json
import re
from pathlib import Path

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ROOT = Path(__file__).parents[2]
PAGES = "README.md", "docs/**/*.md", "docs/**/*.ipynb", "notebooks/**/*.ipynb", "models/*.py"


def examples(name, text):
    if name.endswith(".ipynb"):
        cells = json.loads(text)["cells"]
        return ["".join(cell["source"]) + "\n" for cell in cells if cell["cell_type"] == "code"]
    if name.endswith(".py"):
        return [text]
    # Of the shell's commands, only miate's own are promised.
    return [
        code if language == "python" else f"command({code!r})\n"
        for language, code in BLOCK.findall(text)
        if language == "python" or code.startswith("miate ")
    ]


def current_pages():
    """By the name of each file that has any, its code."""
    names = {path.relative_to(ROOT).as_posix() for pattern in PAGES for path in ROOT.glob(pattern)}
    return {
        name: "\n".join(found)
        for name in sorted(names)
        if not re.search(r"/[._]", name)  # such as .ipynb_checkpoints
        and (found := examples(name, (ROOT / name).read_text("utf-8")))
    }
