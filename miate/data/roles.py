"""The part that each column plays in a causal question."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Literal

from miate.errors import MiateError, require_choice, require_one_column

# A formula's right-hand side, or column names that are taken literally.
Terms = str | tuple[str, ...]
# The same, as a user may give it.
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


def read_roles(
    labels: Iterable[Hashable],
    outcome: Hashable,
    treatment: Hashable,
    confounders: Names,
    by: Hashable | None,
    link: Literal["logit", "probit"],
    outcome_formula: Names | None,
    propensity_formula: Names | None,
    event: object = None,
) -> Roles:
    require_choice("link", link, ("logit", "probit"))
    for argument, name in {"outcome": outcome, "treatment": treatment, "by": by}.items():
        require_one_column(argument, name)
    known = set(map(str, labels))

    def terms(given: Names) -> Terms:
        if isinstance(given, str):
            return (given,) if given in known else given
        if not isinstance(given, Iterable):
            raise MiateError(f"{given!r} must be a list of column names, or a formula.")
        return tuple(map(str, given))

    return Roles(
        str(outcome),
        str(treatment),
        terms(confounders),
        None if outcome_formula is None else terms(outcome_formula),
        None if propensity_formula is None else terms(propensity_formula),
        link,
        None if by is None else str(by),
        event,
    )
