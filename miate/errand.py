"""Give a second core work that threads cannot share, because it is mostly the interpreter's."""

import gc
import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Generic, NoReturn, TypeVar

T = TypeVar("T")

# macOS's system libraries do not survive a fork, and Windows has none.
_CAN_FORK = sys.platform == "linux"
# How long to wait for the child: this many seconds, and this multiple of the parent's own work.
_LEAST_PATIENCE, _PATIENCE = 5.0, 5


class Errand(Generic[T]):
    """A context in which a forked copy of this process calls `task`, which must have no effect
    but its result.

    The copy is only a short cut. If it cannot start, raises, warns, dies or stalls on a lock that
    another thread held at the fork, `result` gives None and the caller does the work itself.
    """

    def __init__(self, task: Callable[[], T], wanted: bool) -> None:
        self._task, self._wanted, self._child = task, wanted and _CAN_FORK, 0

    @property
    def is_running(self) -> bool:
        return self._child > 0

    @property
    def has_ended(self) -> bool:
        """Whether the copy has a result ready, so that its core is free."""
        return self.is_running and self._reader.poll()

    def __enter__(self) -> "Errand[T]":
        if not self._wanted:
            return self
        with suppress(OSError, RuntimeError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the locks, as above
            self._reader, writer = Pipe(duplex=False)
            with writer:
                self._started, self._child = time.monotonic(), os.fork()
                if not self._child:
                    self._serve(writer)
        return self

    def _serve(self, writer: Connection) -> NoReturn:
        try:
            gc.disable()  # A collection would touch, and so copy, every page of the parent's.
            self._reader.close()
            warnings.simplefilter("error")
            writer.send_bytes(pickle.dumps(self._task(), pickle.HIGHEST_PROTOCOL))
        finally:
            os._exit(0)

    def result(self) -> T | None:
        if self.is_running:
            patience = _LEAST_PATIENCE + _PATIENCE * (time.monotonic() - self._started)
            with suppress(EOFError, OSError):
                if self._reader.poll(patience):
                    return pickle.loads(self._reader.recv_bytes())
            self.__exit__()
        return None

    def __exit__(self, *_: object) -> None:
        if self.is_running:
            child, self._child = self._child, 0
            # The user's program may have reaped it already.
            with suppress(ProcessLookupError, ChildProcessError):
                if not os.waitpid(child, os.WNOHANG)[0]:
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
            self._reader.close()
