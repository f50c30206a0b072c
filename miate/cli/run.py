"""The stages of `miate.estimate` and `miate.regress`, with their arguments taken from flags."""

import re
import secrets
import sys
from collections.abc import Collection
from typing import Any

import pandas as pd

from miate import api
from miate.analyses import catalogue
from miate.analyses.plan import Plan
from miate.cli import syntax
from miate.cli.analysis_command import Flags
from miate.cli.console import tell
from miate.cli.declaration import declared
from miate.data.exposures import Dose, OverTime
from miate.data.survival_outcome import Survival
from miate.data.visit_outcome import Visits
from miate.errors import MiateError, require_count
from miate.imputation.contract import DeclaredModel
from miate.imputation.fitted import fit_model
from miate.imputation.sampling.sampler import Request
from miate.inference.pooled import require_level
from miate.questions.asking import DEFAULT_ESTIMATORS, ask, prepare
from miate.questions.measurement import measure
from miate.questions.regressing import prepare_regression
from miate.reading.entries import NaValues, as_number
from miate.result import Influence, Result
from miate.storage.export import check_export
from miate.storage.saved_families import BUILT_IN
from miate.support.wrapper import unwrap, wrap

_ROLES = ("outcome", "treatment", "treated", "reference", "event", "by", "link")
_ANALYSIS = ("estimand", "scale", "trim", "outcome_model", "m")
_DESIGN = ("weights", "strata", "cluster", "subset", "frequency")
_TRIAL = ("visit", "person", "dropout", "stopped", "covariance", "variance")
_SAMPLER = ("draws", "tune", "chains", "cores", "target_accept")
_M = 100


def estimate(data: pd.DataFrame, na_values: NaValues, flags: Flags) -> Result:
    columns = {*map(str, data.columns), *_by_name(flags, "derived")}
    roles = _given(flags, _ROLES) | _terms(flags, ("confounders",), columns)
    if (given := roles.get("treatment", "")) not in columns and "(" in given:
        roles["treatment"] = syntax.call("--treatment", given, {"Dose": Dose, "OverTime": OverTime})
    if "status" in flags:
        roles["outcome"] = _survival(flags, roles.pop("event", None), columns)
    if "visits" in flags:
        roles["outcome"] = list(map(syntax.unquoted, syntax.names(flags["visits"], columns)))
    if "visit" in flags or "visits" in flags:
        roles["outcome"] = Visits(roles["outcome"], **_given(flags, _TRIAL))
    arguments = roles | _given(flags, _ANALYSIS)
    if "estimators" in flags:
        arguments["estimators"] = list(map(_estimator, syntax.split(flags["estimators"])))
    if "model" in flags:
        joint_model, own = declared(flags["model"], data)
        arguments = {"estimators": DEFAULT_ESTIMATORS} | own | arguments

    m = arguments.pop("m", _M)
    if "model" in flags:
        plan = ask(model := unwrap(joint_model), **arguments)
    else:
        arguments |= _terms(flags, ("outcome_formula", "propensity_formula"), columns)
        arguments |= _design_and_imputation(flags, columns)
        model, plan = prepare(data, **arguments, na_values=na_values)
    return _fit_and_pool(model, plan, m, flags)


def regress(data: pd.DataFrame, na_values: NaValues, flags: Flags) -> Result:
    named = [_named(text) for text in flags["formula"]]
    if len(named) > 1 and len({name for name, _ in named} - {None}) < len(named):
        raise MiateError("Put each formula in quotes, and name each of several: 'crude: y ~ a'.")
    arguments = _given(flags, ("link", "event", "by"))
    arguments |= _design_and_imputation(flags, set(map(str, data.columns)))
    model, plan = prepare_regression(
        unwrap(declared(flags["model"], data)[0]) if "model" in flags else data,
        named[0][1] if named[0][0] is None else {str(name): text for name, text in named},
        family=flags.get("response_family"),
        na_values=na_values,
        **arguments,
    )
    return _fit_and_pool(model, plan, flags.get("m", _M), flags)


def _named(text: str) -> tuple[str | None, str]:
    """The = of a comparison, as in "sbp >= 140 ~ age", ends no name."""
    found = re.fullmatch(r"\s*([^~:=`()]+?)\s*(?::|(?<![<>!])=)\s*([^:=].*~.*)", text, re.DOTALL)
    return (found[1], found[2]) if found else (None, text)


def _fit_and_pool(model: DeclaredModel, plan: Plan, m: int, flags: Flags) -> Result:
    # Whatever can be refused is refused before sampling.
    require_level(flags["level"])
    require_count("m", m)
    if "export" in flags:
        check_export(flags["export"], model.table, m)

    seed = flags.get("seed", secrets.randbelow(10**9))
    bars = sys.stderr.isatty() and not flags["quiet"]
    tell(flags, f"Fitting the imputation model to {len(model.table):,} rows, with --seed {seed}...")
    fit = fit_model(model, Request(**_given(flags, _SAMPLER)), seed, bars)
    tell(flags, f"Estimating on {m:,} imputed data set{'s' * (m > 1)}...")
    influence = wrap(Influence, measure(fit, plan, m, bars))
    return api.pool(influence, level=flags["level"], variance=plan.analysis.variance)


def _given(flags: Flags, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: flags[name] for name in names if name in flags}


def _terms(flags: Flags, names: tuple[str, ...], columns: Collection[str]) -> dict[str, Any]:
    return {name: syntax.terms(texts, columns) for name, texts in _given(flags, names).items()}


def _survival(flags: Flags, event: object, columns: Collection[str]) -> Survival:
    given = _given(flags, ("measure",)) | _terms(flags, ("censoring_formula",), columns)
    if "censored" in flags:
        given["censored"] = list(map(syntax.unquoted, syntax.split(flags["censored"])))
    if "at" in flags:
        texts = syntax.split(flags["at"])
        given["at"] = [text if as_number(text) is None else as_number(text) for text in texts]
    return Survival(flags["outcome"], flags["status"], event=event, **given)


def _design_and_imputation(flags: Flags, columns: Collection[str]) -> dict[str, Any]:
    families = {}
    for column, text in map(syntax.pair, syntax.split(flags.get("family", ()))):
        if column is None:
            raise MiateError(f"--family {text!r} names no column. Write COLUMN={text}.")
        if column in families:
            raise MiateError(f"--family names {column!r} twice. Give it one distribution.")
        families[column] = syntax.call("--family", text, BUILT_IN)
    return _given(flags, (*_DESIGN, "imputation")) | {
        "missingness": _missingness(syntax.split(flags.get("missingness", ["MAR"]))),
        "families": families,
        "derived": _by_name(flags, "derived"),
        "labels": _by_name(flags, "label"),
        "auxiliary": list(map(syntax.unquoted, syntax.names(flags.get("auxiliary", ()), columns))),
    }


def _by_name(flags: Flags, flag: str) -> dict[str, str]:
    """One pair to a flag, since its text may hold commas."""
    found: dict[str, str] = {}
    for given in flags.get(flag, ()):
        name, text = syntax.pair(given)
        if name is None or name in found:
            raise MiateError(f"--{flag} {given!r} must start with a NAME= that no other one has.")
        found[name] = text
    return found


def _missingness(items: list[str]) -> str | dict[str | None, str]:
    mechanisms = {column: text.upper() for column, text in map(syntax.pair, items)}
    if len(mechanisms) < len(items) or (None in mechanisms and len(items) > 1):
        raise MiateError(
            "--missingness takes either one of MAR and MNAR, or COLUMN=MNAR once for each such "
            "column, which leaves the others MAR."
        )
    return mechanisms.get(None, mechanisms)


def _estimator(text: str) -> Any:
    if "(" in text:
        return syntax.call("--estimators", text, catalogue.BUILT_IN)
    return text.lower() if text.lower() in catalogue.BY_NAME else text
