"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from miate.errors import MiateError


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
        with suppress(FileNotFoundError):
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise MiateError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Choose another path."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
