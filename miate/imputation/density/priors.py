"""The prior: independent normals on the standardised parameters, but where the user named one."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from miate.errors import MiateError
from miate.imputation.backend.function import Function
from miate.imputation.density.factors import INTERCEPT, Factor
from miate.imputation.density.joint import Joint
from miate.imputation.density.kernels import constrain
from miate.imputation.families.base import Tensor


def named_prior_logp(factor: Factor, raw: Tensor) -> Tensor:
    """What to add to the default log-prior to put the user's priors in its place."""
    total = pt.as_tensor(np.float64(0))
    for name, position, value, log_jacobian in _named(factor, raw):
        default = -0.5 * pt.sqr(raw[position] / factor.prior_sd[position])
        total += pm.logp(factor.priors[name], value) + log_jacobian - default
    return total


def _named(factor: Factor, raw: Tensor) -> Iterator[tuple[str, int, Tensor, Tensor]]:
    """Each parameter with a named prior: its place in `raw`, its value, and the log-Jacobian."""
    theta = factor.origin + factor.unit * raw
    matrix, shift = factor.scaling.to_user
    sampled = [INTERCEPT, *np.array(factor.design.names, dtype=object)[factor.scaling.free]]
    for run in range(0, factor.size, factor.run):
        split = run + factor.predictors * factor.width
        for first in range(run, split, factor.width):
            for name in factor.priors.keys() & set(sampled):
                term = factor.terms.index(name)
                value = pt.dot(matrix[term], theta[first : first + factor.width]) + shift[term]
                yield name, first + sampled.index(name), value, 0.0
        free = [theta[k] for k in range(split, run + factor.run)]
        values = constrain(factor.family, free, pt)
        for k, (name, kind) in enumerate(factor.family.parameters.items()):
            if name in factor.priors:
                yield name, split + k, values[k], 0.0 if kind == "real" else free[k]


class Prior:
    """The log-prior of the joint standardised vector, up to a constant, and its derivatives."""

    def __init__(self, joint: Joint) -> None:
        self._precision = np.concatenate([factor.prior_sd for factor in joint.factors]) ** -2.0
        self._named = []
        for factor in joint.factors:
            if factor.priors:
                _require_whole_range(factor)
                raw, direction = pt.dvector(), pt.dvector()
                logp = named_prior_logp(factor, raw)
                slope = pt.grad(logp, raw)
                bend = pt.grad(pt.dot(slope, direction), raw, disconnected_inputs="ignore")
                function = Function([raw, direction], [logp, slope, bend])
                self._named.append((joint.slices[factor], function))

    def logp(self, raw: np.ndarray) -> float:
        named = sum(function(raw[place], raw[place])[0] for place, function in self._named)
        return float(named - 0.5 * self._precision @ raw**2)

    def gradient(self, raw: np.ndarray) -> np.ndarray:
        total = -self._precision * raw
        for place, function in self._named:
            total[place] += function(raw[place], raw[place])[1]
        return total

    def precision(self, raw: np.ndarray) -> np.ndarray:
        total = np.diag(self._precision)
        for place, function in self._named:
            axes = np.eye(place.stop - place.start)
            total[place, place] -= [function(raw[place], axis)[2] for axis in axes]
        return total


def _require_whole_range(factor: Factor) -> None:
    """A wall inside a parameter's range would stop NUTS, and void the normal approximation."""
    value = pt.dvector()
    for name, prior in factor.priors.items():
        probes = np.array([1e-9, 1e9])
        if factor.family.parameters.get(name, "real") == "real":
            probes = np.concatenate([probes, -probes])
        (logp,) = Function([value], [pm.logp(prior, value)])(probes)
        if not np.isfinite(logp).all():
            raise MiateError(
                f"The prior for {name!r} in {factor.conditional.formula!r} rules out part of its "
                "range. Use one that does not, such as a normal for a coefficient or a "
                "half-normal for a scale."
            )
