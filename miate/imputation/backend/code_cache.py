"""Machine code on disk, beside PyTensor's own. Losing it costs only the time to compile again."""

import hashlib
from pathlib import Path

import pytensor

from miate.support.cache_files import read_cached, write_cached


def find(key: str) -> bytes | None:
    return read_cached(_path(key))


def store(key: str, code: bytes) -> None:
    write_cached(_path(key), code)


def _path(key: str) -> Path:
    return _folder() / hashlib.sha256(key.encode()).hexdigest()


def _folder() -> Path:
    return Path(pytensor.config.base_compiledir, "miate")
