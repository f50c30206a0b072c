"""Analyses to imputation: the relations between columns that the imputed values must keep."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

# A formula's right-hand side, or column names that are taken literally.
Terms = str | tuple[str, ...]


@dataclass(frozen=True)
class Relation:
    """A regression on which an analysis relies."""

    #: A column. For a time to an event, that of the times.
    response: str
    #: An offset is one of them, with a slope of its own.
    terms: Terms = ()
    _: KW_ONLY
    #: One of the families of `regress`. None leaves the response's distribution to its values.
    family: str | None = None
    link: str | None = None
    #: The response of an earlier relation, at each of whose levels this one is fitted apart.
    within: str | None = None
    #: Terms that the user wrote for another model, and that this one must be able to express.
    implied: Terms = ()
    #: The columns whose combinations each have their own baseline hazard, or are a matched set.
    strata: tuple[str, ...] = ()
    #: If the response is computed in each imputed table, the columns that it is computed from.
    sources: tuple[str, ...] = ()
    #: For a time to an event, the column that says how follow-up ended. `event` and `censored`
    #: are its values, as in `Survival`.
    status: str | None = None
    event: object = None
    censored: Any = None

    @property
    def columns(self) -> tuple[str, ...]:
        """Those on the left of its formula."""
        return (self.response,) if self.status is None else (self.response, self.status)


@dataclass(frozen=True)
class Needs:
    """With no relation, the `covariates` are only to be imputed from each other."""

    #: Several may have one response, and one's response may be among another's terms.
    relations: tuple[Relation, ...] = ()
    #: The terms that come before every response. A relation gets those whose columns it lacks.
    #: With None, they are the columns that the relations read.
    covariates: Terms | None = None
    #: A column at each of whose levels every relation may differ.
    subgroups: str | None = None
    _: KW_ONLY
    #: The same if it is derived and has gaps. It is then in the relations' terms.
    passive_subgroups: str | None = None
    #: The analysis's own record, to find again beside a fitted model. Imputation never reads it.
    purpose: Any = field(default=None, compare=False)

    @property
    def splits(self) -> tuple[str, ...]:
        """The columns within whose levels some relation is fitted."""
        return tuple(dict.fromkeys(r.within for r in self.relations if r.within is not None))

    @property
    def main(self) -> tuple[Relation, ...]:
        """The relations that an analysis reports on. The others only model one of `splits`."""
        return tuple(r for r in self.relations if r.response not in self.splits)

    @property
    def responses(self) -> tuple[str, ...]:
        """Those of the `main` relations."""
        return tuple(dict.fromkeys(r.response for r in self.main))
