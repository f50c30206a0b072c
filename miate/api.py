"""The three stages, and `estimate`, which calls them in a row."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from miate.data.roles import Terms
from miate.errors import MiateError, require_count, warn
from miate.formulas.algebra import join
from miate.imputation.causal_model import Names, causal_model, read_roles
from miate.imputation.completing import identification
from miate.imputation.declaring.congeniality import extended
from miate.imputation.families import Family
from miate.imputation.fit import Fit
from miate.imputation.model import JointModel
from miate.inference import soundness
from miate.inference.influence_values import Influence, measure
from miate.inference.martingale import decompose
from miate.inference.pooled import Pooling, require_level
from miate.progress import Progress
from miate.questions.question import Question
from miate.reading.entries import NaValues
from miate.result import Result
from miate.seeds import RandomSeed, as_seed
from miate.threads import single_threaded_blas

DEFAULT_ESTIMATORS = ("regression", "ipw", "aipw", "matching")
OutcomeModel = Literal["linear", "logistic", "poisson"]


def estimate(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    treated: object = None,
    estimators: Any = DEFAULT_ESTIMATORS,
    estimand: str = "ATE",
    scale: str = "difference",
    by: Hashable | None = None,
    trim: float | tuple[float, float] | None = None,
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    link: Literal["logit", "probit"] = "logit",
    outcome_formula: Names | None = None,
    propensity_formula: Names | None = None,
    outcome_model: OutcomeModel | None = None,
    na_values: NaValues = None,
    m: int = 100,
    level: float = 0.95,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Result:
    """Estimate a causal effect from a table with missing cells.

    Args:
        data: A pandas or polars DataFrame, or the path of a file.
        outcome: The outcome's column.
        treatment: A column with two levels.
        confounders: Column names, or a formula's right-hand side.
        treated: The treated level; needed unless the levels are 0/1, false/true or no/yes.
        estimators: Any of "regression", "ipw", "ipw_ht", "aipw" and "matching", estimator objects,
            or functions of a completed table.
        estimand: "ATE", "ATT", "ATC" or "ATO".
        scale: "difference", "ratio" or "odds_ratio".
        by: A column; each of its levels gets an effect.
        trim: Keep propensity scores within (trim, 1 - trim), or within (low, high).
        missingness: "MAR" or "MNAR", or a mapping of these by column.
        families: Imputation families by column. The others are inferred.
        auxiliary: Columns that help to impute and are not adjusted for.
        link: "logit" or "probit", for the treatment and missingness models.
        outcome_formula: The outcome model's terms, if they are not the confounders.
        propensity_formula: The same for the propensity model.
        outcome_model: "linear", "logistic" or "poisson": the estimators' model of the outcome. By
            default it follows the outcome's family.
        na_values: Further marks of a missing cell, for all columns or by column.
        m: The number of completed tables.
        level: The confidence level.
        random_seed: One seed gives one result, on any number of cores.
        progressbar: Whether to show progress on stderr.
    """
    require_count("m", m)
    require_level(level)
    model = causal_model(
        data,
        outcome=outcome,
        treatment=treatment,
        confounders=confounders,
        treated=treated,
        by=by,
        missingness=missingness,
        families=families,
        auxiliary=auxiliary,
        link=link,
        outcome_formula=outcome_formula,
        propensity_formula=propensity_formula,
        na_values=na_values,
    )
    # Asked before sampling, so that a question that cannot be answered costs no time.
    model, question = prepare(
        model, estimators, estimand=estimand, scale=scale, trim=trim, outcome_model=outcome_model
    )
    fit = model.fit(random_seed=random_seed, progressbar=progressbar)
    with Progress(progressbar) as progress:
        influence = measure(fit, question, m, progress)
    return pool(influence, level=level)


def analyze(
    fit: Fit,
    estimators: Any = DEFAULT_ESTIMATORS,
    *,
    estimand: str = "ATE",
    scale: str = "difference",
    by: Hashable | None = None,
    trim: float | tuple[float, float] | None = None,
    m: int = 100,
    outcome: Hashable | None = None,
    treatment: Hashable | None = None,
    confounders: Names | None = None,
    treated: object = None,
    link: Literal["logit", "probit"] | None = None,
    outcome_model: OutcomeModel | None = None,
    progressbar: bool = True,
) -> Influence:
    """Run estimators on `m` completed tables of `fit`, and find their influence values.

    A model from `causal_model` knows its `outcome`, `treatment`, `confounders`, `link` and `by`;
    a hand-built one needs the first three for a causal estimator. `by=False` turns the model's
    subgroups off. New `confounders` also take the place of its outcome and propensity formulas.
    `estimate` describes the other arguments.
    """
    if not isinstance(fit, Fit):
        raise MiateError(
            f"analyze needs a Fit, not a {type(fit).__name__}. Call model.fit() first."
        )
    require_count("m", m)
    question = ask(
        fit.model,
        estimators,
        estimand=estimand,
        scale=scale,
        by=by,
        trim=trim,
        outcome=outcome,
        treatment=treatment,
        confounders=confounders,
        treated=treated,
        link=link,
        outcome_model=outcome_model,
    )
    with Progress(progressbar) as progress:
        return measure(fit, question, m, progress)


def prepare(model: JointModel, estimators: Any, **options: Any) -> tuple[JointModel, Question]:
    """A model from `causal_model` with the terms of the estimators' own formulas, and `ask`."""
    question = ask(model, estimators, **options)
    wanted: dict[str, Terms] = {}
    for working in question.analysis.models:
        if working.has_form:
            wanted[working.response] = join(wanted.get(working.response, ()), working.terms)
    suited = extended(model, wanted)
    return suited, question if suited is model else ask(suited, estimators, **options)


def ask(
    model: JointModel,
    estimators: Any,
    *,
    outcome: Hashable | None = None,
    treatment: Hashable | None = None,
    confounders: Names | None = None,
    link: Literal["logit", "probit"] | None = None,
    by: Hashable | None = None,
    **options: Any,
) -> Question:
    """The question that these arguments of `analyze` put to `model`."""
    roles = model._roles
    if by is False:
        by = None
    elif by is None and roles is not None:
        by = roles.by
    if roles is not None:
        outcome = roles.outcome if outcome is None else outcome
        treatment = roles.treatment if treatment is None else treatment
        link = link or roles.link
        if confounders is None:
            roles = replace(roles, outcome=str(outcome), treatment=str(treatment), link=link)
    if outcome is not None and treatment is not None and confounders is not None:
        labels = model._table.frame.columns
        roles = read_roles(labels, outcome, treatment, confounders, by, link or "logit", None, None)
    elif roles is None and (outcome, treatment, confounders) != (None, None, None):
        raise MiateError("Give outcome=, treatment= and confounders= together.")
    with single_threaded_blas():
        return Question(model, roles, estimators, by=by, **options)


def pool(
    influence: Influence,
    *,
    level: float = 0.95,
    variance: Literal["martingale", "paper"] = "martingale",
    bootstrap_weights: str = "mammen",
    replicates: int = 2000,
    random_seed: RandomSeed = None,
) -> Result:
    """Turn influence values into estimates, variances and intervals.

    Args:
        influence: What `analyze` returned.
        level: The confidence level.
        variance: "martingale" has three parts. "paper" leaves out the one for drawing the
            parameters, as Guan and Yang do, and is too small when m is small.
        bootstrap_weights: "mammen", "rademacher", "normal", "poisson" or "multinomial". The
            standard error is in closed form and does not depend on them.
        replicates: The number of bootstrap replicates.
        random_seed: For the bootstrap; by default the fit's.
    """
    if not isinstance(influence, Influence):
        raise MiateError(f"pool needs what analyze returns, not a {type(influence).__name__}.")
    fit, question = influence.fit, influence._question
    seed = fit.random_seed if random_seed is None else as_seed(random_seed)
    pooling = Pooling(level, variance, bootstrap_weights, replicates, seed)
    with single_threaded_blas():
        martingale, definite = decompose(influence)
        doubts = [*question.notes, *influence._notes, *identification.doubts(fit)]

    doubts += [] if definite else [soundness.NOT_DEFINITE]
    ratios, off = soundness.between_table_ratio(martingale)
    if len(flagged := np.flatnonzero(off & [term.primary for term in influence._terms])):
        labels = list(influence.dataset["term"].values[flagged])
        doubts.append(soundness.between_table_warning(labels, ratios[flagged]))
    for doubt in doubts:
        warn(doubt)
    if not fit.convergence.ok:
        doubts.insert(0, fit.convergence._warning)
    return Result(
        influence._terms, martingale, pooling, fit, question.description, tuple(doubts), question
    )
