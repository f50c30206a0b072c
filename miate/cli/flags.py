"""Flags in sections, and those that every analysis of a data file takes."""

from pathlib import Path
from typing import Any

import click

_PATH, _COUNT = click.Path(path_type=Path, readable=False), click.IntRange(1)
_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)


class Flag(click.Option):
    section: str


class Sectioned(click.Command):
    """A command whose help lists its options under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Output"), []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def section(title: str, *options: Flag) -> list[click.Parameter]:
    for option in options:
        option.section = title
    return list(options)


def flag(name: str, metavar: str | None, help: str, **settings: Any) -> Flag:
    return Flag(name.split(), metavar=metavar, help=help, **settings)


def repeatable(name: str, metavar: str, help: str) -> Flag:
    return flag(name, metavar, help, multiple=True)


def choice(name: str, choices: str, help: str, **settings: Any) -> Flag:
    kind = click.Choice(choices.split(), case_sensitive=False)
    return flag(name, choices.replace(" ", "|"), help, type=kind, **settings)


def _header(text: str) -> int | bool:
    if text.casefold() in ("none", "false"):
        return False
    if not text.isdecimal():
        raise ValueError(f"{text!r} is neither a number of lines nor 'none'.")
    return int(text)


BY = flag("--by", "COLUMN", "Give an effect for each level.")
LEVEL = flag("--level", "SHARE", "The confidence level. [default: 0.95]", type=_SHARE, default=0.95)
COLUMNS = section(
    "Columns",
    repeatable("--derived", "NAME=EXPRESSION", "A new one, as in 'bmi=weight/height**2'."),
    repeatable("--label", "NAME=TEXT", "Its name in tables and plots. [default: the file's]"),
)
DESIGN = section(
    "Sampling design",
    flag("--weights", "COLUMN", "Sampling weights, in any unit."),
    flag("--strata", "COLUMN", "Each row's stratum."),
    flag("--cluster", "COLUMN", "Each row's primary sampling unit, school or practice."),
    flag("--subset", "COLUMN", "True for the rows to analyse. The rest stay in the design."),
    flag("--frequency", "COLUMN", "The number of people that each row stands for."),
)
IMPUTATION = section(
    "Imputation",
    choice("--imputation", "auto causal flexible", "The kind of model. [default: auto]"),
    repeatable("--missingness", "[COLUMN=]MAR|MNAR", "For all columns or one. [default: MAR]"),
    repeatable(
        "--family",
        "COLUMN=NAME",
        "Its distribution, as in 'income=Censored(0,5)'. [default: inferred]",
    ),
    repeatable("--auxiliary", "LIST", "Columns that help to impute and are not adjusted for."),
    flag("--m -m", "N", "The number of imputations. [default: 100]", type=_COUNT),
    flag("--seed", "N", "One seed gives one result.", type=click.IntRange(0, 2**63 - 1)),
    flag("--draws", "N", "Draws in each chain. [default: until convergence]", type=_COUNT),
    flag("--tune", "N", "Tuning steps in each chain.", type=_COUNT),
    flag("--chains", "N", "[default: 2]", type=_COUNT),
    flag("--cores", "N", "The most cores to use.", type=_COUNT),
    flag("--target-accept", "SHARE", "Raise it against divergences.", type=_SHARE),
)
MODEL = section(
    "Imputation",
    flag(
        "--model",
        "FILE.py",
        "Run a Python file that defines model(data), and for estimate perhaps a dict, analysis.",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
    ),
)
READING = section(
    "Reading FILE (each overrides a guess)",
    repeatable("--na-values", "[COLUMN=]LIST", "More codes for a missing value."),
    flag("--no-default-na", None, "Only a blank and --na-values are missing.", is_flag=True),
    flag("--sep", "CHAR", "Between values; also 'tab' or 'space'."),
    flag("--decimal", "CHAR", "The decimal mark."),
    flag("--thousands", "CHAR", "The thousands mark; '' allows none."),
    flag("--encoding", "NAME", "Such as cp1250."),
    flag("--header", "N|none", "The number of lines above the names.", type=_header),
    flag("--sheet", "NAME|N", "An Excel sheet or R data frame: its name, or place from 0."),
    choice("--file-format", "csv excel parquet r stata spss sas", "Whatever its name is."),
)
OUTPUT = section(
    "Output",
    choice("--format", "table csv json", "On stdout. [default: table]", default="table"),
    flag("--save", "FILE.nc", "Keep the whole result, for miate.load.", type=_PATH),
    flag("--export", "FILE", "Imputed data: .csv, .dta, .parquet or .xlsx.", type=_PATH),
    flag("--report", "FILE.html", "One page with the result and its checks.", type=_PATH),
    flag("--tables", "FILE", "For a manuscript: .docx, .xlsx, .tex, .md or .csv.", type=_PATH),
    flag("--verbatim", None, "In CSV, put no apostrophe before = + - @.", is_flag=True),
    flag("--quiet -q", None, "Show no progress. Warnings still appear.", is_flag=True),
)
