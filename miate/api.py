"""The three stages, and `estimate` and `regress`, which call them in a row."""

from collections.abc import Callable, Hashable, Mapping
from inspect import signature
from typing import Any, Literal

from miate.data.roles import Names
from miate.data.visit_outcome import Visits
from miate.errors import MiateError, require_count
from miate.imputation.families import Family
from miate.imputation.fitted import fit_model
from miate.imputation.sampling.sampler import Request
from miate.inference.pooled import Pooling, require_level
from miate.models import Fit, JointModel
from miate.questions.answer import conclude
from miate.questions.asking import DEFAULT_ESTIMATORS, ask, prepare, taken
from miate.questions.declare import declare_columns, declare_effect
from miate.questions.measurement import measure
from miate.questions.regressing import prepare_regression
from miate.questions.trials import asked_again, declare_trial, refuse_variance
from miate.reading.entries import NaValues
from miate.result import Influence, Result
from miate.support.guest import guest
from miate.support.seeds import RandomSeed, as_seed
from miate.support.wrapper import unwrap, wrap

OutcomeModel = Literal["linear", "logistic", "poisson"]


@guest
def estimate(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    treated: object = None,
    reference: object = None,
    event: object = None,
    estimators: Any = DEFAULT_ESTIMATORS,
    estimand: str = "ATE",
    scale: str = "difference",
    by: Hashable | None = None,
    trim: float | tuple[float, float] | None = None,
    weights: Hashable | None = None,
    strata: Hashable | None = None,
    cluster: Hashable | None = None,
    subset: Hashable | None = None,
    frequency: Hashable | None = None,
    imputation: Literal["auto", "causal", "flexible"] = "auto",
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    link: Literal["logit", "probit"] = "logit",
    outcome_formula: Names | None = None,
    propensity_formula: Names | None = None,
    outcome_model: OutcomeModel | None = None,
    derived: Mapping[Any, str] | None = None,
    labels: Mapping[Any, str] | None = None,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    m: int = 100,
    level: float = 0.95,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    target_accept: float = 0.8,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Result:
    """Estimate a causal effect from data with missing values.

    It runs `causal_model`, `JointModel.fit`, `analyze` and `pool` in a row.

    Args:
        data: A pandas or polars DataFrame, or the path of a file.
        outcome: The outcome's column, a `Survival` for a time to an event, or a trial's `Visits`.
        treatment: A column with a level for each arm, a `Dose`, or an `OverTime`.
        confounders: Column names, or a formula's right-hand side.
        treated: Of two levels, the treated one; needed unless they are 0/1, false/true or no/yes.
            Of more, the arm that is the population of estimand="ATT".
        reference: The arm with which the others are compared. By default a level named like a
            control, or else the first.
        event: The level of a two-level outcome whose risk is wanted; by default 1, true or yes.
            Of any other pair, miate warns and takes the higher number or the second level.
        estimators: Any of "regression", "ipw", "ipw_ht", "aipw", "matching", "tmle" and
            "balancing", estimator objects, or functions of an imputed data set. The default is
            regression, ipw, aipw and matching. It has no matching under weights, strata or
            clusters, or with three or more arms.
        estimand: The effect in everyone ("ATE"), in the treated ("ATT"), in the controls ("ATC"),
            or with overlap weights ("ATO").
        scale: "difference", "ratio" or "odds_ratio".
        by: A column; each of its levels gets an effect.
        trim: Keep propensity scores within (trim, 1 - trim), or within (low, high).
        weights: A column of sampling weights, in any unit. Rows of weight 0 are not analysed.
        strata: A column that names each row's stratum.
        cluster: A column that names each row's primary sampling unit, school or practice. Codes
            may repeat between strata.
        subset: A true/false column of the rows to analyse. The others stay in the design.
        frequency: A column of whole counts: each row stands for that many people, and a weight is
            then one person's. Completed and exported data sets have a row for each person, with
            your row's index and a frequency of 1. Messages give your own row numbers.
        imputation: "causal" is Guan and Yang's chain of parametric models. "flexible" learns each
            column's shape and its ties to the others. "auto" takes whichever predicts better.
        missingness: "MAR" or "MNAR", or a mapping of these by column.
        families: Distributions to impute from, by column. The others are inferred.
        auxiliary: Columns that help to impute and are not adjusted for.
        link: "logit" or "probit", for the treatment and missingness models.
        outcome_formula: The outcome model's terms, if they are not the confounders.
        propensity_formula: The same for the propensity model.
        outcome_model: "linear", "logistic" or "poisson": the estimators' model of the outcome. By
            default it follows the outcome's distribution.
        derived: New columns for any role, such as {"bmi": "weight / height**2"}. Each is computed
            again in every imputed data set.
        labels: By column, its name in the manuscript's tables, the report, plots and an export to
            Stata. The default is its label in a Stata, SPSS or SAS file, and "" brings its name
            back. DataFrames, warnings, advice and formulas keep the names.
        na_values: More codes for a missing value, for all columns or by column.
        keep_default_na: With False, text such as "NA" is missing only if `na_values` lists it.
            A DataFrame from `read` remembers this in `attrs`, which pandas drops in a `merge`.
        m: The number of imputed data sets.
        level: The confidence level.
        draws: NUTS draws in each chain. By default the chains go on until they converge.
        tune: Tuning steps in each chain; by default chosen from the model.
        chains: The number of chains.
        cores: The most cores to use. The result does not depend on it.
        target_accept: Raise it, say to 0.95, if the sampler reports divergences.
        random_seed: One seed gives one result, on any number of cores.
        progressbar: Whether to show progress on stderr.

    Returns:
        A `Result`, with a row for each estimator and effect.
    """
    return _in_one_call(prepare, **locals())


@guest
def regress(
    data: Any,
    formula: str | Mapping[str, str],
    *,
    family: str | None = None,
    link: str | None = None,
    event: object = None,
    by: Hashable | None = None,
    weights: Hashable | None = None,
    strata: Hashable | None = None,
    cluster: Hashable | None = None,
    subset: Hashable | None = None,
    frequency: Hashable | None = None,
    imputation: Literal["auto", "causal", "flexible"] = "auto",
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    derived: Mapping[Any, str] | None = None,
    labels: Mapping[Any, str] | None = None,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    m: int = 100,
    level: float = 0.95,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    target_accept: float = 0.8,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Result:
    """Fit a regression to data with missing values.

    `estimate` describes the arguments that are not listed here.

    Args:
        data: A pandas or polars DataFrame, or the path of a file. Or a `Fit`, whose imputations
            and design are then used: the arguments for those, and for the sampler, are refused.
        formula: Such as "sbp ~ bmi + bs(age, df=4)", "cases ~ age + offset(log(years))",
            "Surv(days, status == 2) ~ age + strata(site)" or "case ~ smoker + strata(pair)".
            Several, in a dict by name, share one imputation.
        family: "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "ordinal" or
            "multinomial". By default `offset(log(...))` makes a Poisson model, of a 0/1 response
            too, and any other offset is refused. Otherwise two levels get a logistic model, an
            ordered category an ordinal one, and other text a multinomial one. Numbers get a
            Poisson model if they are whole, start at 0 and thin out as counts do, and else a
            linear one.
        link: "log" or "identity" makes a binomial model give risk ratios or risk differences.
            "probit" and "inverse" are known too. By default it is the family's usual one.
        event: The level of a two-level response, or the status, that counts.
        by: A column; the model is fitted at each of its levels, and each term is tested for a
            difference between them.

    Returns:
        A `Result`, with a row for each model and coefficient. A negative binomial's dispersion,
        `1/theta`, is in `summary(means=True)`; 0 is the Poisson.
    """
    if not isinstance(data, Fit):
        return _in_one_call(prepare_regression, **locals())
    asked = taken(others := dict(locals()), "formula", "family", "link", "event", "by")
    taken(others, "data", "m", "level", "random_seed", "progressbar")
    _refuse_changes_to_fit(others)
    require_count("m", m)
    _, plan = prepare_regression((fit := unwrap(data)).model, **asked)
    influence = wrap(Influence, measure(fit, plan, m, progressbar))
    return pool(influence, level=level, random_seed=random_seed)


def _refuse_changes_to_fit(arguments: Mapping[str, Any]) -> None:
    known = signature(regress).parameters
    if given := [k for k, value in arguments.items() if repr(value) != repr(known[k].default)]:
        raise MiateError(
            f"{'=, '.join(given)}= cannot change a Fit. Give that when you declare or fit the "
            "imputation model, or give regress the data."
        )


def _in_one_call(
    prepared: Callable[..., Any],
    *,
    m: int,
    level: float,
    random_seed: RandomSeed,
    progressbar: bool,
    **arguments: Any,
) -> Result:
    require_count("m", m)
    require_level(level)
    request = Request(**taken(arguments, "tune", "draws", "chains", "cores", "target_accept"))
    # Planned before sampling, so that a question that cannot be answered costs no time.
    model, plan = prepared(**arguments)
    fit = fit_model(model, request, random_seed, progressbar)
    influence = wrap(Influence, measure(fit, plan, m, progressbar))
    return pool(influence, level=level, variance=plan.analysis.variance)


@guest
def causal_model(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    treated: object = None,
    reference: object = None,
    event: object = None,
    by: Hashable | None = None,
    weights: Hashable | None = None,
    strata: Hashable | None = None,
    cluster: Hashable | None = None,
    subset: Hashable | None = None,
    frequency: Hashable | None = None,
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    link: Literal["logit", "probit"] = "logit",
    outcome_formula: Names | None = None,
    propensity_formula: Names | None = None,
    derived: Mapping[Any, str] | None = None,
    labels: Mapping[Any, str] | None = None,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    integrate: bool = True,
    imputation: Literal["auto", "causal", "flexible"] = "auto",
) -> JointModel:
    """Declare an imputation model for a causal question.

    The causal chain is f(incomplete confounders) f(treatment | X) f(outcome | X, by arm)
    f(auxiliary | all). Under MNAR, a model of being observed, given the confounders and the
    treatment, follows for each incomplete column. The flexible model describes each incomplete
    column directly, given the others. Unless `imputation` is "causal", rough fits are made here to
    learn its terms. `estimate` describes the arguments, and `JointModel` describes `integrate`.
    """
    if isinstance(outcome, Visits):
        refuse_variance(outcome)
        return wrap(JointModel, declare_trial(**locals()))
    return wrap(JointModel, declare_effect(**locals()).model)


@guest
def impute(
    data: Any,
    columns: Names | None = None,
    *,
    weights: Hashable | None = None,
    strata: Hashable | None = None,
    cluster: Hashable | None = None,
    subset: Hashable | None = None,
    frequency: Hashable | None = None,
    imputation: Literal["auto", "causal", "flexible"] = "auto",
    missingness: str | Mapping[Any, str] = "MAR",
    families: Mapping[Any, Family] | None = None,
    auxiliary: Names = (),
    derived: Mapping[Any, str] | None = None,
    labels: Mapping[Any, str] | None = None,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    target_accept: float = 0.8,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Fit:
    """Fit an imputation model with no analysis in mind, for `completed`, `export` and `analyze`.

    `estimate` describes the arguments that are not listed here. The sampling design applies to
    every later analysis.

    Args:
        data: A pandas or polars DataFrame, or the path of a file.
        columns: Those to impute, and to impute from; one that cannot be used is an error. Others
            stay as they are. By default they are all but the design's. Identifiers, dates, free
            text, constants, nearly empty columns and numbers mixed with text are then left out,
            and one warning names each with its reason.
        missingness: Only "MAR", since a model of values missing not at random needs an outcome.

    Returns:
        A `Fit`. Its model learns only the curves and interactions that the data show clearly,
        whereas those of `regress` and `estimate` keep every term of the analysis.
    """
    taken(arguments := dict(locals()), "random_seed", "progressbar")
    request = Request(**taken(arguments, "tune", "draws", "chains", "cores", "target_accept"))
    model = declare_columns(**arguments).model
    return wrap(Fit, fit_model(model, request, random_seed, progressbar))


@guest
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
    reference: object = None,
    event: object = None,
    link: Literal["logit", "probit"] | None = None,
    outcome_model: OutcomeModel | None = None,
    progressbar: bool = True,
) -> Influence:
    """Run estimators on `m` imputed data sets of `fit`, and find their influence values.

    `estimate` describes the arguments that are not listed here. The model's weights, strata,
    clusters and subset always apply.

    Args:
        fit: From `impute`, `JointModel.fit` or `Result.fit`.
        estimators: As in `estimate`. A function may return a fitted statsmodels or lifelines model.
        by: By default the model's. False turns its subgroups off.
        outcome: A model from `causal_model` knows this, its `treatment`, `confounders`, `event` and
            `link`. Any other needs the first three for a causal estimator. It may be a `Survival`
            with another measure, cause or time, or a trial's `Visits` with another rule.
        confounders: New ones also take the place of the model's outcome and propensity formulas.

    Returns:
        An `Influence`, for `pool`.
    """
    taken(arguments := dict(locals()), "fit", "m", "progressbar")
    if not isinstance(fit, Fit):
        raise MiateError(
            f"analyze needs a Fit, not a {type(fit).__name__}. Call model.fit() first."
        )
    require_count("m", m)
    fitted = unwrap(fit)
    if isinstance(outcome, Visits):
        refuse_variance(outcome)
        fitted = asked_again(fitted, arguments.pop("outcome"))
    plan = ask(fitted.model, **arguments)
    return wrap(Influence, measure(fitted, plan, m, progressbar))


@guest
def pool(
    influence: Influence,
    *,
    level: float = 0.95,
    variance: Literal["martingale", "paper", "rubin"] = "martingale",
    bootstrap_weights: str = "mammen",
    replicates: int = 2000,
    random_seed: RandomSeed = None,
) -> Result:
    """Turn influence values into estimates, variances and intervals.

    Args:
        influence: What `analyze` returned.
        level: The confidence level.
        variance: "martingale" has three parts. "paper" leaves out the one for drawing the
            parameters, as Guan and Yang do, and is too small when m is small; it has normal
            quantiles and no correction for small samples. "rubin" makes Rubin's rule the primary
            variance, and adds the column `martingale_se`.
        bootstrap_weights: "mammen", "rademacher", "normal", "poisson" or "multinomial". The
            standard error is in closed form and does not depend on them.
        replicates: The number of bootstrap replicates.
        random_seed: For the bootstrap; by default the fit's.
    """
    if not isinstance(influence, Influence):
        raise MiateError(f"pool needs what analyze returns, not a {type(influence).__name__}.")
    measurement = unwrap(influence)
    seed = measurement.fit.random_seed if random_seed is None else as_seed(random_seed)
    return wrap(
        Result, conclude(measurement, Pooling(level, variance, bootstrap_weights, replicates, seed))
    )
