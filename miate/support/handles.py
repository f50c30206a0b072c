"""Public classes are fronts: each holds one plain object, which is what the rooms pass around."""

from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

Plain = TypeVar("Plain")

# While a user holds a front, its plain object gets no other, so that `result.fit is fit`.
_FRONTS: WeakValueDictionary[object, Any] = WeakValueDictionary()


class Front(Generic[Plain]):
    _plain: Plain

    def _hold(self, plain: Plain) -> None:
        self._plain = plain
        _FRONTS[plain] = self


Kind = TypeVar("Kind", bound=Front[Any])


def behind(front: Front[Plain]) -> Plain:
    return front._plain


def front_of(kind: type[Kind], plain: object) -> Kind:
    if (front := _FRONTS.get(plain)) is None:
        front = kind.__new__(kind)
        front._hold(plain)
    return front
