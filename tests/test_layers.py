import ast
from pathlib import Path

import pytest

import miate

PACKAGE = Path(miate.__file__).parent
# Modules that are not listed are small helpers, below all of these.
LAYERS = [
    {"reading"},
    {"data"},
    {"formulas"},
    {"imputation", "estimators", "datasets"},
    {"inference", "questions"},
    {"result"},
    {"diagnostics", "api"},
    {"studies", "storage", "reporting"},
    {"cli", "__main__"},
]


def height(part):
    return next((k for k, layer in enumerate(LAYERS) if part in layer), -1)


@pytest.mark.parametrize(
    "part", sorted({p.stem for p in PACKAGE.iterdir()} - {"__pycache__", "py"})
)
def test_imports_run_one_way(part):
    imported = {
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    parts = {name.split(".")[1] for name in imported if name.startswith("miate.")}
    assert [other for other in parts if height(other) > height(part)] == []
    assert not {"imputation", "estimators"} <= {part, *parts} or height(part) > 3
    if part in ("data", "estimators"):
        assert not {name.split(".")[0] for name in imported} & {"pymc", "pytensor"}


def test_type_checkers_see_every_public_name():
    body = ast.parse((PACKAGE / "__init__.py").read_text("utf-8")).body
    (block,) = (node for node in body if isinstance(node, ast.If))
    assert sorted(alias.name for node in block.body for alias in node.names) == miate.__all__
