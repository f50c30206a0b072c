"""The PyMC model's log-density and gradient, on the scale where NUTS works best."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from miate.errors import MiateError
from miate.imputation.backend.executable import Executable
from miate.imputation.backend.fallback import Fallback
from miate.imputation.backend.program import Program
from miate.imputation.families.base import Tensor
from miate.imputation.sampling.expansion import SPECTRUM, Expansion
from miate.imputation.sampling.free_variables import LATENT
from miate.imputation.sampling.mode import inverse_root
from miate.support.guest import ONE_AT_A_TIME

_MOST_CACHED = 16
_PROGRAMS: dict[Hashable, Program] = {}


class Target:
    """The density of a position: whitened parameters, then the latent cells if there are any.

    The parameters are `centre + root @ position[:size]`, which amounts to a dense mass matrix.
    Given the model's `expansion` at `centre`, the axes are turned to its own: it needs no matrix.
    """

    def __init__(
        self,
        model: pm.Model,
        centre: np.ndarray,
        root: np.ndarray,
        expansion: Expansion | None = None,
    ) -> None:
        self.centre, self.root, self.size = centre, root, len(centre)
        self._curvature = np.zeros(self.size)
        if expansion is not None:
            self._curvature, axes = np.linalg.eigh(root.T @ expansion.information @ root)
            self.root = root @ axes
        continuous = model.value_vars
        sizes = tuple(value.type.shape[0] for value in continuous)
        self.dimension = sum(sizes)
        self.has_latent_cells = continuous[-1].name == LATENT

        with ONE_AT_A_TIME:
            logp, origin = model.logp(), np.zeros(self.dimension)
        self._executable: Executable | None = None
        self._function: Callable[..., list[np.ndarray]]
        try:
            with ONE_AT_A_TIME:
                self._executable = self._compile(logp, continuous, sizes, expansion is not None)
            self._function = self._executable.instance()
            self._function(origin)
        except MemoryError:
            raise
        except Exception as error:
            position, outputs = _whitened(logp, continuous, centre, self.root, 0 * self._curvature)
            self._executable, self._function = None, Fallback([position], outputs, [origin], error)

    def _compile(
        self, logp: Tensor, continuous: Sequence[Tensor], sizes: Hashable, is_turned: bool
    ) -> Executable:
        data = [v for v in graph_inputs([logp]) if isinstance(v, SharedVariable)]
        signature = sizes, Program(continuous, [logp], data).signature
        if (program := _PROGRAMS.pop(signature, None)) is None:
            given = pt.dvector(), pt.dmatrix(), pt.dvector()
            position, outputs = _whitened(logp, continuous, *given)
            program = Program([position], outputs, [*given, *data])
        _PROGRAMS[signature] = program
        if len(_PROGRAMS) > _MOST_CACHED:
            del _PROGRAMS[next(iter(_PROGRAMS))]
        values = [self.centre, self.root, self._curvature]
        for shared in data:
            value = shared.get_value(borrow=True)
            values.append(0 * value[..., :1] if is_turned and shared.name == SPECTRUM else value)
        return Executable(program, values, [np.zeros(self.dimension)])

    def for_thread(self) -> "Target":
        """The same density with its own working memory."""
        other = copy.copy(self)
        if self._executable is not None:
            other._function = self._executable.instance()
        return other

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient, total, *_ = self._function(position)
        if math.isfinite(total):
            return float(logp), gradient.copy()
        return -np.inf, np.zeros(self.dimension)

    def parameters(self, position: np.ndarray) -> np.ndarray:
        return self.centre + position[..., : self.size] @ self.root.T

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from the normal approximation, pulled in until the density there is sound."""
        floor = self(np.zeros(self.dimension))[0] - 5 * self.dimension - 20
        for shrink in 0.5 ** np.arange(20):
            position = shrink * rng.standard_normal(self.dimension)
            if self(position)[0] > floor:
                return position
        raise MiateError(
            "The model's density is not finite near its mode, so NUTS cannot start. Check each "
            "family against its column, and look for extreme values."
        )


class NormalTarget(Target):
    """That of a model whose rows are all expanded. With its normal prior, of this `precision`, the
    density of the whitened parameters is the standard normal's, and needs no graph."""

    has_latent_cells = False

    def __init__(self, mode: np.ndarray, expansion: Expansion, precision: np.ndarray) -> None:
        self.root = inverse_root(expansion.information + precision)
        self.size = self.dimension = len(precision)
        self.centre = mode + self.root @ ((expansion.gradient - precision @ mode) @ self.root)

    def for_thread(self) -> "Target":
        return self

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return -0.5 * float(position @ position), -position


def _whitened(
    logp: Tensor, continuous: Sequence[Tensor], centre: Tensor, root: Tensor, curvature: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """A position, and of that: `logp`, its gradient, and a sum that is finite if both are.

    All of it is compiled, since whatever Python does for one chain holds up the other.
    """
    position = pt.dvector()
    ends = np.cumsum([value.type.shape[0] for value in continuous])
    size = ends[-1 - (continuous[-1].name == LATENT)]
    parameters = centre + pt.dot(root, position[:size])
    parts = {
        value: pt.specify_shape((position if end > size else parameters)[start:end], end - start)
        for value, start, end in zip(continuous, [0, *ends[:-1]], ends, strict=True)
    }
    logp = graph_replace(logp, {value: part.astype(value.dtype) for value, part in parts.items()})
    logp -= 0.5 * (curvature * pt.sqr(position[:size])).sum()
    gradient = pt.grad(logp, position)
    return position, [logp, gradient, logp + gradient.sum()]
