"""The part that each column plays in a causal question."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Literal

from miate.data.exposures import Dose, OverTime
from miate.data.survival_outcome import Survival
from miate.data.visit_outcome import Schedule, Visits
from miate.errors import MiateError
from miate.seams.needs import Terms

# `Terms`, as a user may give them.
Names = str | Iterable[Hashable]
#: What may stand for a column in a role. Each is saved as its fields.
RECORDS = (Survival, Dose, OverTime, Visits, Schedule)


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
    #: If it is measured at a trial's visits. `outcome` is then the last one's column.
    visits: Schedule | None = None
    #: If the treatment is not one column of arms. `treatment` is then its first column.
    exposure: Dose | OverTime | None = None
    #: The columns through which the estimators trace the effect.
    mediators: tuple[str, ...] = ()

    @property
    def arms(self) -> str | None:
        """The column whose levels are the arms, if there are any."""
        return None if self.exposure else self.treatment

    @property
    def times(self) -> tuple[tuple[str, Terms], ...]:
        """Each treatment after the first, with the confounders newly measured before it."""
        return self.exposure.treatments[1:] if isinstance(self.exposure, OverTime) else ()

    @property
    def treatments(self) -> tuple[str, ...]:
        return self.treatment, *(name for name, _ in self.times)

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        if self.visits:
            return self.visits.analysed
        return (self.outcome, str(self.survival.status)) if self.survival else (self.outcome,)

    @property
    def censoring_formula(self) -> Terms | None:
        return self.survival.censoring_formula if self.survival else None


def read_outcome(outcome: Hashable, event: object) -> tuple[str, Survival | None]:
    """The outcome's column, and the rest of it if it is a time to an event."""
    if isinstance(outcome, Visits):
        raise MiateError("This model is not of a trial. Give Visits to estimate or causal_model.")
    if not isinstance(outcome, Survival):
        return str(outcome), None
    if event is not None:
        raise MiateError(
            f"event={event!r} cannot be combined with a Survival outcome. Give it inside, as "
            f"Survival({outcome.time!r}, {outcome.status!r}, event={event!r})."
        )
    return str(outcome.time), outcome
