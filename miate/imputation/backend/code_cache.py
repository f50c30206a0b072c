"""Machine code on disk, beside PyTensor's own. Losing it costs only the time to compile again."""

import hashlib
from contextlib import suppress
from pathlib import Path

import pytensor

from miate.errors import MiateError
from miate.support.atomic import replacing

_DIGEST = hashlib.sha256().digest_size


def find(key: str) -> bytes | None:
    """The code that was stored under `key`, if it is still whole."""
    try:
        content = _path(key).read_bytes()
    except OSError:
        return None
    code = content[_DIGEST:]
    return code if content[:_DIGEST] == hashlib.sha256(code).digest() else None


def store(key: str, code: bytes) -> None:
    with suppress(OSError, MiateError):
        (path := _path(key)).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(hashlib.sha256(code).digest() + code)


def _path(key: str) -> Path:
    return _folder() / hashlib.sha256(key.encode()).hexdigest()


def _folder() -> Path:
    return Path(pytensor.config.base_compiledir, "miate")
