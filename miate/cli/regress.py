"""The flags of `miate regress`. The work is in `miate.cli.run`, which is slow to import."""

from typing import Any

import click

from miate.cli import flags as shared
from miate.cli.analysis_command import carry_out, given_flags, refuse_beside_model
from miate.cli.flags import Sectioned, choice, flag, repeatable, section

_FAMILIES = "gaussian binomial poisson negative_binomial gamma ordinal multinomial"
_PARAMETERS = [
    click.Argument(["file"]),
    click.Argument(["formula"], nargs=-1, required=True),
    *section(
        "Model",
        repeatable(
            "--family",
            "[COLUMN=]NAME",
            f"The model's: {_FAMILIES.replace(' ', ', ')}. With a column, the distribution to "
            "impute it from. [default: to suit the values]",
        ),
        choice("--link", "identity log logit probit inverse", "[default: the family's usual one]"),
        flag("--event", "LEVEL", "The level of a two-level response, or the status, that counts."),
        flag("--by", "COLUMN", "Fit the model at each level."),
        flag("--exponentiate", None, "Show odds, rate or hazard ratios.", is_flag=True),
        shared.LEVEL,
    ),
    *shared.COLUMNS,
    *shared.DESIGN,
    *(option for option in shared.IMPUTATION if option.name != "family"),
    *shared.MODEL,
    *shared.READING,
    *shared.OUTPUT,
]


@click.command(cls=Sectioned, params=_PARAMETERS, no_args_is_help=True)
def regress(**options: Any) -> None:
    """Fit a regression to a file with missing values.

    FILE is CSV, TSV, Excel, Parquet, R, Stata, SPSS or SAS. Several formulas, each with a name,
    share one imputation. Results go to stdout; progress and warnings go to stderr.

    \b
    miate regress study.csv 'Surv(days, died) ~ age + smoker' --exponentiate
    miate regress study.csv 'crude: ill ~ smoker' 'adjusted: ill ~ smoker + age'
    """
    own = [text.lower() for text in options["family"] if "=" not in text]
    if len(own) > 1:
        raise click.UsageError("--family names two families for the model. Give one.")
    options["response_family"] = next(iter(own), None)
    options["family"] = tuple(text for text in options["family"] if "=" in text)
    refuse_beside_model(flags := given_flags(options))
    carry_out(flags, _analyse)


def _analyse(*arguments: Any) -> Any:
    from miate.cli import run

    return run.regress(*arguments)
