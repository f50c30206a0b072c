"""Declarations: what a user writes to say how one column depends on others."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from miate.errors import MiateError
from miate.formulas import algebra as formulas
from miate.imputation.families import Bernoulli, Family
from miate.imputation.families.hazard import Hazard


@dataclass(frozen=True)
class Conditional:
    """A model for one column given others, such as `Conditional("income ~ age + sex")`.

    Args:
        formula: The column, a `~`, and the terms of its linear predictor.
        family: Its distribution. Left out, it is inferred from the column.
        by: A column whose levels each get their own coefficients and parameters.
        priors: By coefficient or parameter name, in the user's units: a PyMC distribution such as
            `pm.Normal.dist(0, 1)`, or a number that fixes a slope.
    """

    formula: str
    family: Family | None = None
    _: KW_ONLY
    by: str | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        formulas.variables(self.terms)
        if self.family is not None:
            require_family(self.family, f"The family of {self.column!r}")

    @property
    def column(self) -> str:
        return formulas.split(self.formula)[0]

    @property
    def terms(self) -> str:
        return formulas.split(self.formula)[1]

    @property
    def parents(self) -> tuple[str, ...]:
        by = () if self.by is None else (str(self.by),)
        return tuple(dict.fromkeys((*formulas.variables(self.terms), *by)))


@dataclass(frozen=True)
class Missingness(Conditional):
    """A model for whether a column is observed, such as `Missingness("income ~ income + age")`.

    Only MNAR needs one: that is, when the terms use a column that has missing cells.
    """

    family: Family = Bernoulli()  # noqa: RUF009 - frozen, so safe to share

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.family, Bernoulli):
            raise MiateError(
                f"The missingness of {self.column!r} is yes or no, so {self.family!r} cannot "
                "model it. Use Bernoulli(link='logit') or Bernoulli(link='probit')."
            )


@dataclass(frozen=True, kw_only=True)
class Stratified(Conditional):
    """A conditional that differs between strata. If they are among its terms, each has its own
    baseline hazard. If not they are matched sets, and it also reads the set's other rows."""

    strata: tuple[str, ...]
    #: The columns on the left of the formula that named the strata.
    responses: tuple[str, ...]

    @property
    def is_matched(self) -> bool:
        return not set(self.strata) <= set(self.parents)


def require_family(family: object, subject: str) -> None:
    if isinstance(family, type) and issubclass(family, Family):
        raise MiateError(f"{subject} is a class. Call it: {family.__name__}().")
    if not isinstance(family, Family):
        raise MiateError(f"{subject} is {family!r}. Give a family, such as miate.Normal().")


def in_chain_order(conditionals: Sequence[Conditional]) -> list[Conditional]:
    """Each conditional after its parents' and otherwise as given; then hazards and missingness."""
    hazards = [c for c in conditionals if isinstance(c.family, Hazard)]
    last = hazards + [c for c in conditionals if isinstance(c, Missingness)]
    by_column = {c.column: c for c in conditionals if not any(c is other for other in last)}
    parents = {name: [p for p in c.parents if p in by_column] for name, c in by_column.items()}
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        raise MiateError(
            f"The conditionals form a cycle: {' -> '.join(map(repr, error.args[1]))}. A joint "
            "model is a chain, so remove one of these columns from the formula of the next."
        ) from None
    ordered: list[str] = []
    while len(ordered) < len(by_column):
        ready = (name for name in by_column if set(parents[name]) <= set(ordered))
        ordered.append(next(name for name in ready if name not in ordered))
    return [by_column[name] for name in ordered] + last
