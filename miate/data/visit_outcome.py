"""`Visits`: the outcome that a trial measures several times, and its columns in a table."""

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from miate.errors import MiateError, require_choice, require_one_column
from miate.reading.entries import as_number

#: What each takes a person's outcomes to do after leaving.
RULES = {
    "MAR": "stay missing at random",
    "J2R": "jump to the reference arm",
    "CR": "copy the reference arm",
    "CIR": "copy the reference arm's increments",
    "LMCF": "keep the arm's last mean",
}
MOST_VISITS = 40


@dataclass(frozen=True)
class Visits:
    """A trial's outcome at each visit, to give as `outcome=`.

    Args:
        outcome: With one row a visit, the outcome's column. With one row a person, a list of its
            columns, in the order of time.
        visit: With one row a visit, the column that names it. A visit with no row is missing.
        person: The column that names each person.
        dropout: What happens after leaving: "MAR" (missing at random), "J2R" (jump to reference),
            "CR" (copy reference), "CIR" (copy increments in reference) or "LMCF" (last mean carried
            forward). Or a column that has one of these for each person who left.
        stopped: A column that names each person's first visit after an event such as stopping
            treatment, or is true in the rows from then on. The rule applies from that visit. Later
            values are analysed, but left out of the imputation model's fit.
        covariance: "shared", or "by_arm" for each arm to have its own covariance and slopes.
        variance: The primary one: "martingale", over repeated trials, or "rubin", which keeps the
            information lost to dropout. The summary has both.
    """

    outcome: Any
    visit: Hashable | None = None
    person: Hashable | None = None
    dropout: Hashable = "MAR"
    _: KW_ONLY
    stopped: Hashable | None = None
    covariance: Literal["shared", "by_arm"] = "shared"
    variance: Literal["martingale", "rubin"] = "martingale"

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance, ("shared", "by_arm"))
        require_choice("variance", self.variance, ("martingale", "rubin"))
        for argument in ("visit", "person", "dropout", "stopped"):
            require_one_column(argument, name := getattr(self, argument))
            object.__setattr__(self, argument, None if name is None else str(name))
        object.__setattr__(self, "dropout", rule_named(self.dropout) or str(self.dropout))
        if isinstance(self.outcome, str) or not isinstance(self.outcome, Iterable):
            object.__setattr__(self, "outcome", str(self.outcome))
            if None in (self.visit, self.person):
                raise MiateError(
                    f"Visits({self.outcome!r}) needs visit= and person=, the columns that name "
                    "each row. With one row a person, give a list of the outcome's columns."
                )
            names: tuple[Any, ...] = self.outcome, self.visit, self.person
        else:
            object.__setattr__(self, "outcome", names := tuple(map(str, self.outcome)))
            if self.visit is not None or not 0 < len(names) <= MOST_VISITS:
                raise MiateError(
                    f"With one row a person, Visits takes a list of 1 to {MOST_VISITS} columns, "
                    "and no visit=. With one row a visit, it takes one column."
                )
        if len(set(names)) < len(names):
            raise MiateError(f"Visits has a column twice, among {list(names)}. Name each once.")


def rule_named(name: object) -> str | None:
    text = str(name).strip().upper()
    return text if text in RULES else "J2R" if text == "JR" else None


@dataclass(frozen=True)
class Schedule:
    """`Visits` in a table with one row a person."""

    asked: Visits
    #: The visits, as the data name them.
    labels: tuple[str, ...]
    #: The outcome's column at each.
    analysed: tuple[str, ...]
    #: The same, or if that is derived, the column that is imputed in its stead.
    modelled: tuple[str, ...]
    #: The columns of the baseline that help to impute, and are not adjusted for.
    auxiliary: tuple[str, ...] = ()
    #: With one row a visit, the column that `modelled` come from.
    measured: str | None = None
    #: The outcome, in a sentence.
    subject: str = "the outcome"

    @property
    def headings(self) -> list[str]:
        """Such as "Week 2", or "week 2" for a plain 2 in the column `week`."""
        prefix = f"{self.asked.visit} " * (self.asked.visit is not None)
        return [prefix * (as_number(label) is not None) + label for label in self.labels]
