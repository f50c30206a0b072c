"""`miate study`: a simulation study from the command line."""

import json
import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import click

import miate
from miate.cli.console import check_outputs, plain_messages
from miate.cli.script import MODULE, run_script
from miate.errors import MiateError, require_choice
from miate.support.atomic import replacing


def _counts(context: click.Context, parameter: click.Parameter, text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} must be whole numbers, such as 5,10,100.") from None


@click.command()
@click.argument("design", metavar="SCENARIO|FILE.py")
@click.option("--repeats", type=click.IntRange(2), required=True, help="Data sets to draw.")
@click.option("--n", type=click.IntRange(1), help="A scenario's rows.  [default: 3000]")
@click.option("--m", default="100", callback=_counts, help="Imputations, such as 5,10,100.")
@click.option("--level", default=0.95, show_default=True, help="The confidence level.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--workers", type=click.IntRange(1), help="Processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep finished repeats here, and resume from them.",
)
@click.option("--format", "form", type=click.Choice(["table", "csv", "json"]), default="table")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Save a plot, such as out.png."
)
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
def study(
    design: str,
    seed: int,
    scheduler: str | None,
    form: str,
    plot: Path | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Measure bias, variance and coverage by simulation.

    SCENARIO is a letter from a to e. FILE.py is run as Python, and defines `generate`, `analysis`
    and `truth`, as `miate.study` takes them.
    """
    if scheduler is not None and options["workers"] is not None:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    with plain_messages(Path(design)):
        # Whatever the user's code prints must stay out of the results.
        with redirect_stdout(sys.stderr):
            given = _read(design)
            if plot is not None:
                _require_picture(plot)
            with _cluster(scheduler) as client:
                settings = {"random_seed": seed, "client": client, "progressbar": not quiet}
                found = miate.study(**given, **options, **settings)
        _show(found, form, plot)


def _show(found: Any, form: str, plot: Path | None) -> None:
    summary = found.summary()
    if form == "json":
        rows = summary.astype(object).where(summary.notna(), None).to_dict("records")
        click.echo(json.dumps(rows, indent=2))
    elif form == "csv":
        click.echo(summary.to_csv(index=False, lineterminator="\n"), nl=False)
    else:
        click.echo(found)
    if plot is not None:
        measure = "coverage" if summary["coverage"].notna().any() else "relative_bias"
        with replacing(plot) as draft:
            found.plot(measure=measure).figure.savefig(draft, dpi=150)


def _read(design: str) -> dict[str, Any]:
    if design in tuple("abcde"):
        return {"generate": design}
    if not (path := Path(design)).is_file() or path.suffix != ".py":
        raise MiateError(f"{design!r} is neither a scenario, a to e, nor an existing .py file.")
    defined = run_script(path)
    del sys.modules[MODULE]  # workers cannot import it, so its functions must be sent whole
    if "generate" not in defined:
        raise MiateError(f"{design} must define generate, analysis and, if it is known, truth.")
    return {name: defined.get(name) for name in ("generate", "analysis", "truth")}


def _require_picture(path: Path) -> None:
    """Found out now, and not after hours of work."""
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")
    kinds = [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]
    require_choice("The ending of --plot", path.suffix.lower(), kinds)
    check_outputs({"--plot": path}, {})


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    from miate.support.extras import require

    try:
        return require("distributed", "dask", "--scheduler").Client(address)
    except (OSError, ValueError) as error:
        raise MiateError(f"There is no Dask scheduler at {address}: {error}") from error
