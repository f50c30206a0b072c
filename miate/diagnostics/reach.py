"""How far the imputed values, or a term that a model lacks, can move the estimates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from miate.data.roles import Terms
from miate.diagnostics.compared_arms import imputed_sets
from miate.errors import MiateError
from miate.questions.answer import Answer
from miate.questions.variants import variant
from miate.threads import single_threaded_blas

_SETS = 3


def _in_errors(answer: Answer, moves: np.ndarray) -> float:
    """The largest of `moves`, one for each row of the summary, in its standard errors."""
    se = answer.summary()["se"].to_numpy()
    return float(np.max(np.abs(moves) / np.where(se > 0, se, np.inf), initial=0))


def reach(answer: Answer, columns: Iterable[str]) -> float:
    """In standard errors, if each row that lacks one of `columns` were imputed one standard
    deviation off, and always in the direction that does most harm."""
    table = answer.fit.model.table
    rows = np.zeros(len(table), dtype=bool)
    for name in columns:
        rows |= table[name].missing
    # A row's term is one draw of what its imputation adds, over the root of m.
    draws = np.abs(answer.martingale.cell_terms[answer.shown(False)][:, rows]).sum(axis=1)
    return _in_errors(answer, draws * np.sqrt(answer.m * np.pi / 2))


def weightiest(answer: Answer) -> str:
    """The incomplete column on whose imputations the estimates depend most."""
    return max(answer.fit.model.table.incomplete, key=lambda name: reach(answer, [name]))


def move_with(answer: Answer, formulas: Mapping[str, Terms]) -> float:
    """In standard errors, if the estimators had this outcome_formula or propensity_formula."""
    question = answer.question
    if question is None or question.roles is None or question.terms != answer.terms:
        return 0.0
    try:
        roles = replace(question.roles, **formulas)  # type: ignore[arg-type]
        other = variant(answer.fit.model, question, roles=roles)
        with single_threaded_blas():
            sets = imputed_sets(answer.fit, _SETS)
            moves = [other(values).estimate - question(values).estimate for values in sets]
    except MiateError:
        return 0.0
    return _in_errors(answer, np.mean(moves, axis=0)[answer.shown(False)])
