"""The manual's examples and notebooks run, and show what their text says. `make docs` runs these.

A page that has passed is not run again until its code, miate or a library changes.
"""

import hashlib
import sys
from importlib.metadata import distributions
from pathlib import Path

import pytest
from release.make_examples import examples
from release.test_examples import NHANES, command

import miate

ROOT = Path(__file__).parents[1]
FILES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
CODE = {path.name: examples(path.name, path.read_text("utf-8")) for path in sorted(FILES)}
# What each notebook's prose says of its output, as code for a last cell.
CLAIMS = {
    "regression.ipynb": """
copper = result.summary().query("term == 'log2(copper)'").set_index("estimator").estimate
assert 0 < copper["adjusted"] < copper["crude"]
""",
    "effect.ipynb": """
assert not first.diagnose()["balance"].ok
assert 'distance="propensity"' in first.diagnose()["balance"].advice
assert diagnosis.ok
assert not shifted.tipping_point()["tips"].any()
assert (matching := result.summary().iloc[0]).rubin_se > matching.se
assert all(path.stat().st_size > 1000 for path in folder.iterdir())
""",
    "trial.ipynb": """
first, *_, last = result.summary().itertuples()
assert last.rubin_se / last.se > 1.5 > first.rubin_se / first.se
assert (rules.ci_high > 0).all()
""",
    "nhanes.ipynb": """
unseen = mnar.fit.completed(1)[0].poverty_ratio[data.poverty_ratio.isna()]
assert (unseen == 0).mean() > 0.5
assert not slopes.tipping_point()["tips"].any()
""",
}

pytestmark = [
    pytest.mark.manual,
    pytest.mark.filterwarnings("ignore::miate.MiateWarning"),
    # ArviZ 0.23 draws with calls that Matplotlib has since deprecated.
    pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning"),
    # Whether its LOO doubts the most influential row depends on the draws.
    pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto"),
]


@pytest.fixture(scope="module")
def installation():
    sources = [path.read_bytes() for path in sorted(ROOT.glob("miate/**/*.py"))]
    return sys.version, sorted((one.name, one.version) for one in distributions()), sources


def run_in_a_kernel(cells):
    # Imported here, since `make test` collects this file without the extra "docs".
    from nbclient import execute
    from nbformat.v4 import new_code_cell, new_notebook

    execute(new_notebook(cells=[new_code_cell(cell) for cell in cells]), timeout=None)


@pytest.mark.parametrize("name", [name for name, code in CODE.items() if code])
def test_the_examples_run(name, installation, cache, tmp_path, monkeypatch):
    if name == "nhanes.ipynb" and not NHANES.is_dir():
        pytest.skip("it would download CDC's files, which are not in ../shared/data")
    cells = [*CODE[name], CLAIMS.get(name, "")]
    digest = hashlib.sha256(repr((installation, cells)).encode()).hexdigest()
    if cache.get(f"manual/{name}", None) == digest:
        pytest.skip("unchanged since it passed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NHANES_FOLDER", str(NHANES))
    if name.endswith(".ipynb"):
        run_in_a_kernel(cells)
    else:
        exec(compile("\n".join(cells), name, "exec"), {"miate": miate, "command": command})
    cache.set(f"manual/{name}", digest)
