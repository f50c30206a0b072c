"""Files of a cache, which may only cost time: a damaged one is absent, a failed write is let go."""

import hashlib
from contextlib import suppress
from pathlib import Path

from miate.errors import MiateError
from miate.support.atomic import replacing

_DIGEST = hashlib.sha256().digest_size


def read_cached(path: Path) -> bytes | None:
    """What was written there, if it is still whole."""
    try:
        sealed = path.read_bytes()
    except OSError:
        return None
    content = sealed[_DIGEST:]
    return content if sealed[:_DIGEST] == hashlib.sha256(content).digest() else None


def write_cached(path: Path, content: bytes) -> None:
    with suppress(OSError, MiateError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
