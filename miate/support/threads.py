"""Use the cores, and keep results the same on any number of them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS before the libraries are listed
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")
_controller = cache(ThreadpoolController)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """A threaded BLAS rounds by its thread count, and NUTS would amplify the difference."""
    return _controller().limit(limits=1, user_api="blas")


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def map_in_order(
    function: Callable[[Item], Output], items: Iterable[Item], threads: int
) -> Iterator[Output]:
    """`map` on threads, taking only a few items ahead so that memory stays flat."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Output]] = deque()
        for item in items:
            pending.append(pool.submit(copy_context().run, function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
