"""A public class wraps one of the rooms' plain objects, to show only what the manual promises."""

from typing import Any, Generic, TypeVar, overload
from weakref import WeakValueDictionary

Plain = TypeVar("Plain", covariant=True)
Inner = TypeVar("Inner")
Public = TypeVar("Public", bound="Wrapper[Any]")

# While a user holds a wrapper, its plain object gets no other, so that `result.fit is fit`.
_WRAPPERS: WeakValueDictionary[object, Any] = WeakValueDictionary()


class Wrapper(Generic[Plain]):
    def __init__(self, plain: Plain) -> None:
        self._plain = plain
        _WRAPPERS[plain] = self


def wrap(kind: type[Public], plain: object) -> Public:
    if (wrapper := _WRAPPERS.get(plain)) is None:
        Wrapper.__init__(wrapper := kind.__new__(kind), plain)
    return wrapper


@overload
def unwrap(value: Wrapper[Inner]) -> Inner: ...
@overload
def unwrap(value: object) -> object: ...
def unwrap(value: object) -> object:
    """The plain object in a wrapper. Anything else comes back as it is."""
    return value._plain if isinstance(value, Wrapper) else value
