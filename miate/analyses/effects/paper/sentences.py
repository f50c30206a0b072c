"""What is said of an effect: under its estimates, and in a paper's methods."""

from collections.abc import Iterator

from miate.analyses.effects.cross_fitting import LEAST_CHANCE
from miate.analyses.effects.effect import Effect
from miate.analyses.findings import Findings
from miate.display.rounding import p_text
from miate.formulas import algebra
from miate.seams.needs import Terms
from miate.working_models.learners import AUTO_WORDS

WITHOUT_MATCHING = ("regression", "ipw", "aipw")


def notes(findings: Findings, effect: Effect) -> Iterator[str]:
    design = effect.table.design
    against_matching = {
        "has no way to allow for censoring": effect.roles.survival,
        "has no sound variance under this design": design and not design.is_simple,
        "compares only two arms": effect.arms.are_many,
    }
    reasons = [reason for reason, holds in against_matching.items() if holds]
    if reasons and findings.estimators == WITHOUT_MATCHING:
        yield f"Matching is left out, as it {reasons[0]}."
    tests = [
        f"{row.estimator}, p {'= ' * (not row.p_value < 0.001)}{p_text(row.p_value)}"
        for row in (findings.joint_test().dropna().itertuples() if effect.is_family else ())
        if row.estimator in effect.designs
    ]
    if tests:
        yield f"Joint test that no arm differs from another: {'; '.join(tests)}."


def methods(findings: Findings, effect: Effect) -> Iterator[str]:
    """What each estimator did, and then each of their models once."""
    yield f"We adjusted {_adjustment(effect)}, and assumed positivity and no other confounding."
    users: dict[tuple[str, str], list[str]] = {}
    for label, method in effect.methods_by_label.items():
        own, models = method._formulas(effect.roles), {}
        if "outcome" in method._rests_on:
            is_pooled = effect.roles.treatment in algebra.variables(own.outcome)
            fitted = "to all arms at once" if is_pooled else "in each arm"
            models["outcome"] = effect.outcome.model_words(own.outcome, fitted)
        if ("propensity" in method._rests_on and not method._balances) or effect.estimand.tilted:
            models["propensity"] = _propensity_model(own.propensity, effect)
        for kind, (learner, folds) in method._learners.items():
            models[kind] = _learner(kind, learner, folds, getattr(own, kind), effect)
        if (terms := effect.outcome.censoring_terms(method)) is not None:
            models["censoring"] = f"a Cox model in each arm, on {algebra.describe(terms)}"
        yield f"{findings.title(label)} {effect.outcome.did(method, own)}."
        for model in models.items():
            users.setdefault(model, []).append(label)
    for (kind, form), labels in users.items():
        yield f"The {kind} model ({findings.title(*labels)}) was {form}."


def _adjustment(effect: Effect) -> str:
    """The columns adjusted for, by estimator where their formulas differ."""
    same: dict[frozenset[str], tuple[str, list[str]]] = {}
    for label in effect.designs:
        names = effect.adjusted_for(label)
        text = f"for {', '.join(names) or 'no confounder'}"
        same.setdefault(frozenset(names), (text, []))[1].append(label)
    return "; ".join(
        text + f" ({', '.join(labels)})" * (len(same) > 1) for text, labels in same.values()
    )


def _learner(model: str, learner: object, folds: int, terms: Terms, effect: Effect) -> str:
    kind = AUTO_WORDS if isinstance(learner, str) else " ".join(repr(learner).split())
    design, own = effect.table.design, "It was trained in each arm, and"
    if model == "propensity":
        own = f"Its probabilities were kept above {LEAST_CHANCE:g}, or less for a small arm. It was"
    units = "clusters" if design and design.is_clustered else "rows"
    text = f"{kind}, on {algebra.describe(terms)}. {own} cross-fitted in {folds} folds of {units}"
    once = ", each trained on one imputed data set and applied to all"
    return text + once * bool(effect.table.incomplete)


def _propensity_model(terms: Terms, effect: Effect) -> str:
    kind = "logistic" if effect.roles.link == "logit" else "probit"
    kind = "multinomial " * effect.arms.are_many + kind
    return f"a {kind} regression: {algebra.written(effect.roles.treatment, terms)}"
