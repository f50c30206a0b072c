"""The flags of `miate estimate`. The work is in `miate.cli.run`, which is slow to import."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from miate.cli.console import check_outputs, plain_speech, say
from miate.support.endings import require_true_ending
from miate.support.text_table import require_tables_ending

_SECTIONS: dict[str | None, str] = {}
_PATH, _COUNT = click.Path(path_type=Path, readable=False), click.IntRange(1)
_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)
_ROLES = ("outcome", "treatment", "confounders")
_SURVIVAL = ("at", "measure", "censored", "censoring_formula")
_DECLARING = (
    "imputation",
    "family",
    "missingness",
    "auxiliary",
    "outcome_formula",
    "propensity_formula",
    *("weights", "strata", "cluster", "subset"),
)


class _Sectioned(click.Command):
    """A command whose help lists its options under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections.setdefault(_SECTIONS.get(parameter.name, "Output"), []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def _section(title: str, *options: click.Option) -> list[click.Parameter]:
    _SECTIONS.update({option.name: title for option in options})
    return list(options)


def _flag(name: str, metavar: str | None, help: str, **settings: Any) -> click.Option:
    return click.Option(name.split(), metavar=metavar, help=help, **settings)


def _list(name: str, metavar: str, help: str) -> click.Option:
    return _flag(name, metavar, help, multiple=True)


def _choice(name: str, choices: str, help: str, **settings: Any) -> click.Option:
    kind = click.Choice(choices.split(), case_sensitive=False)
    return _flag(name, choices.replace(" ", "|"), help, type=kind, **settings)


def _header(text: str) -> int | bool:
    if text.casefold() in ("none", "false"):
        return False
    if not text.isdecimal():
        raise ValueError(f"{text!r} is neither a number of lines nor 'none'.")
    return int(text)


def _trim(text: str) -> float | tuple[float, ...]:
    try:
        bounds = tuple(map(float, text.split(",")))
    except ValueError:
        bounds = ()
    if len(bounds) not in (1, 2):
        raise ValueError(f"{text!r} must be one number, or two as in 0.1,0.9.")
    return bounds if len(bounds) == 2 else bounds[0]


_PARAMETERS = [
    click.Argument(["file"]),
    *_section(
        "Question",
        _flag("--outcome", "COLUMN", "The outcome."),
        _flag("--treatment", "COLUMN", "A column with a level for each arm."),
        _list("--confounders", "TERMS", "A comma list, or a formula: 'age + log(income)'."),
        _flag("--treated", "LEVEL", "Needed for two levels but 0/1 or no/yes; of more, the ATT's."),
        _flag("--reference", "LEVEL", "The arm with which the others are compared."),
        _flag("--event", "LEVEL", "The level of a two-level outcome whose risk is wanted."),
        _list(
            "--estimators",
            "LIST",
            "Any of regression, ipw, ipw_ht, aipw, matching, tmle and balancing, or calls such as "
            "'Matching(matches=3)'. [default: regression, ipw, aipw, and matching where it can]",
        ),
        _choice("--estimand", "ATE ATT ATC ATO", "Whose effect. [default: ATE]"),
        _choice("--scale", "difference ratio odds_ratio", "[default: difference]"),
        _flag("--by", "COLUMN", "Give an effect for each level."),
        _flag("--trim", "LOW[,HIGH]", "Keep propensity scores within these bounds.", type=_trim),
        _choice("--link", "logit probit", "For treatment and missingness. [default: logit]"),
        _list("--outcome-formula", "TERMS", "The outcome model's own terms."),
        _list("--propensity-formula", "TERMS", "The propensity model's own terms."),
        _choice("--outcome-model", "linear logistic poisson", "[default: to suit the outcome]"),
        _flag(
            "--level", "SHARE", "The confidence level. [default: 0.95]", type=_SHARE, default=0.95
        ),
    ),
    *_section(
        "Time to an event (--outcome is the time, and --event the status of interest)",
        _flag("--status", "COLUMN", "How follow-up ended. 0 is censored; other causes compete."),
        _list("--at", "TIMES", "A comma list, in the unit of the time. [default: chosen]"),
        _choice("--measure", "risk rmst hazard", "rmst: the restricted mean. [default: risk]"),
        _list("--censored", "LEVELS", "The statuses that mean censored, if not 0 or 'alive'."),
        _list("--censoring-formula", "TERMS", "What censoring may depend on."),
    ),
    *_section(
        "Sampling design",
        _flag("--weights", "COLUMN", "Sampling weights, in any unit."),
        _flag("--strata", "COLUMN", "Each row's stratum."),
        _flag("--cluster", "COLUMN", "Each row's primary sampling unit, school or practice."),
        _flag("--subset", "COLUMN", "True for the rows to analyse. The rest stay in the design."),
    ),
    *_section(
        "Imputation",
        _choice("--imputation", "auto causal flexible", "The kind of model. [default: auto]"),
        _list("--missingness", "[COLUMN=]MAR|MNAR", "For all columns or one. [default: MAR]"),
        _list(
            "--family",
            "COLUMN=NAME",
            "Its distribution, as in 'income=Censored(0,5)'. [default: inferred]",
        ),
        _list("--auxiliary", "LIST", "Columns that help to impute and are not adjusted for."),
        _flag(
            "--model",
            "FILE.py",
            "Run a Python file that defines model(data), and perhaps a dict named analysis.",
            type=click.Path(exists=True, dir_okay=False, path_type=Path),
        ),
        _flag("--m -m", "N", "The number of imputations. [default: 100]", type=_COUNT),
        _flag("--seed", "N", "One seed gives one result.", type=click.IntRange(0, 2**63 - 1)),
        _flag("--draws", "N", "Draws in each chain. [default: until convergence]", type=_COUNT),
        _flag("--tune", "N", "Tuning steps in each chain.", type=_COUNT),
        _flag("--chains", "N", "[default: 2]", type=_COUNT),
        _flag("--cores", "N", "The most cores to use.", type=_COUNT),
        _flag("--target-accept", "SHARE", "Raise it against divergences.", type=_SHARE),
    ),
    *_section(
        "Reading FILE (each overrides a guess)",
        _list("--na-values", "[COLUMN=]LIST", "More codes for a missing value."),
        _flag("--no-default-na", None, "Only a blank and --na-values are missing.", is_flag=True),
        _flag("--sep", "CHAR", "Between values; also 'tab' or 'space'."),
        _flag("--decimal", "CHAR", "The decimal mark."),
        _flag("--thousands", "CHAR", "The thousands mark; '' allows none."),
        _flag("--encoding", "NAME", "Such as cp1250."),
        _flag("--header", "N|none", "The number of lines above the names.", type=_header),
        _flag("--sheet", "NAME|N", "An Excel sheet or R data frame: its name, or place from 0."),
        _choice("--file-format", "csv excel parquet r stata spss sas", "Whatever its name is."),
    ),
    *_section(
        "Output",
        _choice("--format", "table csv json", "On stdout. [default: table]", default="table"),
        _flag("--save", "FILE.nc", "Keep the whole result, for miate.load.", type=_PATH),
        _flag("--export", "FILE", "Imputed data: .csv, .dta, .parquet or .xlsx.", type=_PATH),
        _flag("--report", "FILE.html", "One page with the result and its checks.", type=_PATH),
        _flag("--tables", "FILE", "For a manuscript: .docx, .xlsx, .tex, .md or .csv.", type=_PATH),
        _flag("--verbatim", None, "In CSV, put no apostrophe before = + - @.", is_flag=True),
        _flag("--quiet -q", None, "Show no progress. Warnings still appear.", is_flag=True),
    ),
]


@click.command(cls=_Sectioned, params=_PARAMETERS, no_args_is_help=True)
def estimate(**options: Any) -> None:
    """Estimate a causal effect from a file with missing values.

    FILE is CSV, TSV, Excel, Parquet, R, Stata, SPSS or SAS. Results go to stdout; progress and
    warnings go to stderr.

    \b
    miate estimate study.csv --outcome health --treatment smoker \\
        --confounders age,sex,income --seed 1
    """
    flags = {name: value for name, value in options.items() if value not in (None, ())}
    _check_combination(flags)
    tell: Callable[[str], None] = (lambda _: None) if flags["quiet"] else say
    with plain_speech(flags.get("model")):
        check_outputs(
            {f"--{name}": flags.get(name) for name in ("save", "export", "report", "tables")},
            {"the data file": Path(flags["file"]), "--model": flags.get("model")},
        )
        for action in filter(flags.__contains__, ("save", "report")):
            require_true_ending(action, flags[action])
        if "tables" in flags:
            require_tables_ending(flags["tables"])
        # Whatever a library or a declaration file prints must not mix with the results.
        with redirect_stdout(sys.stderr):
            tell(f"Reading {flags['file']}...")
            from miate.cli.data_file import read_data

            data, na_values = read_data(flags)
            tell("Loading PyMC...")
            from miate.cli import output, run

            result = run.estimate(data, na_values, flags, tell)
        output.show(result, flags["format"], flags["verbatim"])
        output.write_files(result, flags, tell)


def _check_combination(flags: dict[str, Any]) -> None:
    def spelled(names: list[str]) -> str:
        return ", ".join(f"--{name.replace('_', '-')}" for name in names)

    if "model" not in flags and (lacking := [name for name in _ROLES if name not in flags]):
        raise click.UsageError(f"Give {spelled(lacking)}, or declare a model with --model.")
    if "status" not in flags and (idle := [name for name in _SURVIVAL if name in flags]):
        raise click.UsageError(f"{spelled(idle)} needs a time to an event. Give --status too.")
    if "status" in flags and "outcome" not in flags:
        raise click.UsageError("--status needs --outcome, the column of follow-up times.")
    if "model" in flags and (idle := [name for name in _DECLARING if name in flags]):
        raise click.UsageError(
            f"{spelled(idle)} cannot change the model that --model declares. Edit that file."
        )
