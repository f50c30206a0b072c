"""One line on stderr that says what is being done."""

import sys
from types import TracebackType

from tqdm import tqdm

_STAGE = "{desc}..."
_BAR = "{desc} {percentage:3.0f}%|{bar:30}| {n}/{total} [{elapsed}<{remaining}]"


class Progress:
    """A context in which `stage` names the current step and `advance` counts through it."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._bar = shown, None

    def stage(self, text: str, total: int | None = None) -> None:
        self._close()
        if self._shown:
            style = _STAGE if total is None else _BAR
            self._bar = tqdm(desc=text, total=total, bar_format=style, leave=False, file=sys.stderr)

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._close()
