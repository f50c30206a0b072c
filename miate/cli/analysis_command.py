"""What every analysis of a data file does: check the outputs, read, analyse, show and write."""

import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from miate.cli.console import check_outputs, plain_messages, tell
from miate.support.endings import OUTPUTS, require_ending

if TYPE_CHECKING:
    import pandas as pd

    from miate.reading.entries import NaValues
    from miate.result import Result

Flags = Mapping[str, Any]
_DECLARING = (
    *("imputation", "family", "missingness", "auxiliary", "derived", "label"),
    *("weights", "strata", "cluster", "subset", "frequency"),
)


def given_flags(options: Flags) -> Flags:
    return {name: value for name, value in options.items() if value not in (None, ())}


def spelled(names: list[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def refuse_beside_model(flags: Flags, *others: str) -> None:
    if "model" in flags and (idle := [name for name in (*others, *_DECLARING) if name in flags]):
        raise click.UsageError(
            f"{spelled(idle)} cannot change the model that --model declares. Edit that file."
        )


def carry_out(flags: Flags, analyse: "Callable[[pd.DataFrame, NaValues, Flags], Result]") -> None:
    """Whatever needs no PyMC is refused before `analyse` imports it."""
    with plain_messages(flags.get("model")):
        check_outputs(
            {f"--{name}": flags.get(name) for name in OUTPUTS},
            {"the data file": Path(flags["file"]), "--model": flags.get("model")},
        )
        # Whatever a library or a declaration file prints must not mix with the results.
        with redirect_stdout(sys.stderr):
            for name in filter(flags.__contains__, OUTPUTS):
                require_ending(name, flags[name])
            tell(flags, f"Reading {flags['file']}...")
            from miate.cli.data_file import read_data

            data, na_values = read_data(flags)
            tell(flags, "Loading PyMC...")
            from miate.cli import output

            result = analyse(data, na_values, flags)
        output.show(output.on_scale(result, flags), flags["format"], flags["verbatim"])
        output.write_files(result, flags)
