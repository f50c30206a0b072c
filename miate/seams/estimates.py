"""Estimators to inference: estimates and influence values, for any vector of terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from miate.support.doubts import Doubt

# Full-length encoded columns, by name.
Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Term:
    """One estimated number. With `log`, its estimate and influence are those of its logarithm."""

    estimator: str
    term: str
    log: bool = False
    primary: bool = True
    #: How many its working models fit, which costs degrees of freedom.
    coefficients: int = 0
    # The rest may differ from table to table, and does not tell one term from another.
    #: The least and the most that the outcome allows.
    bounds: tuple[float, float] = field(default=(-np.inf, np.inf), compare=False)
    #: Whether it is a risk or a difference of risks, whose interval keeps within the bounds.
    risk: bool = field(default=False, compare=False)
    #: For a risk with few events, how many equally weighted rows it rests on; otherwise 0.
    trials: float = field(default=0.0, compare=False)
    #: For a ratio, the terms of the same estimator that it divides.
    rests_on: tuple[str, ...] = field(default=(), compare=False)
    #: How many coefficients beyond a mean are in effect fitted to whole clusters. It is fractional
    #: where columns vary both within and between them.
    cluster_coefficients: float = field(default=0.0, compare=False)
    # What `term` is made from, so that nothing need read it.
    #: Such as "ATE" or "mean".
    quantity: str = field(default="", compare=False)
    #: The arm of a mean, or the one that an effect sets against the reference.
    arm: int | None = field(default=None, compare=False)
    time: float | None = field(default=None, compare=False)
    subgroup: str = field(default="", compare=False)
    #: For a difference between subgroups, the one that is taken away.
    versus: str = field(default="", compare=False)
    #: What tells it from the other terms of its quantity, as in "high vs placebo, t=2".
    brief: str = field(default="", compare=False)
    #: For a slope, the formula's term that it belongs to.
    source: str = field(default="", compare=False)
    #: What its exponential is, such as "odds ratio", if that is how a paper gives it.
    ratio: str = field(default="", compare=False)

    @property
    def is_coefficient(self) -> bool:
        """Whether it is a regression's, or a function of such."""
        return self.is_baseline or self.quantity in ("slope", "basis", "dispersion")

    @property
    def is_baseline(self) -> bool:
        """Whether it is a level that a model starts from, which nobody expects to be zero."""
        return self.quantity in ("intercept", "threshold")


@dataclass(frozen=True, eq=False)
class Estimates:
    """An estimate for each term, and its centred influence values: variance = sum(psi²) / n².

    An influence value includes its row's sampling weight. Under strata or clusters, the variance
    is the design's, of sum(psi) / n.
    """

    terms: tuple[Term, ...]
    estimate: np.ndarray
    influence: np.ndarray
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(
            tuple(term for part in parts for term in part.terms),
            np.concatenate([part.estimate for part in parts]),
            np.concatenate([part.influence for part in parts]),
            tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
        )


class TableEstimator(Protocol):
    """All that inference knows of what is asked."""

    @property
    def terms(self) -> tuple[Term, ...]:
        """What every call estimates."""

    @property
    def thread_safe(self) -> bool: ...

    @property
    def carriers(self) -> np.ndarray | None:
        """(term, row): where rows are matched in sets, the one that holds each one's influence."""

    def __call__(self, values: Values, /) -> Estimates:
        """Estimate on the table that these imputed columns complete."""

    def leverage(self, values: Values, /) -> Mapping[str, np.ndarray]:
        """By estimator, the share of each row's squared influence that fitting takes away."""
