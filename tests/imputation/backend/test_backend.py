import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode
from scipy import special
from tables import MIXED_ROLES, mixed, scenario_model

import miate
from miate.imputation.backend.function import Function
from miate.imputation.families.special import log_ndtr
from miate.imputation.sampling import target
from miate.support.wrapper import unwrap

WIDE = np.concatenate([np.linspace(-700, 700, 2001), np.linspace(-6, 6, 2001), [0, 1e-300, -1e-20]])
EDGES = np.array([np.nan, np.inf, -np.inf, 0.0, -1.0, 800.0, -800.0, 1.0])


@pytest.mark.parametrize(
    ("operation", "reference", "x"),
    [
        (pt.exp, np.exp, WIDE),
        (pt.log, np.log, np.exp(WIDE)),
        (pt.log1p, np.log1p, np.expm1(WIDE[WIDE > -30])),
        (pt.softplus, lambda x: np.logaddexp(0, x), WIDE),
        (pt.sigmoid, special.expit, WIDE),
        (pt.erfc, special.erfc, WIDE / 30),
        (pt.erfcx, special.erfcx, np.concatenate([WIDE / 30, np.abs(WIDE) ** 2])),
    ],
)
def test_compiled_functions_match_scipy(operation, reference, x):
    value = pt.dvector()
    function = Function([value], [operation(value)], fuse=True)
    np.testing.assert_allclose(function(x)[0], reference(x), rtol=1e-12)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(EDGES)[0], reference(EDGES), rtol=1e-12)


def test_log_ndtr_is_safe_in_the_far_tail():
    z = np.concatenate([np.linspace(-25, 8, 200), -np.geomspace(25, 1e6, 50)])
    value = pt.dvector()
    logp = log_ndtr(value)
    found, slope = Function([value], [logp, pt.grad(logp.sum(), value)], fuse=True)(z)
    np.testing.assert_allclose(found[:200], special.log_ndtr(z[:200]), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(found, special.log_ndtr(z), rtol=1e-3, atol=1e-14)
    mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    np.testing.assert_allclose(slope, mills, rtol=2e-3, atol=1e-14)  # the asymptote's next term


@pytest.mark.parametrize("length", [1, 7, 8, 9, 23])
def test_every_length_and_an_operation_with_no_native_form(length):
    x, scale = pt.dvector(), pt.dscalar()
    function = Function([x, scale], [pt.exp(pt.arctan(x * scale) + x)], fuse=True)
    values = np.linspace(-1, 2, length)
    np.testing.assert_allclose(function(values, 0.5)[0], np.exp(np.arctan(values / 2) + values))


@pytest.mark.parametrize(
    "build",
    [
        lambda: scenario_model("d", 150),
        lambda: miate.causal_model(mixed(150), **MIXED_ROLES, integrate=False),
    ],
    ids=["integrated", "summed and latent"],
)
def test_nuts_sees_the_density_that_pytensor_computes(build):
    model = build()
    graph, size = model.pymc_model, unwrap(model).joint.size
    ours = target.Target(graph, np.zeros(size), np.eye(size))
    position = np.random.default_rng(1).normal(0, 0.1, ours.dimension)
    logp = graph.logp()
    theirs = pytensor.function(
        graph.value_vars, [logp, *pt.grad(logp, graph.value_vars)], mode=Mode("py", None)
    )
    ends = np.cumsum([value.type.shape[0] for value in graph.value_vars])
    expected, *slopes = theirs(*np.split(position, ends[:-1]))
    found, gradient = ours(position)
    assert found == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(gradient, np.concatenate(slopes), rtol=1e-5, atol=1e-5)


def test_a_second_data_set_reuses_the_program_but_not_the_data():
    found = []
    for seed in (1, 2):
        model = scenario_model("a", 200 + seed, seed)
        size = unwrap(model).joint.size
        density = target.Target(model.pymc_model, np.zeros(size), np.eye(size))
        found.append((density._executable._program, density(np.zeros(size))[0]))
    assert found[0][0] is found[1][0]
    assert found[0][1] != found[1][1]
