"""The part that each column plays in a causal question."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Literal

from miate.data.survival_outcome import Survival
from miate.errors import MiateError
from miate.seams.needs import Terms

# `Terms`, as a user may give them.
Names = str | Iterable[Hashable]


@dataclass(frozen=True)
class Roles:
    """What `causal_model` was told, kept so that `analyze` need not be told again."""

    outcome: str
    treatment: str
    confounders: Terms
    outcome_formula: Terms | None = None
    propensity_formula: Terms | None = None
    link: Literal["logit", "probit"] = "logit"
    by: str | None = None
    #: The level of a two-level outcome that counts, if the user named one.
    event: object = None
    #: If the outcome is a time to an event. `outcome` is then its time.
    survival: Survival | None = None

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return (self.outcome, str(self.survival.status)) if self.survival else (self.outcome,)

    @property
    def censoring_formula(self) -> Terms | None:
        return self.survival.censoring_formula if self.survival else None


def read_outcome(outcome: Hashable, event: object) -> tuple[str, Survival | None]:
    """The outcome's column, and the rest of it if it is a time to an event."""
    if not isinstance(outcome, Survival):
        return str(outcome), None
    if event is not None:
        raise MiateError(
            f"event={event!r} cannot be combined with a Survival outcome. Give it inside, as "
            f"Survival({outcome.time!r}, {outcome.status!r}, event={event!r})."
        )
    return str(outcome.time), outcome
