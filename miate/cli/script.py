"""Run a user's Python file."""

import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from miate.errors import MiateError

MODULE = "miate_script"


def run_script(path: Path) -> dict[str, Any]:
    """What the file defines. As a module, it leaves out its `if __name__ == "__main__"` block."""
    try:
        code = compile(path.read_bytes(), str(path), "exec")
    except SyntaxError as error:
        raise MiateError(f"{path}, line {error.lineno}: {error.msg}. Is it Python?") from error
    module = sys.modules[MODULE] = ModuleType(MODULE)  # dataclasses look their module up
    module.__file__ = str(path)
    # Last on the path, its neighbours can be imported and yet hide no installed package.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    exec(code, vars(module))
    return vars(module)
