from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from tables import QUIET, encode

import miate
from miate.imputation.density.kernels import Kernels, unconstrain
from miate.imputation.families import traits
from miate.imputation.families.defaults import infer_family


class Table:
    """A distribution over listed values, from their probabilities (value, row)."""

    def __init__(self, probabilities, first=0):
        self.probabilities, self.first = np.array(probabilities), first

    def logpdf(self, y):
        return np.log(self.probabilities[(y - self.first).astype(int), np.arange(len(y))])

    def rvs(self, random_state):
        passed = random_state.random(self.probabilities.shape[1]) > self.probabilities.cumsum(0)
        return passed.sum(0) + float(self.first)


def cumulative(cdfs, first=0):
    return Table(np.diff(cdfs, axis=0, prepend=0, append=1), first)


class Clipped:
    def __init__(self, eta, sigma, low, high):
        self.normal, self.low, self.high = stats.norm(eta, sigma), low, high

    def logpdf(self, y):
        inside = np.where(y >= self.high, self.normal.logsf(y), self.normal.logpdf(y))
        return np.where(y <= self.low, self.normal.logcdf(y), inside)

    def rvs(self, random_state):
        return np.clip(self.normal.rvs(random_state=random_state), self.low, self.high)


class ZeroOrGamma:
    def __init__(self, eta, shape):
        self.chance = special.expit(eta[0])
        self.amount = stats.gamma(shape, scale=np.exp(eta[1]) / shape)

    def logpdf(self, y):
        return np.where(y > 0, np.log(self.chance) + self.amount.logpdf(y), np.log1p(-self.chance))

    def rvs(self, random_state):
        positive = random_state.random(len(self.chance)) < self.chance
        return positive * self.amount.rvs(random_state=random_state)


def truncated(eta, sigma, low, high):
    return stats.truncnorm((low - eta) / sigma, (high - eta) / sigma, eta, sigma)


ONE, TWO = [[0.5, 0.7]], [[0.5, 0.7], [-0.3, -0.4]]
# The family, its intercept and slope for each predictor, its parameters, and SciPy's twin.
CASES = {
    "normal": (miate.Normal(), ONE, [1.5], stats.norm),
    "student": (miate.StudentT(), ONE, [1.5, 4.0], lambda e, s, nu: stats.t(nu, e, s)),
    "lognormal": (miate.LogNormal(), ONE, [0.6], lambda e, s: stats.lognorm(s, scale=np.exp(e))),
    "gamma": (miate.Gamma(), ONE, [3.0], lambda e, k: stats.gamma(k, scale=np.exp(e) / k)),
    "beta": (
        miate.Beta(),
        ONE,
        [9.0],
        lambda e, k: stats.beta(k * special.expit(e), k * special.expit(-e)),
    ),
    "truncated": (miate.TruncatedNormal(-1, 3), ONE, [0.9], lambda e, s: truncated(e, s, -1, 3)),
    "half": (miate.TruncatedNormal(-0.5), ONE, [0.9], lambda e, s: truncated(e, s, -0.5, np.inf)),
    "censored": (miate.Censored(0, 2), ONE, [1.0], lambda e, s: Clipped(e, s, 0, 2)),
    "limit": (miate.Censored(high=1), ONE, [1.0], lambda e, s: Clipped(e, s, -np.inf, 1)),
    "two-part": (miate.TwoPart(), TWO, [2.0], ZeroOrGamma),
    "constant chance": (
        miate.TwoPart(constant_chance=True),
        ONE,
        [2.0, 1.5],
        lambda e, k, log_odds: ZeroOrGamma([np.full_like(e, log_odds), e], k),
    ),
    "logit": (miate.Bernoulli(), ONE, [], lambda e: cumulative([special.expit(-e)])),
    "probit": (miate.Bernoulli("probit"), ONE, [], lambda e: cumulative([special.ndtr(-e)])),
    "nominal": (miate.Nominal(), TWO, [], lambda e: Table(special.softmax([0 * e[0], *e], axis=0))),
    "ordinal": (
        miate.Ordinal(),
        ONE,
        [0.8, 2.0],
        lambda e, *cuts: cumulative([special.expit(cut - e) for cut in (0, *cuts)]),
    ),
    "rounded": (
        miate.Rounded(-1, 2),
        ONE,
        [1.1],
        lambda e, s: cumulative([special.ndtr((k - e) / s) for k in (-0.5, 0.5, 1.5)], -1),
    ),
    "poisson": (miate.Poisson(), ONE, [], lambda e: stats.poisson(np.exp(e))),
    "negative binomial": (
        miate.NegativeBinomial(),
        ONE,
        [3.0],
        lambda e, k: stats.nbinom(k, k / (k + np.exp(e))),
    ),
}
every_family = pytest.mark.parametrize("case", CASES)


def simulate(case, n):
    family, coefficients, parameters, twin = CASES[case]
    rng = np.random.default_rng(1)
    x = rng.uniform(-1.5, 1.5, n)
    etas = [intercept + slope * x for intercept, slope in coefficients]
    distribution = twin(etas[0] if len(etas) == 1 else etas, *parameters)
    frame = pd.DataFrame({"x": x, "v": distribution.rvs(random_state=rng).astype(float)})
    family = traits.bind(family, encode(frame, ["v"])["v"])
    return frame, family, etas, distribution


@every_family
def test_density_matches_scipy_and_derivatives_match_differences(case):
    frame, family, etas, twin = simulate(case, 200)
    y, kernels = frame.v.to_numpy(), Kernels.of(family)
    arguments = [*etas, *unconstrain(family, CASES[case][2])]
    expected = twin.logpdf(y) if hasattr(twin, "logpdf") else twin.logpmf(y)
    np.testing.assert_allclose(kernels.logp(y, *arguments)[0], expected, rtol=1e-9, atol=1e-10)

    def difference(function, k):
        up, down = ([a + h * (j == k) for j, a in enumerate(arguments)] for h in (1e-5, -1e-5))
        return (function(y, *up) - function(y, *down)) / 2e-5

    found = kernels.gradient_and_hessian(y, *arguments)
    numerical = [difference(lambda *a: kernels.logp(*a)[0], k) for k in range(len(arguments))]
    pairs = combinations_with_replacement(range(len(numerical)), 2)
    numerical += [difference(lambda *a, j=j: kernels.gradient(*a)[j], k) for j, k in pairs]
    for ours, theirs in zip(found, numerical, strict=True):
        np.testing.assert_allclose(ours + 0 * y, theirs + 0 * y, rtol=1e-5, atol=1e-6)


@every_family
def test_draws_follow_the_density(case):
    frame, family, etas, _ = simulate(case, 4000)
    eta = etas[0] if len(etas) == 1 else etas
    drawn = family.draw(np.random.default_rng(2), eta, *CASES[case][2])
    for half in (frame.x < 0, frame.x >= 0):
        assert stats.ks_2samp(drawn[half], frame.v[half], method="asymp").pvalue > 1e-4


@every_family
def test_an_incomplete_confounder_recovers_its_parameters_and_its_cells(case):
    frame, family, _, _ = simulate(case, 700)
    rng = np.random.default_rng(3)
    truth = frame.v.copy()
    frame["w"] = 0.6 * truth + rng.normal(size=len(frame))
    missing = rng.random(len(frame)) < special.expit(frame.w - frame.w.mean() - 1.3)
    frame["v"] = truth.mask(missing)
    child = "w ~ C(v)" if case == "nominal" else "w ~ v"
    conditionals = [miate.Conditional("v ~ x", CASES[case][0]), miate.Conditional(child)]
    fit = miate.JointModel(frame, conditionals).fit(**QUIET)

    expected = {"v_coef": np.squeeze(CASES[case][1])}
    expected |= {f"v_{k}": v for k, v in zip(family.parameters, CASES[case][2], strict=True)}
    for name, value in expected.items():
        draws = fit.idata.posterior[name]
        z = (draws.mean(["chain", "draw"]) - value) / draws.std(["chain", "draw"])
        assert np.abs(z).max() < 4, name

    imputed = np.array([table.v[missing] for table in fit.completed(10)])
    assert traits.holds(family, np.concatenate([truth, imputed.ravel()])).all()
    # Cells go missing where w is high, so ignoring w would miss this mean by far.
    gap = imputed.mean(axis=0) - truth[missing]
    error = np.hypot(gap.std() / np.sqrt(len(gap)), imputed.mean(axis=1).std())
    assert abs(gap.mean()) < 4 * error


RNG = np.random.default_rng(4)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (RNG.choice([1, 2], 500), miate.Bernoulli()),
        (RNG.choice(["no", "yes"], 500), miate.Bernoulli()),
        (RNG.choice(["a", "b", "c"], 500), miate.Nominal()),
        (pd.Categorical(RNG.choice(["a", "b", "c"], 500), ordered=True), miate.Ordinal()),
        (RNG.integers(1, 6, 500), miate.Ordinal()),
        (RNG.negative_binomial(2, 0.35, 500), miate.NegativeBinomial()),
        (RNG.normal(size=500), miate.Normal()),
        (RNG.normal(20, 2, 500), miate.TruncatedNormal(0)),
        (RNG.lognormal(2, 1, 500), miate.LogNormal()),
        (RNG.gamma(1.2, 5, 500), miate.Gamma()),
        (RNG.beta(2, 3, 500), miate.Beta()),
        (RNG.gamma(1.2, 5, 500) * (RNG.random(500) < 0.6), miate.TwoPart()),
        (
            RNG.lognormal(2, 1, 500) * (RNG.random(500) < 0.98),
            miate.TwoPart(miate.LogNormal(), constant_chance=True),
        ),
        (RNG.normal(2, 1, 500).clip(0), miate.Censored(0)),
        (RNG.normal(1, 1, 2000).clip(0), miate.Censored(0)),
        (RNG.normal(5, 4, 2000).round().clip(0), miate.Censored(0)),
        (RNG.poisson(8, 2000) * (RNG.random(2000) < 0.7), miate.TwoPart()),
    ],
)
def test_inferred_family(values, expected):
    assert infer_family(encode(pd.DataFrame({"v": values}), ["v"])["v"]) == expected


@pytest.mark.parametrize(
    "build",
    [
        miate.Censored,
        lambda: miate.Censored(5, 0),
        lambda: miate.Rounded(0.5, 4),
        lambda: miate.Bernoulli("log"),
    ],
)
def test_impossible_settings_are_refused(build):
    with pytest.raises(miate.MiateError):
        build()
