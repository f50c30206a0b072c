"""Turn PyMC's log-densities into graphs that the back end runs, element by element."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import toposort

from miate.imputation.backend.executable import Executable
from miate.imputation.backend.fallback import Fallback
from miate.imputation.backend.function import Function
from miate.imputation.backend.operations import array_operation
from miate.imputation.backend.program import Program
from miate.imputation.families.base import Tensor

Compiled = Callable[..., list[np.ndarray]]
# By operation, where its indices start among its inputs.
_FIRST_INDEX = {"AdvancedSubtensor": 1, "AdvancedIncSubtensor": 2}


def compiled(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], example: Sequence[np.ndarray]
) -> Callable[[], Compiled]:
    """A maker of functions, each with its own memory, which the next call overwrites."""
    try:
        executable = Executable(Program(inputs, outputs), [], example)
        executable.instance()(*example)
        return executable.instance
    except MemoryError:
        raise
    except Exception as error:
        fallback = Fallback(inputs, outputs, example, error)
        return lambda: fallback


def prepared(
    logps: Sequence[Tensor], inputs: Sequence[Tensor], example: Sequence[np.ndarray]
) -> list[Tensor]:
    """The same densities with checks by element, and with indexing that compiles."""
    nodes, changing = list(toposort(logps)), set(inputs)
    for node in nodes:
        if changing.intersection(node.inputs):
            changing.update(node.outputs)
    checks = {node for node in nodes if isinstance(node.op, CheckParameterValue)}
    picks = {
        node
        for node in nodes
        if (first := _FIRST_INDEX.get(type(node.op).__name__))
        and getattr(node.op, "set_instead_of_inc", True)
        and node.outputs[0] in changing
        and changing.isdisjoint(node.inputs[first:])
    }
    asked = [part for node in checks for part in (node.inputs[0], *_conditions(node.inputs[1]))]
    asked += [variable for node in picks for variable in node.inputs]
    values = dict(zip(asked, Function(inputs, asked)(*example), strict=True))

    new: dict[Tensor, Tensor] = {}
    for node in nodes:
        given = [new.get(variable, variable) for variable in node.inputs]
        if node in checks:
            shapes = (np.shape(values[v]) for v in (node.inputs[0], *_conditions(node.inputs[1])))
            new[node.outputs[0]] = _checked(given[0], list(_conditions(given[1])), *shapes)
        elif node in picks:
            new[node.outputs[0]] = _picked(node, given, [values[v] for v in node.inputs])
        else:
            copy = node.clone_with_new_inputs(given, strict=False)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(logp, logp) for logp in logps]


def _conditions(test: Tensor) -> Iterator[Tensor]:
    if test.owner and type(test.owner.op).__name__ in ("ScalarFromTensor", "All", "MakeVector"):
        for part in test.owner.inputs:
            yield from _conditions(part)
    else:
        yield pt.as_tensor(test)


def _checked(logp: Tensor, conditions: list[Tensor], shape: Any, *shapes: Any) -> Tensor:
    """PyMC makes every row impossible if one row's parameter is. Here only that row becomes so."""
    for holds, own in zip(conditions, shapes, strict=True):
        kept = len(shape) if own[: len(shape)] == shape else 0
        if np.prod(own[kept:]) > 1:
            holds = holds.all(axis=tuple(range(kept, holds.ndim)))
        logp = pt.switch(holds.reshape(own[:kept]) if holds.ndim > kept else holds, logp, -np.inf)
    return logp


def _picked(node: Any, given: list[Tensor], values: list[Any]) -> Tensor:
    """Indexing by masks or on several axes, as by positions in a vector, which compiles."""
    first = _FIRST_INDEX[type(node.op).__name__]
    sizes = np.cumsum([0, *map(np.size, values[:first])])
    marks = [np.arange(*sizes[k : k + 2]).reshape(np.shape(values[k])) for k in range(first)]
    at = np.asarray(array_operation(node)(*marks, *values[first:]), dtype=int)
    source = pt.concatenate([part.ravel() for part in given[:first]]).astype(given[0].dtype)
    return source[at.ravel()].reshape(at.shape)
