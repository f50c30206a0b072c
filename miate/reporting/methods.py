"""The methods section of a paper, with enough in it to repeat the analysis."""

import platform
from collections.abc import Iterator, Sequence
from importlib import metadata

from miate.analyses.effects.causal import AIPW, IPW, TMLE, Balancing, Causal, Regression
from miate.analyses.effects.contrasted import Effects, formulas
from miate.analyses.survival.survival_effects import SurvivalEffects
from miate.data.roles import Terms
from miate.data.survey import Survey
from miate.diagnostics.labels import estimator_names
from miate.diagnostics.tipping import Sensitivity
from miate.formulas import algebra
from miate.imputation.model import ImputationModel
from miate.questions.answer import Answer
from miate.questions.design_statement import design_sentences
from miate.support.compat import groups_of

GUAN_AND_YANG = (
    "Guan and Yang, A unified inference framework for multiple imputation using martingales"
)
_E_VALUE = (
    "VanderWeele and Ding, Sensitivity analysis in observational research: introducing the E-value"
)
_LIBRARIES = {"pymc": "PyMC", "arviz": "ArviZ", "numpy": "NumPy", "scipy": "SciPy"}
_DISTANCES = {
    "mahalanobis": "Mahalanobis distance",
    "inverse_variance": "Euclidean distance, with each term divided by its standard deviation,",
}


def methods(answer: Answer, has_e_values: bool, sensitivities: Sequence[Sensitivity]) -> list[str]:
    """The paragraphs."""
    parts = _question(answer), _imputation(answer), _intervals(answer, has_e_values, sensitivities)
    return [*(" ".join(sentences) for sentences in parts), _software(answer)]


def _question(answer: Answer) -> Iterator[str]:
    table = answer.fit.model.table
    names = ", ".join(map(estimator_names, answer.estimators))
    yield f"From {len(table):,} rows we estimated {answer.description} ({names})."
    if table.survey is not None:
        yield from _design(table.survey, answer)
    if answer.question is None:
        return
    analysis = answer.question.analysis
    causal = {label: spec for label, spec in analysis.specs.items() if isinstance(spec, Causal)}
    if analysis.effects is not None:
        adjusted = _adjustment(causal, analysis.effects)
        yield f"We adjusted {adjusted}, and assumed positivity and no other confounding."
        yield from _estimators(causal, analysis.effects)
    for label, spec in analysis.specs.items():
        if label not in causal:
            name = getattr(getattr(spec, "function", spec), "__name__", None)
            yield f"The estimator {label} was {f'our own function {name}' if name else repr(spec)}."
    if analysis.subgroups is not None:
        yield "Each of these models was fitted separately in each subgroup."


def _design(survey: Survey, answer: Answer) -> Iterator[str]:
    yield from design_sentences(survey, answer)
    if survey.design.is_weighted:
        yield "Every model and estimate was weighted."
    units = "rows" if survey.columns.cluster is None else "clusters"
    within = " within strata" * (survey.columns.strata is not None)
    yield f"Variances are linearised, with {units} as drawn with replacement{within}."


def _adjustment(specs: dict[str, Causal], effects: Effects) -> str:
    """The columns adjusted for, by estimator where their formulas differ."""
    same: dict[frozenset[str], tuple[str, list[str]]] = {}
    for label, spec in specs.items():
        names = effects.adjusted_for(spec)
        text = f"for {', '.join(names) or 'no confounder'}"
        same.setdefault(frozenset(names), (text, []))[1].append(label)
    return "; ".join(
        text + f" ({', '.join(labels)})" * (len(same) > 1) for text, labels in same.values()
    )


def _estimators(specs: dict[str, Causal], effects: Effects) -> Iterator[str]:
    """What each estimator did, and then each of their models once."""
    users: dict[tuple[str, str], list[str]] = {}
    for label, spec in specs.items():
        outcome, propensity, matched = formulas(spec, effects.roles)
        own = propensity if isinstance(spec, Balancing) else matched
        did, has_outcome, has_propensity = _procedure(spec, algebra.describe(own))
        models = {"outcome": _outcome_model(outcome, effects)} if has_outcome else {}
        if has_propensity or effects.setting.estimand.tilted:
            models["propensity"] = _propensity_model(propensity, effects)
        if isinstance(effects, SurvivalEffects):
            did = _with_censoring(spec, effects) or did
            if (terms := effects.censoring_terms(spec)) is not None:
                models["censoring"] = f"a Cox model in each arm, on {algebra.describe(terms)}"
        yield f"{estimator_names(label)} {did}."
        for model in models.items():
            users.setdefault(model, []).append(estimator_names(label))
    for (kind, form), names in users.items():
        yield f"The {kind} model ({', '.join(names)}) was {form}."


def _with_censoring(spec: Causal, effects: SurvivalEffects) -> str:
    """What the estimator did for a time to an event, where that differs."""
    if isinstance(spec, Regression):
        return ""
    if isinstance(spec, AIPW):
        return "augmented inverse probability weighting with models of the outcome and of censoring"
    independent = "taking censoring to be independent within each arm"
    if effects.survival.measure == "hazard":
        return f"fitted a Cox model of the treatment alone under its weights, {independent}"
    scaled = "normalised" if isinstance(spec, IPW) and spec.normalize else "unnormalised"
    if effects.censoring_terms(spec) is not None:
        return f"used {scaled} inverse probability weights for the treatment and for censoring"
    curve = "Aalen-Johansen" if len(effects.follow_up.causes) > 1 else "Kaplan-Meier"
    return f"used the {curve} estimator under {scaled} inverse probability weights, {independent}"


def _procedure(spec: Causal, terms: str) -> tuple[str, bool, bool]:
    """A phrase, and whether it uses an outcome model and a propensity model."""
    if isinstance(spec, Regression):
        return "averaged the outcome model's predictions for each arm (the g-formula)", True, False
    if isinstance(spec, IPW):
        scaled = "normalised within each arm" if spec.normalize else "not normalised"
        return f"used inverse probability weights, {scaled}", False, True
    if isinstance(spec, AIPW):
        return (
            "corrected the outcome model by its inverse-probability-weighted residuals",
            True,
            True,
        )
    if isinstance(spec, TMLE):
        bound = "5 / (sqrt(n) log n), or less for a small arm" if spec.bound is None else spec.bound
        did = "updated the outcome model by targeted maximum likelihood"
        return f"{did}, with each row's probability of its arm at least {bound}", True, True
    if isinstance(spec, Balancing):
        return f"weighted each arm to the population's means of {terms}", False, False
    by_score = spec.distance == "propensity"
    distance = "propensity score" if by_score else f"{_DISTANCES[spec.distance]} on {terms}"
    nearest = "the nearest row" if spec.matches == 1 else f"the {spec.matches} nearest rows"
    correction = (
        "bias correction by the outcome model" if spec.bias_correction else "no bias correction"
    )
    did = (
        f"took {nearest} of the other arm by {distance}, with replacement, no caliper, ties "
        f"sharing their weight, and {correction}"
    )
    return did, spec.bias_correction, by_score


def _outcome_model(terms: Terms, effects: Effects) -> str:
    setting = effects.setting
    fitted = (
        "to all arms at once" if setting.treatment in algebra.variables(terms) else "in each arm"
    )
    if effects.roles.survival:
        on = algebra.describe(terms)
        return f"a Cox model for each cause, with Efron's rule for ties, fitted {fitted}, on {on}"
    kind = setting.outcome_model.replace("poisson", "Poisson")
    formula = algebra.written(setting.outcome, terms)
    return f"a {kind} regression, fitted {fitted}: {formula}"


def _propensity_model(terms: Terms, effects: Effects) -> str:
    setting = effects.setting
    kind = "logistic" if setting.link == "logit" else "probit"
    kind = "multinomial " * setting.arms.are_many + kind
    formula = algebra.written(setting.treatment, terms)
    return f"a {kind} regression: {formula}"


def _imputation(answer: Answer) -> Iterator[str]:
    fit, model = answer.fit, answer.fit.model
    table = model.table
    if not table.incomplete:
        yield "No value was missing."
        return
    gaps = ", ".join(f"{name} ({table[name].missing.mean():.1%})" for name in table.incomplete)
    posterior = groups_of(fit.idata)["posterior"]
    sizes, by_nutpie = posterior.sizes, posterior.attrs.get("sampler") == "nutpie"
    yield f"Values were missing in {gaps}, and were assumed {model.assumption}."
    yield (
        f"We drew m = {answer.m} imputed data sets from a Bayesian joint model: the chain of "
        "conditional models in the table below."
    )
    yield from _kind_of_model(model)
    yield (
        f"It was written in PyMC and sampled with the No-U-Turn sampler{' of nutpie' * by_nutpie} "
        f"({sizes['chain']} x {sizes['draw']:,} draws; {fit.convergence})."
    )
    yield "Each estimator was run on each imputed data set, and its estimates were averaged."


def _kind_of_model(model: ImputationModel) -> Iterator[str]:
    if model.explanation:
        yield model.explanation.replace(" is used", " was used")
    if model.is_flexible:
        yield (
            "It regressed each incomplete column on the treatment, the outcome and the other "
            "columns, on the scale of normal scores, with splines (curve and bend in the table), "
            "interactions and a varying spread under empirical Bayes shrinkage."
        )
    if model.purpose and model.purpose.survival:
        yield (
            "The outcome entered as the status and a curve in the follow-up time, by arm."
            if model.is_flexible
            else "The outcome entered through proportional-hazards models."
        )


def _intervals(
    answer: Answer, has_e_values: bool, sensitivities: Sequence[Sensitivity]
) -> Iterator[str]:
    level = f"{100 * answer.level:g}% {answer.interval_name}"
    if answer.fit.model.table.incomplete:
        added = ", with a term added for drawing the parameters" * answer.has_parameter_part
        yield f"The {level} come from the martingale variance ({GUAN_AND_YANG}){added}."
        yield "Unlike Rubin's rule, it does not need the imputation and analysis to be congenial."
    else:
        yield f"The {level} come from the estimators' influence functions."
    if any(term.log for term in answer.terms):
        yield "Ratios were averaged, and their intervals formed, on the log scale."
    if answer.has_several_arms:
        yield (
            "Simultaneous intervals come from the largest standardised error in "
            f"{answer.pooling.replicates:,} wild bootstrap replicates, and the joint test is a "
            "Wald test with an F distribution."
        )
    if has_e_values:
        yield f"We assessed unmeasured confounding with E-values ({_E_VALUE})."
    for varied in sensitivities:
        grid = ", ".join(f"{value:g}" for value in varied.summary()[varied.parameter].unique())
        yield (
            f"We repeated the analysis with {varied.column} missing not at random, at "
            f"{varied.parameter} = {grid}. {varied.description}"
        )


def _software(answer: Answer) -> str:
    versions = answer.saved_by or {key: metadata.version(key) for key in ("miate", *_LIBRARIES)}
    used = [] if answer.saved_by else [f"Python {platform.python_version()}"]
    used += [f"{name} {versions[key]}" for key, name in _LIBRARIES.items() if key in versions]
    seed, other = answer.fit.random_seed, answer.pooling.seed
    return (
        f"We used miate {versions['miate']}, with {', '.join(used)}. The random seed was {seed}"
        f"{f', and {other} for the bootstrap' * (other != seed)}."
    )
