"""A result on stdout, and in the files that were asked for."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import click

from miate.cli.console import tell
from miate.errors import MiateError, raise_all
from miate.result import Result
from miate.storage.spreadsheets import as_text, warn_of_apostrophes
from miate.support.wrapper import unwrap, wrap


def on_scale(result: Result, flags: Mapping[str, Any]) -> Result:
    return wrap(Result, unwrap(result).exponentiated(flags.get("exponentiate", False)))


def show(result: Result, format: str, verbatim: bool) -> None:
    if format == "json":
        click.echo(json.dumps(_record(result), indent=2, allow_nan=False))
    elif format == "csv":
        summary = result.summary()
        table = summary if verbatim else summary.map(as_text)
        if not table[["estimator", "term"]].equals(summary[["estimator", "term"]]):
            warn_of_apostrophes("the labels", "--format json")
        click.echo(table.to_csv(index=False, lineterminator="\n").encode(), nl=False)
    else:
        # A terminal has just shown the warnings; a file should keep them with its numbers.
        if sys.stdout.isatty():
            result = wrap(Result, replace(unwrap(result), doubts=()))
        text = repr(result)
        encoding = sys.stdout.encoding or "utf-8"
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def _record(result: Result) -> dict[str, Any]:
    fit = unwrap(result).fit
    return {
        "description": result.description,
        "rows": len(fit.model.table),
        "assumption": fit.model.assumption,
        "m": result.m,
        "level": result.level,
        "seed": fit.random_seed,
        "estimates": list(map(_finite, result.summary().to_dict("records"))),
        "joint_test": list(map(_finite, result.joint_test().to_dict("records"))),
        "design": _design(result),
        "convergence": {"ok": bool(fit.convergence.ok), **_finite(asdict(fit.convergence))},
        "warnings": list(result.warnings),
    }


def _design(result: Result) -> dict[str, Any] | None:
    survey = unwrap(result).fit.model.table.survey
    if survey is None:
        return None
    return {
        "columns": dict.fromkeys(("weights", "strata", "cluster", "subset")) | survey.columns.given,
        "clusters": len(survey.design.stratum),
        "strata": len(survey.design.stratum_sizes),
        "df": survey.design.degrees_of_freedom,
        "rows_left_out": survey.left_out,
        "effects": list(map(_finite, result.design_effects().to_dict("records"))),
    }


def _finite(record: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in record.items()
    }


def write_files(result: Result, flags: Mapping[str, Any]) -> None:
    """Write each file, even if another cannot be written."""
    writers: dict[str, Callable[[Any], None]] = {
        "save": result.save,
        "export": partial(result.export, verbatim=flags["verbatim"]),
        "report": result.report,
        "tables": partial(result.write_tables, verbatim=flags["verbatim"]),
    }
    problems = []
    for name in filter(flags.__contains__, writers):
        tell(flags, f"Writing {flags[name]}...")
        try:
            writers[name](flags[name])
        except MiateError as error:
            problems.append(f"--{name}: {error}")
    raise_all(problems)
