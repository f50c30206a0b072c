"""Run one function on many numbered tasks: here, in local processes, or on a Dask cluster."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle
import loky

from miate.errors import MiateError, require_count
from miate.support.extras import require
from miate.support.guest import keeping_warning_filters
from miate.support.threads import available_cores, single_threaded_blas

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_DIED = "The worker died more than once on this task. It may have run out of memory."
# Warning filters belong to the process, so its threads must take turns.
_TURN = threading.RLock()
_HEARD: ContextVar[list[str]] = ContextVar("warnings")


@dataclass(frozen=True)
class Attempt:
    """What came of one task: a value or an error, and the warnings on the way."""

    task: int
    value: Any = None
    error: str | None = None
    warnings: tuple[str, ...] = ()


Attempts = Generator[Attempt, None, None]


def require_engine(workers: int | None, client: Any) -> None:
    if workers is not None:
        require_count("workers", workers)
    if client is None:
        return
    if workers is not None:
        raise MiateError("Give workers= or client=, not both: a cluster has its own workers.")
    if not isinstance(client, require("distributed", "dask", "client=").Client):
        raise MiateError(f"client={client!r} must be a distributed.Client.")


def run(
    job: Callable[[int], Any], tasks: Sequence[int], workers: int | None, client: Any
) -> Attempts:
    """An attempt at `job(task)` for each task, as they finish. Closing it stops the work.

    One worker means this process, and None means one process for each core.
    """
    workers = min(workers or available_cores(), len(tasks))
    if client is None and workers <= 1:
        return (_attempt(job, task) for task in tasks)
    try:
        sent = _PickledJob(cloudpickle.dumps(job))
    except Exception as error:
        raise MiateError(
            f"The work cannot be sent to other processes ({error}). Open files and connections "
            "inside your functions, or use workers=1."
        ) from error
    return _in_processes(sent, tasks, workers) if client is None else _on_dask(sent, tasks, client)


def _attempt(job: Callable[[int], Any], task: int) -> Attempt:
    value = error = None
    with single_threaded_blas(), _hearing() as heard:
        try:
            value = job(task)
        except Exception as raised:
            error = f"{type(raised).__name__}: {raised}"
    return Attempt(task, value, error, tuple(dict.fromkeys(heard)))


@contextmanager
def _hearing() -> Iterator[list[str]]:
    """Gather the warnings of this thread. Those of the user's other threads are shown as usual."""
    with _TURN, keeping_warning_filters(), warnings.catch_warnings():
        show, token = warnings.showwarning, _HEARD.set([])

        def hear(message: Warning | str, *args: Any, **kwargs: Any) -> None:
            if (heard := _HEARD.get(None)) is None:
                show(message, *args, **kwargs)
            else:
                heard.append(str(message))

        warnings.showwarning = hear  # type: ignore[assignment]
        warnings.simplefilter("always")
        # These speak of code, not of the data, and some come only once in a process.
        for category in (DeprecationWarning, FutureWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        try:
            yield _HEARD.get()
        finally:
            _HEARD.reset(token)


@dataclass(frozen=True)
class _PickledJob:
    """A job as bytes, so that a worker that cannot load it says why instead of dying."""

    job: bytes

    def __call__(self, task: int) -> Attempt:
        # A worker shares the caller's stdout, which may be meant for results alone.
        with _TURN, redirect_stdout(sys.stderr):
            return _attempt(lambda task: _loaded(self.job)(task), task)


_loaded = lru_cache(maxsize=1)(cloudpickle.loads)


def _in_processes(sent: _PickledJob, tasks: Sequence[int], workers: int) -> Attempts:
    # A pool for each worker, so that a death is pinned on one task and disturbs no other.
    pools = [_pool() for _ in range(workers)]
    waiting, idle = list(reversed(tasks)), list(range(workers))
    running: dict[Future[Attempt], tuple[int, int]] = {}
    retried = set()
    try:
        while waiting or running:
            while waiting and idle:
                slot, task = idle.pop(), waiting.pop()
                running[_submit(pools[slot], sent, task)] = slot, task
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, task = running.pop(future)
                idle.append(slot)
                if not isinstance(future.exception(), loky.BrokenProcessPool):
                    yield future.result()
                    continue
                pools[slot].shutdown(kill_workers=True)
                pools[slot] = _pool()
                if task in retried:
                    yield Attempt(task, error=_DIED)
                else:
                    retried.add(task)
                    waiting.append(task)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _submit(pool: Any, sent: _PickledJob, task: int) -> Future[Attempt]:
    try:
        return pool.submit(sent, task)
    except loky.BrokenProcessPool as error:  # the worker died between tasks
        failed: Future[Attempt] = Future()
        failed.set_exception(error)
        return failed


def _pool() -> Any:
    # A fresh interpreter, even if loky's default has been set to fork.
    context = loky.backend.get_context("loky")
    return loky.ProcessPoolExecutor(
        1, context=context, env=_ONE_THREAD, initializer=_serve, initargs=(os.getpid(),)
    )


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_dask(sent: _PickledJob, tasks: Sequence[int], client: Any) -> Attempts:
    distributed = require("distributed", "dask", "client=")
    futures = client.map(sent, tasks, pure=False, key=f"miate-{os.urandom(8).hex()}")
    task_of = dict(zip(futures, tasks, strict=True))
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                attempt = future.result()
            except distributed.KilledWorker:
                attempt = Attempt(task_of[future], error=_DIED)
            except Exception as error:
                raise MiateError(
                    f"The cluster could not run a task ({type(error).__name__}: {error}). Check "
                    "that it is up, and that its workers have this version of miate."
                ) from error
            # Otherwise the cluster would compute it again when its worker is lost.
            del task_of[future]
            future.release()
            yield attempt
    finally:
        if task_of and client.status == "running":
            client.cancel(list(task_of))
