"""The rooms of docs/architecture.md. Imports in functions and for type checkers count too."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import miate

PACKAGE = Path(miate.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text("utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}
# From the bottom up. A room imports only from lower lines.
LAYERS = [
    {"errors"},
    {"support"},
    {"reading", "seams", "imputation.backend"},
    {"data", "inference", "datasets"},
    {"formulas", "imputation.families"},
    {"working_models", "display"},
    {"imputation.declaring", "analyses"},
    {"imputation.density"},
    {"imputation.cells"},
    {"imputation.sampling"},
    {"imputation.completing", "imputation.choosing"},
    {"imputation"},
    {"imputation.own", "imputation.trial"},
    {"questions"},
    {"diagnostics"},
    {"reporting", "storage", "studies"},
    # The public face.
    {"models"},
    {"result"},
    {"api"},
    {"simulation"},
    {"miate"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {room: k for k, layer in enumerate(LAYERS) for room in layer}


def room_of(module):
    parts = module.split(".")[1:]
    folders = [k for k in range(1, len(parts) + 1) if PACKAGE.joinpath(*parts[:k]).is_dir()]
    room = ".".join(parts[: max(folders, default=1)]) or "miate"
    return "analyses" if room.startswith("analyses") else room


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


IMPORTS = {module: set(imported(tree)) for module, tree in TREES.items()}
OWN = {module: names & TREES.keys() for module, names in IMPORTS.items()}


def rooms_used_by(room):
    return {room_of(n) for module in TREES if room_of(module) == room for n in OWN[module]} - {room}


def test_every_folder_has_its_place():
    folders = {room_of(module) for module in TREES if module.count(".") > 1}
    assert folders - HEIGHT.keys() == set()


@pytest.mark.parametrize("room", sorted(set(map(room_of, TREES))))
def test_imports_run_down(room):
    ceiling = HEIGHT.get(room, 0)
    assert [other for other in rooms_used_by(room) if HEIGHT.get(other, -1) >= ceiling] == []


def test_at_most_twelve_modules_lie_at_the_top():
    assert len(list(PACKAGE.glob("*.py"))) <= 12


def test_no_modules_import_each_other():
    TopologicalSorter(OWN).prepare()


def test_imputation_estimators_and_inference_meet_only_at_the_seams():
    assert rooms_used_by("inference") & HEIGHT.keys() == {"seams", "support", "errors"}
    assert not any(room.startswith("imputation") for room in rooms_used_by("analyses"))
    for room in filter(lambda room: room.startswith("imputation"), HEIGHT):
        assert not rooms_used_by(room) & {"analyses", "inference"}


def test_only_the_imputation_model_and_its_storage_import_pymc():
    users = {
        module.split(".")[1]
        for module, names in IMPORTS.items()
        if {name.partition(".")[0] for name in names} & {"pymc", "pytensor"}
    }
    assert users == {"imputation", "models", "storage"}


def test_no_two_modules_share_a_name():
    counts = Counter(module.rpartition(".")[2] for module in TREES)
    assert [name for name, count in counts.items() if count > 1] == []


def is_private(name):
    # Python's own names end in an underscore, as do IPython's. NamedTuple has _replace.
    return name.startswith("_") and not name.endswith("_") and name != "_replace"


def is_own(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def members(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr
        elif isinstance(node, ast.ClassDef):
            for line in node.body:
                yield getattr(line, "name", None)
                targets = getattr(line, "targets", [getattr(line, "target", None)])
                yield from (target.id for target in targets if isinstance(target, ast.Name))


def trespasses(trees):
    """A member counts as a module's own if it defines one of that name, or its room alone does."""
    defined = {module: set(members(tree)) for module, tree in trees.items()}
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and not is_own(node):
                owners = {room_of(other) for other in trees if node.attr in defined[other]}
                is_ours = node.attr in defined[module] or owners == {room_of(module)}
                is_lifelines = module.endswith("foreign_scores") and not owners - {"analyses"}
                if not (is_ours or is_lifelines) and ast.unparse(node) != "os._exit":
                    yield f"{module}: {ast.unparse(node)}"
            elif isinstance(node, ast.ImportFrom) and room_of(node.module) != room_of(module):
                yield from (f"{module}: {a.name}" for a in node.names if is_private(a.name))


def test_no_module_reads_an_underscored_member_of_another_room():
    assert list(trespasses(TREES)) == []


@pytest.mark.parametrize(
    "source", ["fit._plain", "family._coded", "from miate.data.table import _COPY_ON_WRITE"]
)
def test_such_a_read_is_found(source):
    assert len(list(trespasses(TREES | {"miate.studies.odd": ast.parse(source)}))) == 1
