"""What a check may be given."""

from typing import cast

from miate.analyses.findings import findings_of
from miate.display.check import NotApplicable
from miate.errors import MiateError
from miate.imputation.contract import Fitted
from miate.imputation.fitted import FittedModel
from miate.questions.answer import Answer
from miate.support.wrapper import Wrapper, unwrap

#: A `Result` or a `Fit`, or the plain object in one.
AnyResult = Wrapper[Answer] | Answer
AnyFit = Wrapper[Fitted] | Fitted


def fit_of(subject: object) -> Fitted:
    if not isinstance(plain := unwrap(subject), Fitted | Answer):
        raise MiateError(f"This check needs a Fit or a Result, not a {type(subject).__name__}.")
    return plain.fit if isinstance(plain, Answer) else plain


def chain_of(subject: object, otherwise: str) -> FittedModel:
    """For a check that looks into the conditionals."""
    if not isinstance(fit := fit_of(subject), FittedModel):
        raise NotApplicable(otherwise)
    return fit


def answer_of(subject: object) -> Answer:
    return cast(Answer, findings_of(subject))


def require_incomplete(fit: Fitted) -> None:
    if not fit.model.table.incomplete:
        raise NotApplicable("No value is missing.")
