"""Which misfits of the imputation model matter, and the argument that mends each."""

import json
import math

import pandas as pd

from miate.analyses.effects.method import formulas
from miate.diagnostics.impact import shift_with_terms, worst_case_shift
from miate.diagnostics.sensitivity_advice import advise_sensitivity
from miate.display.check import Finding
from miate.display.names import plain_names
from miate.formulas import algebra
from miate.imputation.contract import DeclaredModel
from miate.imputation.density.factors import Factor
from miate.imputation.families import Gamma, LogNormal
from miate.imputation.families.defaults import infer_family
from miate.imputation.model import ImputationModel
from miate.questions.answer import Answer

# In standard errors. A bias of this size takes a 95% interval's coverage to 92%.
_HARMLESS = 0.5
_MOST_TERMS = 6
_PROBLEMS = {
    "skew": "is skewed in a way that its model is not",
    "tails": "has heavier or lighter tails than its model",
    "spread": "has a spread that changes with {term}",
    "form": "depends on {term}, which its model lacks",
}


def finding(
    model: ImputationModel, answer: Answer | None, factor: Factor, failed: pd.DataFrame
) -> Finding | None:
    """For one conditional's `failed` statistics, the worst first; nothing if they are harmless."""
    plain, worst, forms = (
        plain_names(model.table, labelled=False),
        failed.iloc[0],
        failed[failed["aspect"] == "form"],
    )
    terms = list(dict.fromkeys(_term(factor, pair) for pair in forms["columns"]))[:_MOST_TERMS]

    def problem(row: pd.Series) -> str:
        return f"{factor.name!r} {_PROBLEMS[row['aspect']].format(term=plain(row['term']))}"

    formula = _working_formula(model, answer, factor, terms)
    if answer and formula:
        moved = shift_with_terms(answer, factor.name, algebra.join(*terms))
        if not moved <= _HARMLESS:
            harm = f"moves an estimate by {moved:.1f} standard errors"
            harm = "may move an estimate" if math.isnan(moved) else harm
            advice = _adding(model, answer, factor, formula, terms)
            return Finding(f"{problem(forms.iloc[0])}; that {harm}.", advice)
    used = (factor.column.name, *factor.conditional.parents)
    imputed = [name for name in used if name in model.table.incomplete]
    if answer and abs(worst["misfit"]) * worst_case_shift(answer, imputed) <= _HARMLESS:
        return None

    text, name = f"{problem(worst)}.", factor.column.name
    if not imputed:
        advice = "No imputation depends on it. Check the result, to see whether an estimate does."
        return Finding(text, advice)
    if can_be_flexible(model):
        return Finding(text, 'Run the analysis again with imputation="flexible".')
    is_misshapen = not model.is_flexible and len(forms) < len(failed)
    family = _other_family(factor) if is_misshapen else ""
    terms = [] if model.is_flexible else terms
    if not (terms or family) or _is_trial(model):
        most = max(imputed, key=lambda other: (other == name, model.table[other].missing.sum()))
        return advise_sensitivity(text, model, most)
    # Both at once: another distribution alone can hide a missing term from this check.
    if model.choice is not None and model.purpose is None:
        steps = [f"with {' + '.join(terms)} in the formula"] * bool(terms)
        steps += [f"with families={{{name!r}: {family}}}"] * bool(family)
        return Finding(text, f"Run the analysis again {' and '.join(steps)}.")
    if model.choice is None:
        steps = [f"add {' + '.join(terms)} to its formula"] * bool(terms)
        steps += [f"give it the distribution {family}"] * bool(family)
        return Finding(text, f"In the model of {factor.name!r}, {' and '.join(steps)}.")
    formula = formula or {"confounders": algebra.join(model.purpose.confounders, *terms)}
    arguments = [_argument(formula)] * bool(terms)
    arguments += [f"families={{{name!r}: {family}}}"] * bool(family)
    return Finding(text, f"Run the analysis again with {', '.join(arguments)}.")


def can_be_flexible(model: DeclaredModel) -> bool:
    """Whether miate wrote a causal chain, and imputation="flexible" can take its place."""
    if not isinstance(model, ImputationModel):
        return False
    is_latent = any(missing.latent for missing in model.joint.missing.values())
    is_chain = model.choice is not None and not model.is_flexible and not _is_trial(model)
    return is_chain and model.integrate and not (model.not_at_random or is_latent)


def _is_trial(model: DeclaredModel) -> bool:
    """No argument changes the form of a trial's model."""
    return bool(model.purpose and model.purpose.visits)


def _adding(
    model: ImputationModel, answer: Answer, factor: Factor, formula: dict, terms: list[str]
) -> str:
    """Advice to give `terms` to the imputation model and to the estimators."""
    listed = " + ".join(terms)
    if model.choice is None or answer.plan is None:
        return f"Add {listed} to the model of {factor.name!r}, and to each estimator's formula."
    analysis = extended = answer.plan.analysis
    for part in answer.plan.distinct_parts:
        extended = part.extended(extended, factor.name, algebra.join(*terms))
    own = [k for k, estimator in analysis.estimators.items() if estimator != extended.estimators[k]]
    also = f" Add {listed} to the formula of {', '.join(own)} too." * bool(own)
    return f"Run the analysis again with {_argument(formula)}.{also}"


def _argument(formula: dict) -> str:
    ((name, terms),) = formula.items()
    return f"{name}={json.dumps(algebra.describe(terms), ensure_ascii=False)}"


def _term(factor: Factor, columns: tuple[int, int]) -> str:
    """The product of two design columns, as a term of a formula."""
    first, second = (factor.design.sources[k] for k in columns)
    if first == second and len(first) == 1:
        name = algebra.describe(first)
        square = f"I({name}**2)"
        is_new = algebra.parse(algebra.beyond(square, factor.conditional.terms))
        return square if is_new else f"I({name}**3)"
    as_levels = algebra.categorical_variables(factor.conditional.terms)
    parts = {name: algebra.describe((name,)) for name in (*first, *second)}
    return ":".join(f"C({text})" if name in as_levels else text for name, text in parts.items())


def _working_formula(
    model: ImputationModel, answer: Answer | None, factor: Factor, terms: list[str]
) -> dict:
    """The estimators may lack what a chain's model of the outcome or the treatment lacks."""
    roles = answer.plan.analysis.roles if answer and answer.plan else model.purpose
    if not terms or roles is None or model.is_flexible:
        return {}
    if set(roles.mediators).intersection(algebra.variables(algebra.join(*terms))):
        return {}
    outcome, propensity, _ = formulas(roles)
    if factor.name == roles.outcome:
        return {"outcome_formula": algebra.join(outcome, *terms)}
    is_treatment = factor.name == roles.treatment
    return {"propensity_formula": algebra.join(propensity, *terms)} if is_treatment else {}


def _other_family(factor: Factor) -> str:
    """One that suits the column's values and is not in use, as the user would write it."""
    column, used = factor.column, type(factor.conditional.family)
    if factor.is_missingness or column.levels:
        return ""
    usual = infer_family(column)
    is_amount = column.observed.min() > 0 and usual.values(column.observed) is None
    others = [
        family
        for family in (usual, *[LogNormal(), Gamma()] * bool(is_amount))
        if type(family) is not used
    ]
    return f"miate.{others[0]!r}".replace("amount=", "amount=miate.") if others else ""
