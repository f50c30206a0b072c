"""A user's Python file that declares a model, and perhaps the analysis."""

from collections.abc import Mapping
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd

from miate.api import analyze
from miate.cli.script import run_script
from miate.errors import MiateError, raise_all, suggest
from miate.models import JointModel


def declared(path: Path, data: pd.DataFrame) -> tuple[JointModel, dict[str, Any]]:
    """What the file's `model(data)` returns, and its `analysis`."""
    defined = run_script(path)
    declare, analysis = defined.get("model"), defined.get("analysis", {})
    if not callable(declare):
        raise MiateError(f"{path} must define a function model(data) that returns a JointModel.")
    try:
        signature(declare).bind(data)
    except TypeError:
        raise MiateError(f"model in {path} must take one argument, the DataFrame.") from None
    if not isinstance(analysis, Mapping):
        raise MiateError(f"analysis in {path} must be a dict of arguments for miate.analyze.")
    known = list(signature(analyze).parameters)[1:]
    raise_all(
        [
            f"analysis in {path} has {key!r}, which miate.analyze does not take."
            f"{suggest(key, known)}"
            for key in analysis
            if key not in known
        ]
    )
    if not isinstance(model := declare(data), JointModel):
        raise MiateError(
            f"model(data) in {path} returned {type(model).__name__}. Return a miate.JointModel, "
            "or what miate.causal_model gives."
        )
    return model, {key: value for key, value in analysis.items() if key != "progressbar"}
