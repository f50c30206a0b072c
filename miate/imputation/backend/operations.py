"""The NumPy form of each PyTensor operation."""

import importlib
import threading
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import special

Operation = Callable[..., Any]

# An operation may keep working memory, as one with an inner graph does, and chains share it. Those
# that only arrange elements keep none.
_STATELESS = {f"pytensor.tensor.{name}" for name in ("basic", "shape", "subtensor", "math")}
_TURN = threading.RLock()


def _in_turn(operation: Operation) -> Operation:
    def run(*arguments: Any) -> Any:
        with _TURN:
            return operation(*arguments)

    return run


def widened(dtype: str) -> str:
    """All arithmetic is in double precision, whatever PyTensor's floatX."""
    return "float64" if dtype.startswith("float") else dtype


def softplus(x: Any) -> Any:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _fill(like: Any, value: Any) -> Any:
    return np.broadcast_to(value, np.broadcast(like, value).shape)


_ELEMENTWISE: dict[str, Operation] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Second": _fill,
    "Softplus": softplus,
    "Sigmoid": special.expit,
    "Switch": np.where,
    "Identity": np.asarray,
    "Clip": np.clip,
    "TriGamma": partial(special.polygamma, 1),
    "PolyGamma": special.polygamma,
}


def elementwise_operation(scalar: Any, dtype: str, given: list[str]) -> Operation:
    kind = type(scalar).__name__
    if kind == "Cast":
        return partial(np.asarray, dtype=dtype)
    if kind in _ELEMENTWISE:
        function = _ELEMENTWISE[kind]
    elif getattr(scalar, "nfunc_spec", None) is None:
        return _in_turn(np.vectorize(scalar.impl, otypes=[dtype]))
    else:
        module, _, name = scalar.nfunc_spec[0].rpartition(".")
        function = getattr(importlib.import_module(module or "numpy"), name)
    if dtype.startswith("float") and "float64" not in given:
        # NumPy would answer a small integer in half precision.
        return lambda *arguments: function(*(np.asarray(a, dtype=float) for a in arguments))
    return function


def array_operation(node: Apply) -> Operation:
    op, kind = node.op, type(node.op).__name__
    if kind == "Dot":
        return np.dot
    if kind == "Sum":
        return partial(np.add.reduce, axis=op.axis, dtype=widened(node.outputs[0].dtype))
    if kind == "DimShuffle":
        order, dropped = [*op.shuffle, *op.drop], [0] * len(op.drop)
        index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *dropped)
        return lambda x: np.asarray(x).transpose(order)[index]
    # Fresh variables, so that a cached program does not keep its first graph's data alive.
    node = Apply(op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])

    def perform(*arguments: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(a) if np.isscalar(a) else a for a in arguments], storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform if type(op).__module__ in _STATELESS else _in_turn(perform)
