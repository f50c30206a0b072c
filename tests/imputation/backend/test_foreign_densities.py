"""Families and priors written with PyMC's densities, and graphs that only PyTensor can run."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats
from tables import QUIET

import miate
from miate.imputation.backend import executable, function
from miate.imputation.backend.function import Function
from miate.imputation.backend.program import Program
from miate.imputation.backend.stable import stabilised
from miate.imputation.density.kernels import Kernels
from miate.imputation.density.priors import has_wall
from miate.imputation.sampling.target import Target
from miate.support.threads import map_in_order
from miate.support.wrapper import unwrap


class Skewed(miate.Family):
    @property
    def parameters(self):
        return {"sigma": "scale"}

    def logp(self, y, eta, sigma):
        return pm.logp(pm.SkewNormal.dist(mu=eta, sigma=sigma, alpha=4), y)

    def draw(self, rng, eta, sigma):
        return stats.skewnorm.rvs(4, eta, sigma, random_state=rng)


def small_model(family=None, **options):
    rng = np.random.default_rng(1)
    x = rng.normal(size=80)
    data = pd.DataFrame({"x": x, "v": x + stats.skewnorm.rvs(4, size=80, random_state=rng)})
    data.loc[:9, "v"] = np.nan
    return miate.JointModel(data, [miate.Conditional("v ~ x", family, **options)])


def target_of(model):
    size = unwrap(model).joint.size
    return Target(model.pymc_model, np.zeros(size), np.eye(size))


def mixture():
    return pm.NormalMixture.dist([0.25, 0.75], [0, 1], [0.5, 2])


def mixture_logp(x):
    terms = stats.norm.logpdf(np.expand_dims(x, -1), [0, 1], [0.5, 2])
    return special.logsumexp(terms, b=[0.25, 0.75], axis=-1)


def assert_derivatives(found, reference, x):
    below, at, above = (reference(x + step) for step in (-1e-3, 0, 1e-3))
    # PyTensor folds constants such as sqrt(2) in single precision.
    np.testing.assert_allclose(found[0], at, rtol=1e-6, atol=1e-12)
    # Central differences, whose second loses 1e-16 * |logp| / 1e-6.
    np.testing.assert_allclose(found[1], (above - below) / 2e-3, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(found[2], (above - 2 * at + below) / 1e-6, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("density", "reference"),
    [
        (lambda x: pm.logp(pm.SkewNormal.dist(alpha=4), x), stats.skewnorm(4).logpdf),
        (lambda x: pm.logp(pm.Logistic.dist(0, 0.0625), x), stats.logistic(0, 0.0625).logpdf),
        (lambda x: pm.logcdf(pm.Normal.dist(), x), special.log_ndtr),
        (lambda x: pm.logp(pm.ExGaussian.dist(0, 1, nu=2), x), stats.exponnorm(2).logpdf),
        (lambda x: pt.log(1 - pt.sigmoid(20 * x)), lambda x: special.log_expit(-20 * x)),
        (lambda x: pm.logp(mixture(), x), mixture_logp),
    ],
    ids=["skew normal", "logistic", "normal cdf", "ex-Gaussian", "sigmoid", "mixture"],
)
def test_a_density_and_its_derivatives_survive_the_tails(density, reference):
    value, x = pt.dvector(), np.linspace(-80, 80, 161)
    outputs = [stabilised(density(value), [value])]
    for _ in range(2):
        outputs.append(pt.grad(outputs[-1].sum(), value))
    assert_derivatives(Function([value], outputs)(x), reference, x)


def test_a_skew_normal_family_matches_scipy_in_compiled_loops():
    eta, kernels = np.linspace(-40, 40, 81), Kernels.of(Skewed())
    y = np.zeros(len(eta))
    slope, _, bend, *_ = kernels.gradient_and_hessian(y, eta, 0.0)
    found = kernels.logp(y, eta, 0.0)[0], slope, bend
    assert_derivatives(found, lambda eta: stats.skewnorm.logpdf(0, 4, eta), eta)


def test_nuts_sees_a_skew_normal_family_far_from_its_mode():
    model = small_model(Skewed())
    (factor,), target = unwrap(model).joint.factors, target_of(model)
    x, v = (unwrap(model).table[name].values[10:] for name in "xv")

    def expected(raw):
        coefficients, (sigma,) = factor.to_user(raw)
        intercept, slope = coefficients.ravel()
        prior = stats.norm.logpdf(raw, 0, factor.prior_sd).sum()
        return prior + stats.skewnorm.logpdf(v, 4, intercept + slope * x, sigma).sum()

    far = np.array([6.0, 0, 0])
    assert target(far)[0] == pytest.approx(expected(far), rel=1e-6)


@pytest.mark.parametrize(
    ("prior", "signed", "expected"),
    [
        (lambda: pm.Logistic.dist(0, 1), True, False),
        (lambda: pm.Gumbel.dist(0, 1), True, False),
        (lambda: pm.Moyal.dist(3, 0.1), True, False),
        (lambda: pm.SkewNormal.dist(alpha=-5), True, False),
        (lambda: pm.SkewStudentT.dist(a=2, b=5), True, False),
        (lambda: pm.Weibull.dist(50, 1), False, False),
        (mixture, True, False),
        (lambda: pm.LogNormal.dist(0, 0.05), True, True),
        (lambda: pm.Beta.dist(50, 50), False, True),
        (lambda: pm.TruncatedNormal.dist(10, 0.1, lower=5), True, True),
        (lambda: pm.Truncated.dist(pm.Gumbel.dist(0, 1), upper=100), True, True),
        (lambda: pm.Poisson.dist(3), True, True),
        (lambda: pm.CustomDist.dist(logp=lambda x: pt.log(pt.maximum(1 - x, 0))), False, True),
    ],
)
def test_a_thin_tail_is_no_wall_but_a_bound_is(prior, signed, expected):
    assert has_wall(prior(), signed) is expected


@pytest.mark.parametrize("prior", [mixture, lambda: pm.Gumbel.dist(0, 1)])
def test_a_fit_with_an_unusual_prior_is_the_same_on_two_cores(prior):
    model = small_model(priors={"x": prior()})
    one, two = (unwrap(model.fit(cores=cores, **QUIET)).raw for cores in (1, 2))
    np.testing.assert_array_equal(one, two)


class Scratch(Op):
    """The identity, by way of working memory of its own."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.memory = inputs[0]
        np.sort(np.arange(50_000.0)[::-1])  # lets another thread in
        outputs[0][0] = self.memory


def test_threads_take_turns_at_an_operation_with_memory():
    x = pt.dscalar()
    (step,) = Program([x], [Scratch()(x)]).steps
    assert list(map_in_order(step.operation, range(200), 4)) == list(range(200))


class Doubling(Scratch):
    """Only PyTensor can run it."""

    def perform(self, node, inputs, outputs):
        raise NotImplementedError

    def make_thunk(self, node, storage_map, *arguments, **options):
        def thunk():
            storage_map[node.outputs[0]][0] = 2 * storage_map[node.inputs[0]][0]

        thunk.lazy = False
        return thunk


@pytest.fixture
def quick_pytensor():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def test_pytensor_runs_an_operation_that_the_back_end_cannot(quick_pytensor):
    x, shift = pt.dvector(), pt.dvector()
    doubled = Function([x, shift], [Doubling()(x) + shift], fuse=True)
    with pytest.warns(miate.MiateWarning, match="PyTensor runs it instead"):
        np.testing.assert_array_equal(doubled(np.arange(9.0), 1.0)[0], np.arange(1, 19, 2))
    assert doubled(np.ones(1), 0.0)[0] == 2  # and says so once


def test_a_fault_in_the_graph_is_raised_with_no_word_of_falling_back(quick_pytensor):
    x = pt.dvector()
    with pytest.raises(IndexError):
        Function([x], [x[5]])(np.ones(2))


def test_a_model_is_fitted_where_llvm_cannot_run(quick_pytensor, monkeypatch):
    def refuse(routines):
        raise OSError("no executable memory")

    position = np.array([0.3, -0.2, 0.1])
    expected = target_of(small_model())(position)
    monkeypatch.setattr("miate.imputation.density.kernels._CACHE", {})
    for module in (executable, function):
        monkeypatch.setattr(module, "compile_routines", refuse)
    model, said = small_model(), "OSError: no executable memory"
    with pytest.warns(miate.MiateWarning, match=said):
        found, fit = target_of(model)(position), model.fit(**QUIET)
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)
    assert fit.completed(1)[0].notna().all(axis=None)


@pytest.mark.parametrize("family", [None, Skewed()])
def test_single_precision_in_pytensor_leaves_the_density_alone(family, monkeypatch):
    position = np.array([0.3, -0.2, 0.1])
    expected = target_of(small_model(family, priors={"x": pm.Normal.dist(1, 2)}))(position)
    monkeypatch.setattr("miate.imputation.density.kernels._CACHE", {})
    with pytensor.config.change_flags(floatX="float32"):
        model = small_model(family, priors={"x": pm.Normal.dist(1, 2)})
        found, fit = target_of(model)(position), model.fit(**QUIET)
    # Only constants are rounded to single precision.
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)
    assert fit.convergence.ok
