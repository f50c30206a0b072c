"""The flags of `miate estimate`. The work is in `miate.cli.run`, which is slow to import."""

from typing import Any

import click

from miate.cli.analysis_command import Flags, carry_out, given_flags, refuse_beside_model, spelled
from miate.cli.flags import (
    BY,
    COLUMNS,
    DESIGN,
    IMPUTATION,
    LEVEL,
    MODEL,
    OUTPUT,
    READING,
    Sectioned,
    choice,
    flag,
    repeatable,
    section,
)

_ROLES = ("outcome", "treatment", "confounders")
_SURVIVAL = ("at", "measure", "censored", "censoring_formula")
_TRIAL = ("visit", "visits", "person", "dropout", "stopped", "covariance", "variance")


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
    *section(
        "Question",
        flag("--outcome", "COLUMN", "The outcome."),
        flag(
            "--treatment",
            "COLUMN",
            "A column with a level for each arm; or 'Dose(cigarettes, at=[0, 10])'; or "
            "'OverTime({a0: [], a1: [cd4]}, regimes={never: [0, 0], always: [1, 1]})'.",
        ),
        repeatable("--confounders", "TERMS", "A comma list, or a formula: 'age + log(income)'."),
        flag("--treated", "LEVEL", "Needed for two levels but 0/1 or no/yes; of more, the ATT's."),
        flag("--reference", "LEVEL", "The arm with which the others are compared."),
        flag("--event", "LEVEL", "The level of a two-level outcome whose risk is wanted."),
        repeatable(
            "--estimators",
            "LIST",
            "Any of regression, ipw, ipw_ht, aipw, matching, tmle and balancing, or calls such as "
            "'Matching(matches=3)', 'Mediation(job_seek)' and 'TMLE(learner=auto)'. "
            "[default: regression, ipw, aipw, and matching where it can]",
        ),
        choice("--estimand", "ATE ATT ATC ATO", "Whose effect. [default: ATE]"),
        choice("--scale", "difference ratio odds_ratio", "[default: difference]"),
        BY,
        flag("--trim", "LOW[,HIGH]", "Keep propensity scores within these bounds.", type=_trim),
        choice("--link", "logit probit", "For treatment and missingness. [default: logit]"),
        repeatable("--outcome-formula", "TERMS", "The outcome model's own terms."),
        repeatable("--propensity-formula", "TERMS", "The propensity model's own terms."),
        choice("--outcome-model", "linear logistic poisson", "[default: to suit the outcome]"),
        LEVEL,
    ),
    *section(
        "Time to an event (--outcome is the time, and --event the status of interest)",
        flag("--status", "COLUMN", "How follow-up ended. 0 is censored; other causes compete."),
        repeatable("--at", "TIMES", "A comma list, in the unit of the time. [default: chosen]"),
        choice("--measure", "risk rmst hazard", "rmst: the restricted mean. [default: risk]"),
        repeatable("--censored", "LEVELS", "The statuses that mean censored, if not 0 or 'alive'."),
        repeatable("--censoring-formula", "TERMS", "What censoring may depend on."),
    ),
    *section(
        "A trial's visits (--outcome with --visit and --person, or --visits)",
        flag("--visit", "COLUMN", "With one row a visit, the column that names it."),
        flag("--person", "COLUMN", "The column that names each person."),
        repeatable("--visits", "LIST", "With one row a person, the outcome's columns in order."),
        flag(
            "--dropout", "RULE|COLUMN", "MAR, J2R, CR, CIR or LMCF, or their column. [default: MAR]"
        ),
        flag("--stopped", "COLUMN", "The first visit after an event such as stopping treatment."),
        choice("--covariance", "shared by_arm", "Of the visits. [default: shared]"),
        choice("--variance", "martingale rubin", "The primary one. [default: martingale]"),
    ),
    *COLUMNS,
    *DESIGN,
    *IMPUTATION,
    *MODEL,
    *READING,
    *OUTPUT,
]


@click.command(cls=Sectioned, params=_PARAMETERS, no_args_is_help=True)
def estimate(**options: Any) -> None:
    """Estimate a causal effect from a file with missing values.

    FILE is CSV, TSV, Excel, Parquet, R, Stata, SPSS or SAS. Results go to stdout; progress and
    warnings go to stderr.

    \b
    miate estimate study.csv --outcome health --treatment smoker \\
        --confounders age,sex,income --seed 1
    """
    _check_combination(flags := given_flags(options))
    carry_out(flags, _analyse)


def _analyse(*arguments: Any) -> Any:
    from miate.cli import run

    return run.estimate(*arguments)


def _check_combination(flags: Flags) -> None:
    trial = [name for name in _TRIAL if name in flags]
    if trial and not {"visit", "visits"} & set(trial):
        raise click.UsageError(
            f"{spelled(trial)} needs a trial's visits. Give --visit or --visits."
        )
    if trial and "status" in flags:
        raise click.UsageError(f"{spelled(trial)} cannot be combined with --status.")
    if "visits" in flags and "outcome" in flags:
        raise click.UsageError("--visits names the outcome's columns. Leave --outcome out.")
    lacking = [name for name in _ROLES["visits" in flags :] if name not in flags]
    if "model" not in flags and lacking:
        raise click.UsageError(f"Give {spelled(lacking)}, or declare a model with --model.")
    if "status" not in flags and (idle := [name for name in _SURVIVAL if name in flags]):
        raise click.UsageError(f"{spelled(idle)} needs a time to an event. Give --status too.")
    if "status" in flags and "outcome" not in flags:
        raise click.UsageError("--status needs --outcome, the column of follow-up times.")
    refuse_beside_model(flags, *_TRIAL, "outcome_formula", "propensity_formula")
