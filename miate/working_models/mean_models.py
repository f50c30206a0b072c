"""Regressions of a mean: a distribution and a link, and the negative binomial."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from miate.errors import MiateError
from miate.working_models import glm
from miate.working_models.glm import Derivatives, GLMFit
from miate.working_models.paired import PairedFit, paired_likelihood
from miate.working_models.regression_model import Coefficient, Model, Rows, maximise

# A negative binomial that gains less has a 1/theta within 0.05 standard errors of 0.
_LEAST_GAIN_ON_POISSON = 1e-3


class Link(NamedTuple):
    eta: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray]
    #: From the mean, its first two derivatives in eta. None where glm.py has the likelihood.
    slopes: Callable[[np.ndarray], tuple] | None = None


LINKS = {
    "identity": Link(np.positive, np.positive, lambda mean: (1.0, 0.0)),
    "log": Link(np.log, lambda eta: np.exp(np.clip(eta, -200, 200)), lambda mean: (mean, mean)),
    "inverse": Link(np.reciprocal, lambda eta: 1 / eta, lambda mean: (-(mean**2), 2 * mean**3)),
    "logit": Link(special.logit, special.expit),
    "probit": Link(special.ndtri, special.ndtr),
}


class Distribution(NamedTuple):
    variance: Callable[[np.ndarray], np.ndarray]
    #: Of the response and the mean.
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray]
    #: Its first and negated second derivative in the mean.
    derivatives: Callable[[np.ndarray, np.ndarray], tuple]


DISTRIBUTIONS = {
    "gaussian": Distribution(
        np.ones_like, lambda y, m: -((y - m) ** 2) / 2, lambda y, m: (y - m, np.ones_like(m))
    ),
    "binomial": Distribution(
        lambda m: m * (1 - m),
        lambda y, m: special.xlogy(y, m) + special.xlog1py(1 - y, -m),
        lambda y, m: (y / m - (1 - y) / (1 - m), y / m**2 + (1 - y) / (1 - m) ** 2),
    ),
    "poisson": Distribution(
        np.positive, lambda y, m: special.xlogy(y, m) - m, lambda y, m: (y / m - 1, y / m**2)
    ),
    "gamma": Distribution(
        np.square,
        lambda y, m: -y / m - np.log(m),
        lambda y, m: ((y - m) / m**2, (2 * y - m) / m**3),
    ),
}
_DIRECT: dict[tuple[str, str], Callable[[np.ndarray], glm.RowLikelihood]] = {
    ("binomial", "logit"): glm.Logistic,
    ("binomial", "probit"): glm.Probit,
    ("poisson", "log"): glm.Poisson,
}
_BOUNDS = {
    ("binomial", "log"): (-np.inf, 1.0, 'family="poisson", which gives risk ratios too'),
    ("binomial", "identity"): (0.0, 1.0, 'family="gaussian", which gives risk differences too'),
    ("poisson", "identity"): (0.0, np.inf, 'family="gaussian", which gives differences too'),
}


class _ThroughMean:
    """A `RowLikelihood` by the chain rule, scaled so that no tolerance depends on the units."""

    def __init__(self, family: str, link: str, y: np.ndarray) -> None:
        self._distribution, self._link, self._y = DISTRIBUTIONS[family], LINKS[link], y
        self._unit = {"gaussian": y.var(), "poisson": y.mean()}.get(family, 1.0)
        self.safe_move = np.inf if (family, link) == ("gaussian", "identity") else 0.0

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return self._distribution.log_density(self._y, self._link.mean(eta)) / self._unit

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        assert self._link.slopes is not None
        mean = self._link.mean(eta)
        first, second = self._distribution.derivatives(self._y, mean)
        slope, bend = self._link.slopes(mean)
        return first * slope / self._unit, (second * slope**2 - first * bend) / self._unit


def mean_model(rows: Rows, family: str, link: str) -> Model[GLMFit]:
    design, weights, offset = rows.basis.coordinates, rows.weights, rows.offset
    direct = _DIRECT.get((family, link))
    by_row = direct(rows.y) if direct else _ThroughMean(family, link, rows.y)
    level = LINKS[link].eta(np.average(rows.y, weights=weights))
    if not np.isfinite(level):
        raise MiateError(
            f'The response of {rows.what} has no positive mean for link="log". Use link="identity".'
        )
    # Whatever the offset, one of these is likely to keep every mean possible.
    shifts = np.unique([offset.min(), offset.mean(), offset.max()])

    def leverage(fit: GLMFit) -> np.ndarray:
        inverse, curvature = fit.inverse_hessian, weights * by_row.derivatives(fit.eta)[1]
        if (family, link) in _BOUNDS:
            # The observed curvature lies in the few unlikely rows, and overstates their pull.
            expected = _ThroughMean(family, link, LINKS[link].mean(fit.eta))
            curvature = weights * expected.derivatives(fit.eta)[1]
            inverse = np.linalg.inv((design * curvature) @ design.T)
        return curvature * np.einsum("ji,ji->i", inverse @ design, design)

    model = Model(
        replace(glm.glm_likelihood(by_row, design, weights, rows.what, exact=True), offset=offset),
        [(level - shift) * np.eye(len(design))[0] for shift in shifts],
        rows.terms,
        rows.layout,
        lambda fit: LINKS[link].mean(fit.eta),
        leverage,
        bounds=_BOUNDS.get((family, link)),
    )
    if family == "gamma" or link == "identity":
        return replace(model, separation=None)
    if family == "gaussian":
        return replace(model, separation="marks rows whose mean response is not positive")
    return model


def fit_negative_binomial(rows: Rows) -> tuple[Model, GLMFit]:
    """The variance is mean + mean² / theta. The last term is 1/theta, which is 0 for a Poisson."""
    earlier = rows.start
    counts = replace(rows, start=None if earlier is None else earlier[:-1])
    poisson = maximise(limit := mean_model(counts, "poisson", "log"), counts)
    (size, n), y, weights = poisson.design.shape, rows.y, rows.weights
    distinct, which = np.unique(y, return_inverse=True)

    # The second predictor is log(1/theta), the same in every row.
    def height(eta: np.ndarray) -> float:
        mean, theta = np.exp(eta[:n]), np.exp(-eta[n])
        choices = -special.betaln(theta, distinct + 1) - np.log(distinct + theta)
        return weights @ (
            choices[which] + y * (eta[:n] + eta[n]) - (y + theta) * np.log1p(mean / theta)
        )

    def derivatives(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, theta = np.exp(eta[:n]), np.exp(-eta[n])
        share, gap = theta / (theta + mean), (y - mean) / (theta + mean)
        first = (special.psi(distinct + theta) - special.psi(theta))[which]
        first = theta * (first - np.log1p(mean / theta) - gap)
        second = (special.zeta(2, distinct + theta) - special.zeta(2, theta))[which]
        second = theta**2 * second + share * (mean + theta * gap) + first
        own = np.array([share * mean * (1 + gap), -second])
        return np.array([theta * gap, -first]), own, share * mean * gap

    design, layout = np.zeros((size + 1, 2 * n)), np.eye(size + 1)
    design[:size, :n], design[size, n:], layout[:size, :size] = poisson.design, 1.0, rows.layout
    likelihood = paired_likelihood(design, rows, derivatives, height, 0.1)
    likelihood = replace(likelihood, offset=np.r_[rows.offset, np.zeros(n)])
    terms, mean = [*rows.terms, Coefficient("1/theta", "dispersion")], np.exp(poisson.eta)
    moments = weights @ ((y - mean) ** 2 - y) / (weights @ mean**2)
    # The Poisson can be a lesser maximum, if it fits a few large counts closely.
    spreads = [spread for spread in (moments, 0.01, 0.1, 1.0) if spread > 1e-3 / n / mean.max()]
    starts = [np.r_[poisson.coefficients, np.log(spread)] for spread in spreads]
    if earlier is not None and earlier[-1] > 0:
        starts.append(np.linalg.solve(layout, np.r_[earlier[:-1], np.log(earlier[-1])]))
    heights = [height(likelihood.eta(start)) for start in starts]
    floor = weights @ (y * poisson.eta - mean - special.gammaln(y + 1))
    if max(heights) < floor + _LEAST_GAIN_ON_POISSON:
        return replace(limit, terms=terms, layout=layout[:, :size]), poisson
    model = Model(
        likelihood,
        [starts[np.argmax(heights)]],
        terms,
        layout,
        lambda fit: np.exp(fit.eta[:n]),
        PairedFit.leverage,
        separation=None,
        logs_last=True,
    )
    return model, maximise(model, replace(rows, start=None))
