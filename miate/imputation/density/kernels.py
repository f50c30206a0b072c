"""A family's log-density and its derivatives as functions, all from its one PyTensor graph."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from miate.imputation.backend.function import Function
from miate.imputation.backend.stable import stabilised
from miate.imputation.density.multinomial import MultinomialKernels
from miate.imputation.families import Nominal, traits
from miate.imputation.families.base import Family, Start, Tensor

Kernel = Callable[..., tuple[Any, ...]]
_CACHE: dict[tuple[type, str], "Kernels"] = {}
_MULTINOMIAL = MultinomialKernels()


def parameter_origins(family: Family, start: Start) -> np.ndarray:
    """The unconstrained value of each further parameter, around which its prior is centred."""
    origins = []
    for name, kind in family.parameters.items():
        default = {"scale": start.units[-1], "real": 0.0}.get(kind, 1.0)
        value = start.parameters.get(name, default)
        origins.append(value if kind == "real" else np.log(value))
    return np.array(origins, dtype=float)


def constrain(family: Family, unconstrained: Sequence[Any], xp: Any) -> list[Any]:
    """The family's parameters from their unconstrained values; `xp` is NumPy or PyTensor."""
    values: list[Any] = []
    for kind, value in zip(family.parameters.values(), unconstrained, strict=True):
        value = value if kind == "real" else xp.exp(value)
        values.append(values[-1] + value if kind == "increasing" and values else value)
    return values


def unconstrain(family: Family, values: Sequence[np.ndarray]) -> list[np.ndarray]:
    unconstrained = []
    for k, (kind, value) in enumerate(zip(family.parameters.values(), values, strict=True)):
        value = value - values[k - 1] if kind == "increasing" and k else value
        unconstrained.append(value if kind == "real" else np.log(value))
    return unconstrained


def symbolic_logp(family: Family, y: Tensor, arguments: Sequence[Tensor]) -> Tensor:
    """`family.logp` of its arguments: the predictors, then the unconstrained parameters."""
    count = len(traits.predictors(family))
    eta = arguments[0] if count == 1 else list(arguments[:count])
    parameters = constrain(family, arguments[count:], pt)
    logp = family.logp(y, eta, *parameters)
    if _is_built_in(family):
        return logp
    return stabilised(logp, [y, *arguments[:count], *parameters])


def _is_built_in(family: Family) -> bool:
    parts = (part for part in vars(family).values() if isinstance(part, Family))
    return type(family).__module__.startswith("miate.") and all(map(_is_built_in, parts))


class Kernels:
    """Functions of `(y, *arguments)`, each built when first asked for."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._y = pt.dvector()
        count = len(traits.predictors(family)) + len(family.parameters)
        # A copy of each parameter for each point makes the gradient of the sum one per point.
        self._arguments = [pt.dvector() for _ in range(count)]

    @staticmethod
    def of(family: Family) -> "Kernels | MultinomialKernels":
        if type(family) is Nominal:
            return _MULTINOMIAL
        return _CACHE.setdefault((type(family), repr(vars(family))), Kernels(family))

    @cached_property
    def logp(self) -> Kernel:
        predictors = self._arguments[: len(traits.predictors(self._family))]
        arguments = predictors + [pt.dscalar() for _ in self._family.parameters]
        logp = symbolic_logp(self._family, self._y, arguments)
        return Function([self._y, *arguments], [logp], fuse=True)

    @cached_property
    def gradient(self) -> Kernel:
        return Function([self._y, *self._arguments], self._first, fuse=True)

    @cached_property
    def gradient_and_hessian(self) -> Kernel:
        """The first derivatives, then the second for each pair of arguments in order."""
        second = [
            derivative
            for k, first in enumerate(self._first)
            for derivative in _derivatives(first, self._arguments[k:])
        ]
        return Function([self._y, *self._arguments], self._first + second, fuse=True)

    @cached_property
    def _first(self) -> list[Tensor]:
        return _derivatives(symbolic_logp(self._family, self._y, self._arguments), self._arguments)


def _derivatives(values: Tensor, arguments: Sequence[Tensor]) -> list[Tensor]:
    seed = {values: pt.ones_like(values)}
    return pt.grad(None, list(arguments), known_grads=seed, disconnected_inputs="ignore")
