"""How a command speaks and ends: plain paragraphs on stderr, and never a traceback."""

import os
import signal
import sys
import tempfile
import textwrap
import threading
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from shutil import get_terminal_size
from typing import Any

import click

from miate.errors import MiateError, MiateWarning, raise_all

_WIDEST, _GRACE_SECONDS = 100, 3.0


def say(text: str) -> None:
    """Write to stderr. Only a terminal gets wrapped lines, so that a log can be searched."""
    if sys.stderr.isatty():
        width = min(get_terminal_size().columns, _WIDEST)
        lines = (textwrap.fill(line, width, break_on_hyphens=False) for line in text.splitlines())
        text = "\r\x1b[K" + "\n".join(lines)  # over any progress bar
    click.echo(text, err=True)


def tell(flags: Mapping[str, Any], progress: str) -> None:
    if not flags["quiet"]:
        say(progress)


@contextmanager
def plain_messages(script: Path | None = None) -> Iterator[None]:
    """Show warnings and errors as paragraphs. An error inside `script` names its line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in shown:
            shown.add(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings(), _stopping_on_signals() as received:
        warnings.simplefilter("always", MiateWarning)
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        warnings.showwarning = show
        try:
            yield
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            # A library may turn an interrupt into an error of its own.
            if received or isinstance(error, KeyboardInterrupt):
                say("Interrupted.")
                raise SystemExit(128 + (received or [signal.SIGINT])[0]) from None
            if os.environ.get("MIATE_TRACEBACK"):
                raise
            say(f"Error: {_explain(error, script)}")
            raise SystemExit(1) from None


def _explain(error: Exception, script: Path | None) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(script)]
    where = f"{script}, line {lines[-1]}: " if lines else ""
    if isinstance(error, MiateError):
        return f"{where}{error}"
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows or columns, or a lower --m."
    if isinstance(error, OSError) and not where:
        return str(error)
    text = f"{type(error).__name__}: {str(error).strip().rstrip('.')}."
    return f"{where or 'miate did not expect this. '}{text} Set MIATE_TRACEBACK=1 for details."


@contextmanager
def _stopping_on_signals() -> Iterator[list[int]]:
    """Unwind on Ctrl-C or SIGTERM, so that drafts are removed. Yields the signals received."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        if not received:  # a second one must not cut the cleaning short
            received.append(number)
            # An exception raised inside a finaliser or a C callback is swallowed.
            deadline = threading.Timer(_GRACE_SECONDS, os._exit, [128 + number])
            deadline.daemon = True
            deadline.start()
            raise KeyboardInterrupt

    before = {
        number: signal.signal(number, stop)
        for number in (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield received
    finally:
        for number, handler in {} if received else before.items():
            signal.signal(number, handler)


def check_outputs(outputs: Mapping[str, Path | None], inputs: Mapping[str, Path | None]) -> None:
    """Refuse paths, given by flag, that cannot be written or would replace one another."""
    problems = []
    owners = {_place(path): name for name, path in inputs.items() if path}
    for flag, path in outputs.items():
        if path is None:
            continue
        target, subject = _place(path), f"{flag} {path}"
        try:
            if (owner := owners.setdefault(target, flag)) != flag:
                problems.append(f"{subject} is also {owner}. Choose another path.")
            elif target.exists() and not target.is_file():
                problems.append(f"{subject} is not a regular file. Name a file.")
            elif not target.parent.is_dir():
                problems.append(f"{subject}: there is no folder {path.parent}. Create it first.")
            else:
                tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            problems.append(f"{subject} cannot be written: {error.strerror}. Choose another path.")
    raise_all(problems)


def _place(path: Path) -> Path:
    return Path(os.path.realpath(path.expanduser()))
