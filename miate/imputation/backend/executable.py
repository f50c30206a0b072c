"""Run a program of fixed shapes as a list of native calls over one block of memory."""

import ctypes
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from miate.imputation.backend import loops
from miate.imputation.backend.jit import Routine, compile_routines
from miate.imputation.backend.program import Program, Step, ancestors
from miate.imputation.backend.schedule import Fused, schedule
from miate.imputation.backend.vector import has_instruction

_SHAPE_ONLY = {"Second", "Shape", "Shape_i"}
# These only pick and arrange the elements of their first argument.
_REARRANGING = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Split"}
_REARRANGING |= {"Reshape", "Alloc", "ScalarFromTensor", "TensorFromScalar"}
_SCATTERING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


@dataclass(frozen=True)
class _Cell:
    """A place in the working memory, in doubles."""

    start: int


@dataclass(frozen=True)
class _Call:
    routine: str
    length: int
    addresses: Sequence[_Cell | np.ndarray | int]


class Executable:
    """`program` for these data, and for inputs shaped like `example`.

    All that depends on the data and the shapes alone is done once, here.
    """

    def __init__(
        self, program: Program, data: Sequence[Any], example: Sequence[np.ndarray]
    ) -> None:
        self._program, self._changing = program, set(program.inputs)
        #: The value of what is constant; for the rest, a stand-in of the right shape.
        self._values = program.constants | dict(enumerate([*example, *data]))
        with np.errstate(all="ignore"):
            for step in program.steps:
                self._settle(step)
        steps = ancestors([s for s in program.steps if s.name in self._changing], program.outputs)
        fusable = {s.name: self._shape(s.name) for s in steps if has_instruction(s.kind, s.dtype)}
        order = schedule(steps, fusable, program.outputs)

        self._cells: dict[int, _Cell] = {}
        self._size, self._free = 0, defaultdict[int, list[_Cell]](list)
        self._calls: list[_Call | Step] = []
        self._matrices: dict[tuple[Any, ...], np.ndarray] = {}
        self._lay_out(order)
        texts = [loops.RUN_ALL, *(call.routine for call in self._calls if isinstance(call, _Call))]
        self._addresses = dict(zip(texts, compile_routines(texts), strict=True))
        by_numpy = {a for call in self._calls if isinstance(call, Step) for a in call.arguments}
        kept = self._changing.union(by_numpy, program.outputs)
        self._values = {name: value for name, value in self._values.items() if name in kept}

    def instance(self) -> Callable[..., list[np.ndarray]]:
        """A function of the inputs, with its own memory. Each call overwrites the last result."""
        memory = np.zeros(self._size + 1)

        def view(name: int) -> Any:
            if name not in self._changing:
                return self._values[name]
            return memory[self._cells[name].start :][: self._count(name)].reshape(self._shape(name))

        tasks: list[Callable[[], None]] = []
        for native, run in groupby(self._calls, lambda call: isinstance(call, _Call)):
            calls: list[Any] = list(run)
            if native:
                tasks.append(self._native_task(calls, memory))
            else:
                tasks += [self._numpy_task(step, view) for step in calls]
        inputs, outputs = [*map(view, self._program.inputs)], [*map(view, self._program.outputs)]

        def function(*values: np.ndarray) -> list[np.ndarray]:
            for place, value in zip(inputs, values, strict=True):
                place[...] = value
            for task in tasks:
                task()
            return outputs

        return function

    def _native_task(self, calls: Sequence[_Call], memory: np.ndarray) -> Callable[[], None]:
        def address(item: _Cell | np.ndarray | int) -> int:
            if isinstance(item, _Cell):
                return memory.ctypes.data + 8 * item.start
            return item if isinstance(item, int) else item.ctypes.data

        tables = [np.array([*map(address, call.addresses)], dtype=np.uint64) for call in calls]
        records = np.array(
            [
                (self._addresses[c.routine], c.length, address(t))
                for c, t in zip(calls, tables, strict=True)
            ],
            dtype=np.uint64,
        )
        head = np.array([address(records)], dtype=np.uint64)
        task = partial(Routine(self._addresses[loops.RUN_ALL]), len(calls), address(head))
        vars(task)["keeps_alive"] = (self, memory, tables, records, head)
        return task

    def _numpy_task(self, step: Step, view: Callable[[int], Any]) -> Callable[[], None]:
        arguments, result = [view(name) for name in step.arguments], view(step.name)
        dtypes = [self._values[n].dtype if n in self._changing else None for n in step.arguments]

        @np.errstate(all="ignore")
        def task() -> None:
            typed = zip(arguments, dtypes, strict=True)
            result[...] = step.operation(*(a if t is None else np.asarray(a, t) for a, t in typed))

        return task

    def _settle(self, step: Step) -> None:
        arguments = [self._values[name] for name in step.arguments]
        if self._changing.isdisjoint(step.arguments[step.kind in _SHAPE_ONLY :]):
            self._values[step.name] = step.operation(*arguments)
            return
        self._changing.add(step.name)
        if has_instruction(step.kind, step.dtype):
            shape = np.broadcast_shapes(*map(np.shape, arguments))
        else:
            shape = np.shape(step.operation(*arguments))
        self._values[step.name] = np.broadcast_to(np.zeros((), step.dtype), shape)

    def _shape(self, name: int) -> tuple[int, ...]:
        return np.shape(self._values[name])

    def _count(self, name: int) -> int:
        return math.prod(self._shape(name))

    def _lay_out(self, order: Sequence[Step | Fused]) -> None:
        """Write the calls. Memory is used again once nothing reads it, to stay in the cache."""
        owner: dict[int, int] = {}
        picks: dict[Step, np.ndarray] = {}
        for item in order:
            if isinstance(item, Step) and self._is_rearranging(item):
                picks[item] = index = self._picked(item)
                if index.size and np.array_equal(index, index[0] + np.arange(index.size)):
                    owner[item.name] = owner.get(item.arguments[0], item.arguments[0])
        last = {owner.get(a, a): item for item in order for a in item.arguments}
        lasting = {
            owner.get(name, name) for name in (*self._program.inputs, *self._program.outputs)
        }
        for name in self._program.inputs:
            self._allocate(name)
        for item in order:
            if isinstance(item, Fused):
                self._write_loop(item)
            elif item.name in owner:
                self._cells[item.name] = _Cell(
                    self._cells[item.arguments[0]].start + int(picks[item][0])
                )
            elif item in picks:
                self._call(
                    loops.GATHER,
                    self._cells[item.arguments[0]],
                    self._allocate(item.name),
                    picks[item],
                )
            else:
                self._write_step(item)
            for name in {owner.get(a, a) for a in item.arguments} & self._changing - lasting:
                if last[name] is item:
                    self._free[self._count(name)].append(self._cells[name])

    def _is_rearranging(self, step: Step) -> bool:
        return step.kind in _REARRANGING and self._changing.isdisjoint(step.arguments[1:])

    def _picked(self, step: Step) -> np.ndarray:
        """Where each element of the result comes from, found by rearranging the positions."""
        first, *others = step.arguments
        positions = np.arange(self._count(first), dtype=float).reshape(self._shape(first))
        return np.ravel(step.operation(positions, *map(self._values.get, others))).astype(np.int32)

    def _allocate(self, name: int) -> _Cell:
        free = self._free[self._count(name)]
        self._cells[name] = free.pop() if free else self._fresh(self._count(name))
        return self._cells[name]

    def _fresh(self, count: int) -> _Cell:
        self._size += count
        return _Cell(self._size - count)

    def _call(self, routine: str, source: Any, target: _Cell, index: np.ndarray) -> None:
        self._calls.append(_Call(routine, index.size, (source, target, index)))

    def _source(self, name: int, shape: tuple[int, ...] | None = None) -> _Cell | np.ndarray:
        """The address of a value as contiguous doubles, repeated to `shape` if that is larger."""
        shape = self._shape(name) if shape is None else shape
        if name not in self._changing:
            return np.ascontiguousarray(np.broadcast_to(self._values[name], shape), dtype=float)
        if math.prod(shape) == self._count(name):
            return self._cells[name]
        positions = np.arange(self._count(name), dtype=np.int32).reshape(self._shape(name))
        cell = self._fresh(math.prod(shape))
        self._call(
            loops.GATHER, self._cells[name], cell, np.broadcast_to(positions, shape).flatten()
        )
        return cell

    def _write_loop(self, fused: Fused) -> None:
        shape, length = self._shape(fused.results[0]), self._count(fused.results[0])
        scalars = {name for name in fused.arguments if self._count(name) == 1}
        addresses = [self._source(n, None if n in scalars else shape) for n in fused.arguments]
        addresses += [self._allocate(name) for name in fused.results]
        if length:
            text = loops.fused_loop(fused, scalars, loops.WIDTH if length >= loops.WIDTH else 1)
            self._calls.append(_Call(text, length, addresses))

    def _write_step(self, step: Step) -> None:
        result, names = self._allocate(step.name), step.arguments
        count, shapes = self._count(step.name), [self._shape(name) for name in names]
        if not count:
            return
        if step.kind in ("Join", "MakeVector") and (parts := self._joined(step)):
            start = result.start
            for name in parts:
                self._calls.append(
                    _Call(loops.COPY, self._count(name), (self._source(name), _Cell(start)))
                )
                start += self._count(name)
        elif step.kind in _SCATTERING and (index := self._scattered(step)) is not None:
            self._calls.append(_Call(loops.COPY, count, (self._source(names[0]), result)))
            self._call(loops.SCATTER, self._source(names[1]), result, index)
        elif step.kind == "Sum" and count == 1 and (length := self._count(names[0])):
            self._write_gemv(self._source(names[0]), (1, length), np.ones(length), result, False)
        elif step.kind == "Dot" and len(shapes[0]) == len(shapes[1]) == 2 and shapes[1][1] == 1:
            self._write_product(names[0], names[1], result, False)
        elif step.kind == "Dot" and len(shapes[0]) == len(shapes[1]) == 2 and shapes[0][0] == 1:
            self._write_product(names[1], names[0], result, True)
        else:
            self._calls.append(step)

    def _joined(self, step: Step) -> Sequence[int]:
        """The parts of a join along the first axis, which lie end to end in the result."""
        shape = self._shape(step.name)
        parts = [
            n for n in step.arguments if step.kind != "Join" or len(self._shape(n)) == len(shape)
        ]
        return parts if all(self._shape(name)[1:] == shape[1:] for name in parts) else ()

    def _scattered(self, step: Step) -> np.ndarray | None:
        """Where each element is added, for one constant index or slice into a vector."""
        base, added, *index = step.arguments
        if len(self._shape(base)) != 1 or not self._changing.isdisjoint(index):
            return None
        if step.kind == "IncSubtensor":
            marks = np.arange(1.0, self._count(added) + 1).reshape(self._shape(added))
            marked = step.operation(
                np.zeros(self._count(base)), marks, *map(self._values.get, index)
            )
            at = np.flatnonzero(marked).astype(np.int32)
            return at[marked[at].argsort()] if 0 < len(at) == marks.size else None
        if len(index) != 1:
            return None
        at = np.asarray(self._values[index[0]])
        if at.dtype.kind != "i" or at.shape != self._shape(added) or not at.size:
            return None
        return np.arange(self._count(base), dtype=np.int32)[at.ravel()]

    def _write_product(self, matrix: int, vector: int, result: _Cell, transposed: bool) -> None:
        if matrix in self._changing:
            source, shape = self._source(matrix), self._shape(matrix)
        else:
            # Long rows suit the BLAS, and one copy then serves the product and its gradient.
            # A square matrix stays as it lies in memory.
            values = np.asarray(self._values[matrix], dtype=float)
            if (values.shape[0], values.strides[1]) > (values.shape[1], values.strides[0]):
                values, transposed = values.T, not transposed
            key = (values.ctypes.data, values.shape, values.strides)
            if key not in self._matrices or values.dtype != self._values[matrix].dtype:
                self._matrices[key] = np.ascontiguousarray(values)
            source, shape = self._matrices[key], values.shape
        self._write_gemv(source, shape, self._source(vector), result, transposed)

    def _write_gemv(
        self, matrix: Any, shape: tuple[int, ...], vector: Any, result: _Cell, transposed: bool
    ) -> None:
        # The BLAS reads by columns, so it sees the transpose.
        flag = np.frombuffer(b"N" if transposed else b"T", dtype=np.uint8)
        rows, columns, step = (np.array([k], dtype=np.intc) for k in (shape[1], shape[0], 1))
        one, zero = np.ones(1), np.zeros(1)
        arguments = (flag, rows, columns, one, matrix, rows, vector, step, zero, result, step)
        self._calls.append(_Call(loops.GEMV, 0, (_dgemv(), *arguments)))


@cache
def _dgemv() -> int:
    capsule, api = cython_blas.__pyx_capi__["dgemv"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", api))(capsule, name(capsule))
