"""An analysis, as the user asked for it, and what each of its estimators must say of itself."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

from miate.analyses.effects.effect_needs import effect_needs
from miate.analyses.part import Part
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError
from miate.seams.needs import Needs, Relation


class Estimator:
    """The base of every estimator, which is a frozen dataclass with a `name`.

    Its members have underscores because the subclasses are public, and these are not.
    """

    name: str | None
    #: Estimators with the same key share one `Part`.
    _part_key: ClassVar[str | None] = None
    #: Whether it estimates an effect, and so takes the roles and the scale.
    _is_causal: ClassVar[bool] = False

    @property
    def _learners(self) -> Mapping[str, tuple[Any, int]]:
        """By working model, the learner that takes its place, and the number of folds."""
        return {}

    @property
    def _mediators(self) -> tuple[str, ...]:
        """The columns that it takes to lie between the treatment and the outcome."""
        return ()

    @property
    def _label(self) -> str:
        """In a summary, unless it has a `name`."""
        return type(self).__name__.lower()

    @property
    def _title(self) -> str:
        """The same in a paper."""
        return self._label

    @property
    def _spoken(self) -> str:
        """What it was, for a paper's methods, unless its part has more to say."""
        return repr(self)

    def _as_code(self) -> str:
        """As the user would write it in a call."""
        own: Any = self
        given = {f.name: getattr(self, f.name) for f in fields(own)}
        changed = (f.name for f in fields(own) if given[f.name] != f.default)
        settings = ", ".join(f"{name}={written(given[name])}" for name in changed)
        return f"miate.{type(self).__name__}({settings})"

    def _columns(self, analysis: "Analysis") -> tuple[str, ...] | None:
        """Those that it reads. None, for any, marks the user's code, which gets no threads."""
        raise NotImplementedError

    def _relations(self, analysis: "Analysis") -> Iterable[Relation]:
        """The regressions that the imputed values must keep, for its estimates to be unbiased."""
        return ()

    def _part(self, label: str, analysis: "Analysis", table: Table) -> Part:
        raise NotImplementedError


@dataclass(frozen=True)
class Analysis:
    """It is read once from the arguments, and is all that is saved of them."""

    #: By label.
    estimators: Mapping[str, Estimator]
    by: str | None = None
    # The rest is the question of an effect, for the estimators that have one.
    roles: Roles | None = None
    estimand: str = "ATE"
    scale: str = "difference"
    trim: float | tuple[float, float] | None = None
    outcome_model: str | None = None
    treated: object = None
    reference: object = None

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that its estimators are known to read."""
        names = [name for e in self.estimators.values() for name in e._columns(self) or ()]
        return tuple(dict.fromkeys(names if self.by is None else [*names, self.by]))

    @property
    def relations(self) -> tuple[Relation, ...]:
        return tuple(r for e in self.estimators.values() for r in e._relations(self))

    @property
    def needs(self) -> Needs:
        """What an imputation model must keep, if it is declared for this analysis."""
        if self.roles is not None:
            return effect_needs(self.roles)
        return Needs(self.relations, subgroups=self.by)

    @property
    def is_causal(self) -> bool:
        return any(estimator._is_causal for estimator in self.estimators.values())

    @property
    def learns(self) -> bool:
        return any(estimator._learners for estimator in self.estimators.values())

    @property
    def mediators(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for e in self.estimators.values() for n in e._mediators))

    def roles_for(self, estimator: Estimator) -> Roles:
        if self.roles is None:
            raise MiateError(
                f"The estimator {estimator.name or estimator._label!r} needs an outcome, a "
                "treatment and confounders. Name them, or use Mean, Proportion, Quantile, GLM or "
                "a function of your own."
            )
        return self.roles

    @property
    def variance(self) -> Literal["martingale", "rubin"]:
        """The primary one, which only a trial's arguments can choose."""
        return (
            self.roles.visits.asked.variance if self.roles and self.roles.visits else "martingale"
        )

    def reads_any_column(self, label: str) -> bool:
        return self.estimators[label]._columns(self) is None

    def title(self, label: str) -> str:
        """An estimator's name in a paper."""
        estimator = self.estimators.get(label)
        return estimator._title if estimator and estimator._label == label else label


def written(value: object) -> str:
    """As an argument in a piece of advice."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
