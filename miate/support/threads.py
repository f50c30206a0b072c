"""Use the cores, and keep results the same on any number of them."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TypeVar

import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS before the libraries are listed
from threadpoolctl import ThreadpoolController

from miate.support.guest import SharedSetting, guest, keeping_warning_filters

Item = TypeVar("Item")
Output = TypeVar("Output")
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_CORES: ContextVar[int | None] = ContextVar("cores", default=None)
_MOST_THREADS = 4


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A threaded BLAS rounds by its thread count, and NUTS would amplify the difference."""
    with _ONE_BLAS_THREAD.held(), _blas(by_thread=True).limit(limits=1):
        yield


@cache
def _blas(by_thread: bool) -> ThreadpoolController:
    """The libraries in which each thread has its own limit, or those with one for the process."""
    blas = ThreadpoolController().select(user_api="blas")
    paths = [
        info["filepath"]
        for info in blas.info()
        if by_thread
        == (
            info["internal_api"] == "mkl"
            or (info["internal_api"], info.get("threading_layer")) == ("openblas", "openmp")
        )
    ]
    return blas.select(filepath=paths)


def _limit_shared_blas() -> Callable[[], None]:
    blas = _blas(by_thread=False)

    def let_go() -> None:
        # threadpoolctl ignores other threads until the one that set a limit leaves a `with`.
        with blas.limit():
            pass

    def restore() -> None:
        limit.restore_original_limits()
        let_go()

    limit = blas.limit(limits=1)
    let_go()
    return restore


_ONE_BLAS_THREAD = SharedSetting(_limit_shared_blas)


def available_cores() -> int:
    """Those that the process may run on, but no more than its CPU quota keeps busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min([len(affinity(0)) if affinity else os.cpu_count() or 1, *_quotas()])


@contextmanager
def keeping_to(cores: int | None) -> Iterator[None]:
    """The user's limit on `useful_threads`, for all that the block calls."""
    token = _CORES.set(cores)
    try:
        yield
    finally:
        _CORES.reset(token)


def useful_threads() -> int:
    """For NumPy's work, of which the interpreter's share leaves little to gain past a few."""
    return min(_CORES.get() or available_cores(), _MOST_THREADS)


def _quotas() -> Iterator[int]:
    """In cores: those of the process's control group and of each above it, in cgroup v2 and v1."""
    groups = {PurePosixPath("/")}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {PurePosixPath(group), *PurePosixPath(group).parents}
    for group in (str(group).lstrip("/") for group in groups):
        v1 = [f"cpu/{group}/cpu.cfs_{part}_us" for part in ("quota", "period")]
        for files in ([f"./{group}/cpu.max"], v1):
            with suppress(OSError, ValueError):  # With no quota, v2 has "max" and v1 has -1.
                text = " ".join((_CGROUPS / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if min(quota, period) > 0:
                    yield math.ceil(quota / period)


def map_in_order(
    function: Callable[[Item], Output], items: Iterable[Item], threads: int
) -> Iterator[Output]:
    """`map` on threads, taking only a few items ahead so that memory stays flat."""
    if threads == 1:
        yield from map(function, items)
        return

    @guest
    def work(item: Item) -> Output:
        with single_threaded_blas():  # Some libraries keep a limit for each thread.
            return function(item)

    with keeping_warning_filters(), ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Output]] = deque()
        for item in items:
            pending.append(pool.submit(copy_context().run, work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
