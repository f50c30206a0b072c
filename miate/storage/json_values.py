"""Python values as JSON, each with its type. Nothing is pickled, imported or evaluated."""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from miate.data.roles import RECORDS
from miate.support.doubts import warn


class Packer:
    """Turns values into JSON. One of an unknown type becomes its text, and is noted in `lost`."""

    def __init__(self) -> None:
        self.lost: set[str] = set()

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if kind is list:
            return list(map(self, value))
        for tag, (known, parts, _) in _TYPES.items():
            if kind is known:
                return {tag: self(parts(value))}
        if isinstance(value, np.generic | np.ndarray) and value.dtype.char not in "gGV":
            plain = value.astype(np.int64) if value.dtype.kind in "mM" else value
            tag = "array" if isinstance(value, np.ndarray) else "scalar"
            return {tag: [value.dtype.str, list(value.shape), self(plain.ravel().tolist())]}
        if isinstance(value, dt.tzinfo):
            return self._zone(value)
        self.lost.add(kind.__name__)
        for plainer in (dict, tuple, list):
            if isinstance(value, plainer):
                return self(plainer(value))
        return str(value)

    def _zone(self, zone: dt.tzinfo) -> Any:
        if key := getattr(zone, "key", None) or getattr(zone, "zone", None):
            return {"zone": key}
        if (offset := zone.utcoffset(None)) is None:
            self.lost.add(type(zone).__name__)
        return {"offset": (offset or dt.timedelta()).total_seconds()}

    def warn_of_losses(self, subject: str) -> None:
        if self.lost:
            warn(
                "saved_as_text",
                f"{subject} holds a type that cannot be saved ({', '.join(sorted(self.lost))}). "
                "It is saved in a plainer form, such as its text. Convert it first to choose how.",
            )


def pack(value: Any, subject: str) -> Any:
    packer = Packer()
    packed = packer(value)
    packer.warn_of_losses(subject)
    return packed


def unpack(packed: Any) -> Any:
    if isinstance(packed, list):
        return list(map(unpack, packed))
    if not isinstance(packed, dict):
        return packed
    ((tag, parts),) = packed.items()
    return _BUILDERS[tag](unpack(parts))


def pack_fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return pack_named({name: getattr(source, name) for name in names})


def pack_named(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: pack(value, f"The setting {name!r}") for name, value in values.items()}


def unpack_named(packed: Mapping[str, Any]) -> dict[str, Any]:
    return {name: unpack(value) for name, value in packed.items()}


def objects(cells: list[Any]) -> np.ndarray:
    """One dimension of objects, even if they are sequences."""
    return np.fromiter(cells, dtype=object, count=len(cells))


def _array(parts: list[Any]) -> np.ndarray:
    dtype, shape, cells = np.dtype(parts[0]), parts[1], parts[2]
    flat = objects(cells) if dtype.kind == "O" else np.array(cells, dtype=dtype)
    return flat.reshape(shape)


def _timestamp(parts: list[Any]) -> pd.Timestamp:
    moment, zone = pd.Timestamp(parts[0]), parts[1]
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def _clock(value: dt.datetime | dt.time) -> list[Any]:
    return [value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold]


def _from_clock(kind: Any) -> Callable[[list[Any]], Any]:
    return lambda parts: kind.fromisoformat(parts[0]).replace(tzinfo=parts[1], fold=parts[2])


def _record(kind: Any, settings: dict[str, Any]) -> Any:
    return kind(**settings)


# By tag: the type, a value's parts, and the value from its parts.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "tuple": (tuple, list, tuple),
    "set": (set, lambda v: sorted(v, key=repr), set),
    "frozenset": (frozenset, lambda v: sorted(v, key=repr), frozenset),
    "dict": (dict, lambda v: list(map(list, v.items())), dict),
    "range": (range, lambda v: [v.start, v.stop, v.step], lambda p: range(*p)),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, lambda v: [v.real, v.imag], lambda p: complex(*p)),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, Fraction),
    "uuid": (UUID, str, UUID),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, _clock, _from_clock(dt.time)),
    "datetime": (dt.datetime, _clock, _from_clock(dt.datetime)),
    "timedelta": (
        dt.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda p: dt.timedelta(*p),
    ),
    "timestamp": (pd.Timestamp, lambda v: [v.asm8, v.tzinfo], _timestamp),
    "duration": (pd.Timedelta, lambda v: v.asm8, pd.Timedelta),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda p: pd.Period(ordinal=p[0], freq=p[1]),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], lambda p: pd.Interval(*p)),
    **{kind.__name__.lower(): (kind, vars, partial(_record, kind)) for kind in RECORDS},
}
_BUILDERS: dict[str, Callable[[Any], Any]] = {
    **{tag: build for tag, (_, _, build) in _TYPES.items()},
    "array": _array,
    "scalar": lambda parts: _array(parts)[()],
    "zone": ZoneInfo,
    "offset": lambda seconds: dt.timezone(dt.timedelta(seconds=seconds)),
}
