"""Run a program on vectors of any length."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from miate.imputation.backend.fallback import Fallback
from miate.imputation.backend.jit import Routine, compile_routines
from miate.imputation.backend.loops import WIDTH, fused_loop
from miate.imputation.backend.program import Program, Step
from miate.imputation.backend.schedule import Fused, schedule
from miate.imputation.backend.vector import has_instruction

Values = dict[int, Any]


class _NotElementwise(ValueError):
    """A fault of the graph, which PyTensor would run without a word."""


class Function:
    """`outputs` as a function of `inputs`, by NumPy.

    With `fuse`, every input is a number or a vector, the vectors share one length, and the work on
    them is done in compiled loops.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], *, fuse: bool = False
    ) -> None:
        self._inputs, self._outputs, self._fuse = inputs, outputs, fuse
        self._fallback: Fallback | None = None
        self._plans: dict[tuple[bool, ...], list[Callable[[Values], None]]] = {}

    def __call__(self, *inputs: Any) -> tuple[Any, ...]:
        if self._fallback is None:
            try:
                return self._run(inputs)
            except (_NotElementwise, MemoryError):
                raise
            except Exception as error:
                self._fallback = Fallback(self._inputs, self._outputs, self._typed(inputs), error)
        return tuple(self._fallback(*self._typed(inputs)))

    @cached_property
    def _program(self) -> Program:
        return Program(self._inputs, self._outputs)

    @cached_property
    def _plain(self) -> list[Callable[[Values], None]]:
        return [_numpy_task(step) for step in self._program.steps]

    def _typed(self, values: Sequence[Any]) -> list[np.ndarray]:
        """PyTensor takes no number in place of a vector."""
        arrays = [np.asarray(value, dtype=float) for value in values]
        if not self._fuse:
            return arrays
        pairs = zip(self._inputs, arrays, np.broadcast_arrays(*arrays), strict=True)
        return [np.array(full, ndmin=1) if v.type.ndim else array for v, array, full in pairs]

    def _run(self, inputs: Sequence[Any]) -> tuple[Any, ...]:
        program, tasks = self._program, self._plain
        values = program.constants | dict(enumerate(inputs))
        with np.errstate(all="ignore"):
            if self._fuse and np.size(inputs[0]) >= WIDTH:
                are_vectors = tuple(np.ndim(value) > 0 for value in inputs)
                if are_vectors not in self._plans:
                    self._plans[are_vectors] = self._plan(are_vectors)
                tasks = self._plans[are_vectors]
            for task in tasks:
                task(values)
        return tuple(values[name] for name in program.outputs)

    def _plan(self, are_vectors: Sequence[bool]) -> list[Callable[[Values], None]]:
        program = self._program
        long = {name for name in program.inputs if are_vectors[name]}
        for step in program.steps:
            if long.intersection(step.arguments):
                long.add(step.name)
        fusable = {
            step.name: "long"
            for step in program.steps
            if step.name in long and has_instruction(step.kind, step.dtype)
        }
        order = schedule(program.steps, fusable, program.outputs)
        loops = [item for item in order if isinstance(item, Fused)]
        texts = (fused_loop(loop, set(loop.arguments) - long, WIDTH) for loop in loops)
        addresses = dict(zip(loops, compile_routines(texts), strict=True))
        return [
            _loop_task(item, addresses[item], long)
            if isinstance(item, Fused)
            else _numpy_task(item)
            for item in order
        ]


def _numpy_task(step: Step) -> Callable[[Values], None]:
    def run(values: Values) -> None:
        values[step.name] = step.operation(*[values[name] for name in step.arguments])

    return run


def _loop_task(fused: Fused, address: int, long: set[int]) -> Callable[[Values], None]:
    routine, table = Routine(address), ctypes.c_void_p * (len(fused.arguments) + len(fused.results))
    dtypes = {step.name: step.dtype for step in fused.steps if not step.dtype.startswith("float")}

    def run(values: Values) -> None:
        arrays = [np.ascontiguousarray(values[name], dtype=float) for name in fused.arguments]
        length = max(array.size for array in arrays)
        for name, array in zip(fused.arguments, arrays, strict=True):
            if array.size != (length if name in long else 1):
                raise _NotElementwise("A family's logp must work element by element.")
        results = np.empty((len(fused.results), length))
        first = results.ctypes.data
        addresses = [array.ctypes.data for array in arrays]
        routine(length, table(*addresses, *range(first, first + results.nbytes, 8 * length)))
        for name, result in zip(fused.results, results, strict=True):
            values[name] = result.astype(dtypes[name]) if name in dtypes else result

    return run
