"""A question asked again with something changed, and with no new imputation."""

import copy
from typing import Any

from miate.data.roles import Roles
from miate.data.table import Table
from miate.imputation.model import ImputationModel
from miate.questions.question import Question
from miate.support.doubts import unannounced
from miate.support.threads import single_threaded_blas


def variant(
    model: ImputationModel,
    question: Question,
    *,
    table: Table | None = None,
    roles: Roles | None = None,
    estimators: Any = None,
    **options: Any,
) -> Question:
    """The user did not ask it, so its doubts are kept in it and not given as warnings."""
    if table is not None:
        model = copy.copy(model)
        model.table = table
    estimators = estimators or list(question.analysis.specs.values())
    options = {**question.options, **options}
    with unannounced(), single_threaded_blas():
        return Question(model, roles or question.roles, estimators, **options)
