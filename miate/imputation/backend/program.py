"""A PyTensor graph as a straight line of steps, with repeated and constant work taken out."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from miate.imputation.backend.operations import (
    Operation,
    array_operation,
    elementwise_operation,
    widened,
)
from miate.imputation.backend.vector import INSTRUCTIONS

_PASS_THROUGH = {"DisconnectedGrad", "ZeroGrad", "SpecifyShape", "CheckParameterValue", "Assert"}
_LARGEST_MULTIPLIED_POWER = 6


@dataclass(frozen=True, eq=False)
class Step:
    """`name = operation(*arguments)`. `kind` is the name of PyTensor's operation."""

    name: int
    kind: str
    operation: Operation
    arguments: tuple[int, ...]
    dtype: str


class Program:
    """Values are numbered: the inputs, then the data, then constants and steps as they come."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], data: Sequence[Variable] = ()
    ) -> None:
        given = [*inputs, *data]
        self.inputs, self.data = range(len(inputs)), range(len(inputs), len(given))
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self._names = {variable: k for k, variable in enumerate(given)}
        self._known: dict[Hashable, int] = {k: k for k in range(len(given))}
        with np.errstate(all="ignore"):
            for node in toposort(outputs, blockers=given):
                self._translate(node)
        self.outputs = tuple(self._name(output) for output in outputs)
        self.steps = ancestors(self.steps, self.outputs)
        del self._names  # it would keep the graph, and so its data, alive in a cache

    @property
    def signature(self) -> Hashable:
        """Equal for two graphs that differ only in their data."""
        return tuple(self._known), self.outputs

    def _name(self, variable: Variable) -> int:
        if variable not in self._names:
            value = variable.data if isinstance(variable, Constant) else variable.get_value()
            self._names[variable] = self._constant(value)
        return self._names[variable]

    def _constant(self, value: Any) -> int:
        key: Hashable = ("constant", repr(value) if not isinstance(value, np.ndarray) else "")
        if isinstance(value, np.ndarray | np.generic):
            value = np.asarray(value, dtype=float if value.dtype == np.float32 else None)[()]
            key = (value.dtype.str, value.shape, value.tobytes())
        name = self._known.setdefault(key, len(self._known))
        self.constants[name] = value
        return name

    def _add(
        self, key: Hashable, kind: str, operation: Operation, arguments: Sequence[int], dtype: str
    ) -> int:
        if all(name in self.constants for name in arguments):
            return self._constant(operation(*(self.constants[name] for name in arguments)))
        key = (key, tuple(arguments))
        if key not in self._known:
            self._known[key] = len(self._known)
            self.steps.append(Step(self._known[key], kind, operation, tuple(arguments), dtype))
        return self._known[key]

    def _translate(self, node: Apply) -> None:
        op, kind, output = node.op, type(node.op).__name__, node.outputs[0]
        if kind in _PASS_THROUGH:
            self._names[output] = self._name(node.inputs[0])
        elif isinstance(op, OpFromGraph):
            self._inline(node)
        elif isinstance(op, Elemwise) and len(node.outputs) == 1:
            self._names[output] = self._translate_elementwise(node)
        else:
            arguments = [self._name(variable) for variable in node.inputs]
            kind = "Set" if getattr(op, "set_instead_of_inc", False) else kind
            dtype = widened(getattr(output, "dtype", ""))
            if len(node.outputs) == 1:
                self._names[output] = self._add(op, kind, array_operation(node), arguments, dtype)
                return
            whole = array_operation(node)
            for k, part in enumerate(node.outputs):
                one, dtype = _compose(itemgetter(k), whole), widened(getattr(part, "dtype", ""))
                self._names[part] = self._add((op, k), kind, one, arguments, dtype)

    def _inline(self, node: Apply) -> None:
        """The inner graph as steps of our own, since to perform it PyTensor would compile it."""
        inputs, outputs = node.op.inner_inputs, node.op.inner_outputs
        outer = self._names
        self._names = dict(zip(inputs, [*map(self._name, node.inputs)], strict=True))
        for inner in toposort(outputs, blockers=inputs):
            self._translate(inner)
        outer.update(zip(node.outputs, map(self._name, outputs), strict=True))
        self._names = outer

    def _translate_elementwise(self, node: Apply) -> int:
        scalar, output = node.op.scalar_op, node.outputs[0]
        kind, inputs = type(scalar).__name__, list(node.inputs)
        # NumPy broadcasts by itself, so explicit broadcasts go wherever one input has the shape.
        bare = [_unbroadcast(variable) for variable in inputs]
        if any(variable.broadcastable == output.broadcastable for variable in bare):
            inputs = bare
        names = [self._name(variable) for variable in inputs]
        if kind == "Pow" and inputs[0].type == output.type and output.dtype == "float64":
            power = np.ravel(self.constants.get(names[1], ()))
            if power.size == 1 and power[0] in range(1, _LARGEST_MULTIPLIED_POWER + 1):
                name = names[0]
                for _ in range(int(power[0]) - 1):
                    name = self._add("Mul", "Mul", np.multiply, [name, names[0]], "float64")
                return name
        dtype = widened(output.dtype)
        operation = elementwise_operation(scalar, dtype, [v.dtype for v in inputs])
        # Operations of one kind can differ, as two inner loops do.
        key = kind if kind in INSTRUCTIONS else scalar
        return self._add((key, dtype), kind, operation, names, dtype)


def elementwise_kind(variable: Variable) -> str:
    """The name of the elementwise operation that gives `variable`, if one does."""
    op = variable.owner and variable.owner.op
    return type(op.scalar_op).__name__ if isinstance(op, Elemwise) else ""


def ancestors(steps: Sequence[Step], names: Iterable[int]) -> list[Step]:
    """The steps that `names` need."""
    needed = set(names)
    for step in reversed(steps):
        if step.name in needed:
            needed.update(step.arguments)
    return [step for step in steps if step.name in needed]


def _compose(outer: Operation, inner: Operation) -> Operation:
    return lambda *arguments: outer(inner(*arguments))


def _unbroadcast(variable: Variable) -> Variable:
    """The variable behind any broadcasts that only repeat it."""
    while variable.owner is not None:
        op, inputs = variable.owner.op, variable.owner.inputs
        if isinstance(op, DimShuffle) and op.is_left_expand_dims:
            variable = inputs[0]
        elif elementwise_kind(variable) == "Second":
            variable = inputs[1]
        else:
            break
    return variable
