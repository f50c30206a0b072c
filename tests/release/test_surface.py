"""Each file in surfaces/ is what one release offered. Later code may only add to it."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def keeps_signature(old, new):
    """Every call that worked still does, with the same defaults."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    names = {name for name, *_ in old}
    added = [p for p in new if p[0] not in names and not p[1].startswith("VAR_")]
    return (
        new[: len(positional)] == positional
        and all(parameter in new for parameter in old)
        and all(default is not None for *_, default in added)
    )


KEEPS = {
    "exact": lambda old, new: old == new,
    "names": lambda old, new: set(old) <= set(new),
    "columns": lambda old, new: old == [name for name in new if name in old],
    "signature": keeps_signature,
}


def broken(released, present):
    return {
        key: (old, present.get(key))
        for key, old in released.items()
        if key not in present or not KEEPS[key.partition(":")[0]](old, present[key])
    }


@pytest.fixture(scope="module")
def present():
    return runpy.run_path(HERE / "surface.py")["surface"]()


@pytest.mark.parametrize("path", sorted(HERE.glob("surfaces/*.json")), ids=lambda path: path.stem)
def test_what_was_released_is_kept(path, present):
    assert broken(json.loads(path.read_text("utf-8")), present) == {}


DATA, M = ["data", "POSITIONAL_OR_KEYWORD", None], ["m", "KEYWORD_ONLY", "100"]


@pytest.mark.parametrize(
    ("kind", "old", "new", "kept"),
    [
        ("signature", [DATA, M], [DATA, ["by", "KEYWORD_ONLY", "None"], M], True),
        ("signature", [DATA, M], [DATA, ["by", "KEYWORD_ONLY", None], M], False),
        ("signature", [DATA, M], [["by", "POSITIONAL_OR_KEYWORD", "None"], DATA, M], False),
        ("signature", [DATA, M], [DATA, ["m", "KEYWORD_ONLY", "50"]], False),
        ("signature", [DATA, M], [DATA], False),
        ("columns", ["a", "b"], ["a", "b", "c"], True),
        ("columns", ["a", "b"], ["b", "a"], False),
        ("names", ["a", "b"], ["c", "b", "a"], True),
        ("names", ["a", "b"], ["a"], False),
        ("exact", 1, 2, False),
    ],
)
def test_only_additions_pass(kind, old, new, kept):
    assert (not broken({f"{kind}: x": old}, {f"{kind}: x": new})) == kept
