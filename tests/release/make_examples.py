"""Print the code of a release's manual and notebooks: python make_examples.py COMMIT"""

import json
import re
import subprocess
import sys

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def git(*arguments):
    return subprocess.check_output(["git", *arguments], encoding="utf-8")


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


if __name__ == "__main__":
    (commit,) = sys.argv[1:]
    for name in git("ls-tree", "-r", "--full-tree", "--name-only", commit).splitlines():
        if re.fullmatch(r"README\.md|docs/.*\.md|notebooks/.*\.ipynb|models/.*\.py", name) and (
            found := examples(name, git("show", f"{commit}:{name}"))
        ):
            print(f"# %% {name}\n" + "\n".join(found))
