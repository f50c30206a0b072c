"""The prior: independent normals on the standardised parameters, but where the user named one."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from miate.errors import MiateError
from miate.imputation.backend.function import Function
from miate.imputation.backend.program import elementwise_kind
from miate.imputation.backend.stable import stabilised
from miate.imputation.density.factors import INTERCEPT, Factor
from miate.imputation.density.joint import Joint
from miate.imputation.density.kernels import constrain
from miate.imputation.families.base import Tensor

_PROBES = np.geomspace(1e-9, 1e9, 4001)
# A log-density this far below its peak is beyond any chain's reach.
_VANISHED = 25
_KNOWN = Constant, SharedVariable


def named_prior_logp(factor: Factor, raw: Tensor) -> Tensor:
    """What to add to the default log-prior to put the user's priors in its place."""
    total = pt.as_tensor(np.float64(0))
    for name, position, value, log_jacobian in _named(factor, raw):
        default = -0.5 * pt.sqr(raw[position] / factor.prior_sd[position])
        total += stabilised(pm.logp(factor.priors[name], value), [value]) + log_jacobian - default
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
                _require_usable(factor)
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


def _require_usable(factor: Factor) -> None:
    for name, prior in factor.priors.items():
        if problem := _problem(prior, factor.family.parameters.get(name, "real") == "real"):
            raise MiateError(f"The prior for {name!r} in {factor.conditional.formula!r} {problem}")


def _problem(prior: Tensor, signed: bool) -> str:
    plain = "Give one PyMC distribution with numbers for its parameters, such as"
    if not prior.dtype.startswith("float"):
        return f"is not continuous, as NUTS needs. {plain} pm.Normal.dist(0, 1)."
    value = pt.dscalar()
    try:
        logp = stabilised(pm.logp(prior, value, warn_rvs=False), [value])
    except (AttributeError, NotImplementedError, RuntimeError, TypeError, ValueError):
        return f"has no density that PyMC can work out. {plain} pm.Normal.dist(0, 1)."
    if rvs_in_graph(logp):
        return (
            f"has a random parameter, and hierarchical priors are not supported. {plain} "
            "pm.StudentT.dist(nu=3, sigma=1), which is a normal with an uncertain scale."
        )
    if any(v is not value and not isinstance(v, _KNOWN) for v in graph_inputs([logp])):
        return f"has a parameter with no value. {plain} pm.Normal.dist(0, 1)."
    if has_wall(prior, signed):
        # A wall inside a parameter's range would stop NUTS, and void the normal approximation.
        return (
            "rules out part of its range, or has an impossible parameter. Use one that does not, "
            "such as a normal for a coefficient or a half-normal for a scale."
        )
    return ""


def has_wall(prior: Tensor, signed: bool) -> bool:
    """Whether `prior` rules out any positive number, or with `signed` any number.

    A tail that is too thin for floating point, as a Gumbel's is, rules out nothing.
    """
    value, probes = pt.dvector(), np.concatenate([-_PROBES[::-1], _PROBES]) if signed else _PROBES
    graph = pm.logp(prior, value)
    (logp,) = Function([value], [stabilised(graph, [value])])(probes)
    finite = np.isfinite(logp)
    if finite.all() or not finite.any():
        return not finite.any()
    if any(np.any(ruled) for ruled in Function([value], _exclusions(graph))(probes[~finite])):
        return True
    edges = np.flatnonzero(finite[:-1] != finite[1:])
    at_zero = probes[edges] * probes[edges + 1] < 0
    last = logp[edges + finite[edges + 1]]
    return bool(np.any(at_zero | (last > logp[finite].max() - _VANISHED)))


def _exclusions(logp: Tensor) -> list[Tensor]:
    """The conditions on which `logp` switches to minus infinity, as PyMC's bounds do."""
    return [
        pt.eq(variable.owner.inputs[0], taken)
        for variable in ancestors([logp])
        if elementwise_kind(variable) == "Switch"
        for taken, branch in zip((1, 0), variable.owner.inputs[1:], strict=True)
        if _is_minus_infinity(branch)
    ]


def _is_minus_infinity(branch: Tensor) -> bool:
    sources = list(graph_inputs([branch]))
    return len(sources) == 1 and np.all(getattr(sources[0], "data", 0) == -np.inf).item()
