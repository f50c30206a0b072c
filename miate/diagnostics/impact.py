"""How far the imputed values, or a term that a model lacks, can move the estimates."""

from collections.abc import Iterable

import numpy as np

from miate.data.roles import Terms
from miate.errors import MiateError
from miate.questions.answer import Answer
from miate.support.threads import single_threaded_blas

_SETS = 3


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


def shift_with_terms(answer: Answer, response: str, terms: Terms) -> float:
    """In standard errors, if every estimator had `terms` in its model of `response`. NaN if that
    is not known."""
    if (plan := answer.plan) is None:
        return 0.0
    analysis = plan.analysis
    for part in plan.distinct_parts:
        analysis = part.extended(analysis, response, terms)
    if analysis is plan.analysis or plan.terms != answer.terms:
        return 0.0 if analysis is plan.analysis else np.nan
    try:
        other = plan.but(**vars(analysis))
        with single_threaded_blas():
            moves = [other(found).estimate - plan(found).estimate for found in answer.tables(_SETS)]
    except MiateError:
        return np.nan
    return _in_errors(answer, np.mean(moves, axis=0)[answer.shown(False)])
