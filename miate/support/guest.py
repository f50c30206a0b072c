"""Leave the process's settings as they were, however many threads call at once."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])
Restore = Callable[[], object]

#: Held by a short step in which a library changes its own settings, and changes them back.
ONE_AT_A_TIME = threading.RLock()


class SharedSetting:
    """The first thread to need a setting calls `begin`, and the last calls what that returned.

    With `only_if_shared`, nothing is restored unless two threads needed it at once.
    """

    def __init__(self, begin: Callable[[], Restore], *, only_if_shared: bool = False) -> None:
        self._begin, self._only_if_shared = begin, only_if_shared
        self._lock, self._threads = threading.Lock(), list[int]()

    @contextmanager
    def held(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._lock:
            if not self._threads:
                self._restore, self._was_shared = self._begin(), False
            self._threads.append(thread)
            self._was_shared |= thread != self._threads[0]
        try:
            yield
        finally:
            with self._lock:
                self._threads.remove(thread)
                if not self._threads and (self._was_shared or not self._only_if_shared):
                    self._restore()


def _note_warnings() -> Restore:
    state, filters = vars(warnings), list(warnings.filters)
    # All that `catch_warnings` swaps.
    swapped = {name: state[name] for name in ("filters", "showwarning", "_showwarnmsg_impl")}

    def restore() -> None:
        state.update(swapped)
        state["filters"][:] = filters

    return restore


#: pandas, PyTensor, Numba and Matplotlib all use `catch_warnings`. When two threads do, each may
#: put back the other's temporary filters.
keeping_warning_filters = SharedSetting(_note_warnings, only_if_shared=True).held


def guest(public: Public) -> Public:
    """For each public function, and each class whose methods call on other libraries."""
    if inspect.isclass(public):
        for name, member in list(vars(public).items()):
            if name.startswith("_") and name not in ("__init__", "__repr__", "_repr_html_"):
                continue
            if inspect.isfunction(member):
                setattr(public, name, guest(member))
            elif isinstance(member, property) and member.fget:
                setattr(public, name, member.getter(guest(member.fget)))
        return public  # type: ignore[return-value]

    @wraps(public)
    def call(*args: Any, **kwargs: Any) -> Any:
        with keeping_warning_filters():
            return public(*args, **kwargs)

    return call  # type: ignore[return-value]
