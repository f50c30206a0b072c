"""Keep the start short: importing the libraries takes longer than a fit."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any


@contextmanager
def collector_paused() -> Iterator[None]:
    """Imports make many objects and no garbage, so collecting meanwhile only costs time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            if not gc.get_freeze_count():
                # This takes them straight to the oldest generation, with no pass on the way.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


class _Deferred(ModuleType):
    """Imports the module that it stands for when anything is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


@contextmanager
def deferring(name: str) -> Iterator[None]:
    """Within this block, `import name` gives a stand-in that imports it on first use."""
    stand_in = _Deferred(name)
    sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]
