"""A study's settings and finished repeats, kept as JSON files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from miate.errors import MiateError
from miate.studies.engines import Attempt
from miate.studies.fingerprint import describe
from miate.support.atomic import replacing
from miate.support.doubts import warn

_FORMAT = 2
_IMPUTATION = "analysis['imputation']"


class Folder:
    """Opening one checks that the repeats in it were made with the same `settings`.

    Attributes:
        is_causal: Whether it has format 1, whose repeats knew no imputation but the causal chain.
    """

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        self._path, self.is_causal = Path(path).expanduser(), False
        described = {name: describe(value) for name, value in settings.items()}
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MiateError(f"folder={str(path)!r} cannot be made: {error}.") from error
        if any(self._path.glob("repeat-*.json")):
            self._require_same(described)
        else:
            self._write("study.json", {"format": _FORMAT, **_with_imputation(described, "auto")})

    def _require_same(self, settings: dict[str, Any]) -> None:
        try:
            kept = dict(json.loads((self._path / "study.json").read_bytes()))
        except (OSError, TypeError, ValueError) as error:
            raise MiateError(
                f"{self._path} holds repeats, but its study.json cannot be read, so their settings "
                "are unknown. Use another folder."
            ) from error
        if (format := kept.pop("format", None)) not in (1, _FORMAT):
            raise MiateError(
                f"{self._path} holds a study in format {format}, and this release reads up to "
                f"format {_FORMAT}. Upgrade miate, or use another folder."
            )
        self.is_causal = format == 1
        default = "causal" if self.is_causal else "auto"
        kept, settings = _with_imputation(kept, default), _with_imputation(settings, default)
        differences = [
            f"{name} was {kept.get(name, 'not given')} and is {settings.get(name, 'not given')}"
            for name in {**kept, **settings}
            if kept.get(name) != settings.get(name)
        ]
        if differences:
            raise MiateError(
                f"{self._path} holds a study with other settings: {'; '.join(differences)}. "
                "Go back to those settings, or use another folder."
            )

    def finished(self, repeats: int) -> dict[int, Attempt]:
        found = {}
        for repeat in range(repeats):
            if not (path := self._path / _name(repeat)).exists():
                continue
            try:
                kept = json.loads(path.read_bytes())
                found[repeat] = Attempt(repeat, kept["records"], None, tuple(kept["warnings"]))
            except (KeyError, TypeError, ValueError):
                warn("damaged_repeat", f"{path} is damaged, so that repeat is run again.")
        return found

    def keep(self, attempt: Attempt) -> None:
        self._write(_name(attempt.task), {"records": attempt.value, "warnings": attempt.warnings})

    def _write(self, name: str, content: Any) -> None:
        with replacing(self._path / name) as draft:
            draft.write_text(json.dumps(content), "utf-8")


def _with_imputation(described: dict[str, Any], default: str) -> dict[str, Any]:
    """Name the imputation of an analysis that is a mapping. A function is described whole."""
    return described if "analysis" in described else {_IMPUTATION: describe(default), **described}


def _name(repeat: int) -> str:
    return f"repeat-{repeat:06d}.json"
