"""Pin a release: python tests/release/pin.py VERSION, under PyMC 6 and then under PyMC 5.

It writes the surface, the examples and the fixtures that are not there yet, and adds them to
SHA256SUMS. It replaces nothing, so a run that was cut short can be repeated.
"""

import hashlib
import json
import sys
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
SUMS = HERE / "SHA256SUMS"
FOLDERS = "release/surfaces", "release/fixtures", "release/examples"
FOLDERS += "storage/fixtures", "studies/format1"


def recorded_sums():
    return {name: digest for digest, name in map(str.split, SUMS.read_text("utf-8").splitlines())}


def present_sums():
    """A studies.txt that is alone in its folder is a draft, for a release to come."""
    return {
        path.relative_to(HERE.parent).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for folder in FOLDERS
        for path in sorted((HERE.parent / folder).rglob("*"))
        if path.suffix in (".json", ".nc", ".csv", ".txt")
        and [other.name for other in path.parent.iterdir()] != ["studies.txt"]
    }


def pin(version):
    from release.make_examples import current_pages
    from release.make_fixtures import make_fixtures
    from release.surface import surface

    import miate

    if miate.__version__ != version:
        sys.exit(f"Files would say miate {miate.__version__}. Install version {version} first.")
    if not (HERE / "fixtures" / version / "studies.txt").exists():
        sys.exit(f"Write fixtures/{version}/studies.txt first, with what is new in this release.")
    recorded = recorded_sums()
    if changed := [name for name, _ in sorted(recorded.items() - present_sums().items())]:
        sys.exit(f"Restore these pinned files first: {', '.join(changed)}.")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miate.MiateWarning)
        make_fixtures(HERE / "fixtures" / version)
    if not (path := HERE / "surfaces" / f"{version}.json").exists():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items()]
        path.write_bytes(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    if not (path := HERE / "examples" / f"{version}.txt").exists():
        pages = (f"# %% {name}\n{code}\n" for name, code in current_pages().items())
        path.write_bytes("".join(pages).encode())

    new = [f"{digest}  {name}\n" for name, digest in present_sums().items() if name not in recorded]
    with SUMS.open("a", encoding="utf-8", newline="\n") as file:
        file.writelines(new)
    print(f"Pinned {len(new)} more files.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.path[0] = str(HERE.parent)
    pin(sys.argv[1])
