"""How far the imputed values, or a term that a model lacks, can move the estimates."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from miate.analyses.effects.causal import Causal, Regression, Weighting
from miate.analyses.effects.contrasted import formulas
from miate.data.roles import Terms
from miate.diagnostics.compared_arms import imputed_sets
from miate.errors import MiateError
from miate.formulas.algebra import join
from miate.questions.answer import Answer
from miate.questions.variants import variant
from miate.support.threads import single_threaded_blas

_SETS = 3
_ARGUMENTS = ("outcome_formula", "propensity_formula")


def _in_errors(answer: Answer, moves: np.ndarray) -> float:
    """The largest of `moves`, one for each row of the summary, in its standard errors."""
    se = answer.summary()["se"].to_numpy()
    return float(np.max(np.abs(moves) / np.where(se > 0, se, np.inf), initial=0))


def worst_case_shift(answer: Answer, columns: Iterable[str]) -> float:
    """In standard errors, if each row that lacks one of `columns` were imputed one standard
    deviation off, and always in the direction that does most harm."""
    table = answer.fit.model.table
    rows = np.zeros(len(table), dtype=bool)
    for name in columns:
        rows |= table[name].missing
    # A row's term is one draw of what its imputation adds, over the root of m.
    draws = np.abs(answer.martingale.cell_terms[answer.shown(False)][:, rows]).sum(axis=1)
    return _in_errors(answer, draws * np.sqrt(answer.m * np.pi / 2))


def most_influential_column(answer: Answer) -> str:
    """The incomplete column on whose imputations the estimates depend most."""
    return max(answer.fit.model.table.incomplete, key=lambda name: worst_case_shift(answer, [name]))


def shift_with_terms(answer: Answer, argument: str, terms: Terms) -> float:
    """In standard errors, if every estimator had `terms` in its model of the outcome or of the
    treatment: `argument` is "outcome_formula" or "propensity_formula". NaN if that is not known."""
    question = answer.question
    if question is None or (effects := question.analysis.effects) is None:
        return 0.0
    if question.terms != answer.terms:
        return np.nan
    roles, k = effects.roles, _ARGUMENTS.index(argument)

    def extended(holder: Any, field: str, spec: Any) -> Any:
        return replace(holder, **{field: join(formulas(spec, roles)[k], terms)})

    specs = [
        extended(spec, field, spec) if (field := own_formula(spec, argument)) else spec
        for spec in question.analysis.specs.values()
    ]
    try:
        other = variant(
            answer.fit.model, question, roles=extended(roles, argument, None), estimators=specs
        )
        with single_threaded_blas():
            sets = imputed_sets(answer.fit, _SETS)
            moves = [other(values).estimate - question(values).estimate for values in sets]
    except MiateError:
        return np.nan
    return _in_errors(answer, np.mean(moves, axis=0)[answer.shown(False)])


def own_formula(spec: object, argument: str) -> str | None:
    """The field, if any, with which an estimator overrides that argument of `estimate`."""
    single = Regression if argument == "outcome_formula" else Weighting
    field = "formula" if isinstance(spec, single) else argument
    return field if isinstance(spec, Causal) and getattr(spec, field, None) is not None else None
