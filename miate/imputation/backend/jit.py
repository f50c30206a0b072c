"""Turn routines into machine code, once each in a process."""

import ctypes
import threading
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from miate.imputation.backend.loops import module

#: Calling through ctypes releases the GIL, so chains run side by side.
Routine = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)

_BATCH_CHARACTERS = 500_000
_LOCK = threading.Lock()
_ADDRESSES: dict[str, int] = {}
_ENGINES: list[Any] = []  # the code lives as long as its engine


def compile_routines(routines: Iterable[str]) -> list[int]:
    """The address of each routine."""
    routines = list(routines)
    with _LOCK:
        wanted = [text for text in dict.fromkeys(routines) if text not in _ADDRESSES]
        for new in _batches(wanted):
            _ENGINES.append(engine := _load(module(new)))
            for k, text in enumerate(new):
                _ADDRESSES[text] = engine.get_function_address(f"routine{k}")
        return [_ADDRESSES[text] for text in routines]


def _load(source: str) -> Any:
    host = _host()
    machine = llvm.Target.from_triple(host[0]).create_target_machine(*host[1:], opt=1, jit=True)
    parsed = llvm.parse_assembly(source)
    parsed.verify()
    code = machine.emit_object(parsed)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _batches(routines: Iterable[str]) -> Iterator[list[str]]:
    """Ctrl-C waits for LLVM to return, so a large model is compiled a part at a time."""
    batch, size = list[str](), 0
    for text in routines:
        batch.append(text)
        if (size := size + len(text)) > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


@cache
def _host() -> tuple[str, str, str]:
    """The platform, the processor and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features
