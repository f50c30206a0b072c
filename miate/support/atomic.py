"""Write a file whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from miate.errors import MiateError

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft beside `path`, which takes its place if the block succeeds."""
    target = Path(path).expanduser().resolve()
    draft = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise MiateError(f"Cannot write {str(path)!r}: it is not a regular file. Name a file.")
        draft.touch()
        yield draft
        with draft.open("ab") as stream:
            os.fsync(stream.fileno())  # Some disks say only now that they are full.
        with suppress(FileNotFoundError):
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        fix = "Make room, or choose" if error.errno in _NO_ROOM else "Choose"
        raise MiateError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. {fix} another path."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
