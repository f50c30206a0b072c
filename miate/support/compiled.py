"""Loops compiled by Numba, and cached on disk under a checksum.

Numba's own files have none, so a damaged one raises an error or is run as machine code.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from miate.support.cache_files import read_cached, write_cached


class _CheckedCache(FunctionCache):
    """Numba decides what is kept, and in which folder. This reads and writes the files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(inspect.getfile(function)).read_bytes()
        self._origin = function.__qualname__, source, numba.__version__, sys.version
        self._cache_file = self

    def load(self, key: Any) -> Any:
        content = read_cached(self._path(key))
        return None if content is None else pickle.loads(content)

    def save(self, key: Any, data: Any) -> None:
        write_cached(self._path(key), dumps(data))

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # Numba tries the folder first.
            super().save_overload(sig, data)

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr((self._origin, key)).encode()).hexdigest()[:32]
        return Path(self.cache_path, f"{name}.nbc")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    dispatcher = numba.njit(function, nogil=True)
    with suppress(RuntimeError, OSError):  # No folder can be written, or the source is not a file.
        vars(dispatcher)["_cache"] = _CheckedCache(function)
    return dispatcher


#: For what a compiled loop calls. Counting references to its arrays would cost more than its work.
inner = numba.njit(_nrt=False)
