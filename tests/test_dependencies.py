"""What miate needs of other libraries. After an upgrade, a failure here names what has moved."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import numba
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from formulaic.transforms import TRANSFORMS

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT / "miate").as_posix(): path.read_text("utf-8")
    for path in (ROOT / "miate").rglob("*.py")
}
# What a library does not document, and the one place that uses it.
INTERNALS = {
    "from_pyfunc": "imputation/sampling/nuts.py",
    "get_arrow_trace": "imputation/sampling/nuts.py",
    "_nrt=": "support/compiled.py",
    "._cache_file": "support/compiled.py",
    "_state=": "formulas/splines.py",
    "ParserXDR": "reading/r_parser.py",
    "_norm_std": "analyses/foreign_scores.py",
    "dist_params": "storage/saved_priors.py",
    "nfunc_spec": "imputation/backend/operations.py",
    "scalar_op": "imputation/backend/program.py",
}


def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    # The R parser is imported only after its extra has been found.
    lines = project["dependencies"] + project["optional-dependencies"]["r"]
    declared = {re.match(r"[\w-]+", line)[0] for line in lines}
    imported = {
        (node.module if isinstance(node, ast.ImportFrom) else alias.name).partition(".")[0]
        for source in SOURCES.values()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    } - {*sys.stdlib_module_names, "miate"}
    owners = packages_distributions()
    needed = {
        name: {owner.lower().replace("_", "-") for owner in owners[name]} for name in imported
    }
    assert [name for name, among in needed.items() if not among & declared] == []


@pytest.mark.parametrize(("name", "place"), INTERNALS.items())
def test_an_internal_is_used_in_one_place(name, place):
    assert [path for path, source in SOURCES.items() if name in source] == [place]


def test_nutpie_has_from_pyfunc_and_get_arrow_trace():
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = from_pyfunc(
        1,
        lambda: lambda x: (-0.5 * x[0] ** 2, -x),
        lambda *seeds: lambda x: {"raw": x.copy()},
        [np.dtype(float)],
        [(1,)],
        ["raw"],
        make_initial_point_fn=lambda seed: np.ones(1),
    )
    trace = nutpie.sample(
        compiled, tune=20, draws=10, chains=1, seed=1, return_raw_trace=True, progress_bar=False
    )
    (draws,), (statistics,) = trace.get_arrow_trace()
    raw = np.ravel(draws.column("raw").to_pylist())
    assert len(raw) == 30  # the tuning draws come first
    np.testing.assert_allclose(statistics.column("logp").to_numpy(), -0.5 * raw**2)


def test_numba_takes_nrt_false_to_mean_no_reference_counts():
    first = numba.njit(_nrt=False)(lambda x: x[0])
    assert first(np.ones(1)) == 1
    with pytest.raises(Exception, match="NRT required"):
        numba.njit(_nrt=False)(lambda: np.empty(1))()


@pytest.mark.parametrize(
    ("name", "options", "kept"),
    [
        ("poly", {"degree": 2}, {"alpha", "norms2"}),
        ("bs", {"df": 4}, {"knots"}),
        ("cr", {"df": 4}, {"knots"}),
    ],
)
def test_formulaic_keeps_its_knots_and_recurrence_in_state(name, options, kept):
    TRANSFORMS[name](np.linspace(0, 1, 20), **options, _state=(state := {}))
    assert kept <= state.keys()


def test_pytensor_has_dist_params_scalar_op_and_nfunc_spec():
    node = pm.Normal.dist(1.0, 2.0).owner
    assert [parameter.data for parameter in node.op.dist_params(node)] == [1, 2]
    assert pt.tanh(pt.dvector()).owner.op.scalar_op.nfunc_spec[0] == "tanh"
