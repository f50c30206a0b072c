"""Imputation to inference: all that the variance needs of an imputation model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np

#: By column, full-length values with every missing cell drawn, on the model's own scale.
Cells = dict[str, np.ndarray]


@dataclass(frozen=True)
class Linearisation:
    """How the estimated parameters depend on the data, at their posterior mean."""

    #: (row, parameter): each row's observed-data score.
    scores: np.ndarray
    #: The observed information of all rows, with the prior's precision.
    information: np.ndarray
    #: The covariance that Monte Carlo error adds to `scores`, summed over rows.
    score_noise: np.ndarray
    #: Whether the imputations of a cluster's rows depend on each other, given the parameters.
    is_by_cluster: bool = False


class Imputations(Protocol):
    """A fitted imputation model. Each stream of tables is endless, and the same at every call."""

    @property
    def row_count(self) -> int: ...

    @property
    def has_gaps(self) -> bool:
        """Whether any cell is missing. If none is, all tables are the same."""

    @property
    def draws(self) -> np.ndarray:
        """(draw, parameter): the posterior. Its mean is the centre."""

    @property
    def linearisation(self) -> Linearisation: ...

    def posterior_tables(self) -> Iterator[Cells]:
        """Tables that each have their own posterior draw, until the draws run out and repeat."""

    def reference_tables(self) -> Iterator[Cells]:
        """Tables that are all drawn at the centre."""

    def recorded(self, cells: Cells) -> Cells:
        """The incomplete columns of a table, as estimators and users see them."""

    def weighted_scores(self, tables: Sequence[Cells], weights: np.ndarray) -> np.ndarray:
        """(term, parameter): `weights` times the complete-data scores of reference tables.

        `weights` is (term, table x row). Scores that no imputation changes may be left out.
        """


def completed_tables(imputations: Imputations, m: int) -> Iterator[Cells]:
    """The encoded incomplete columns of the first `m` completed tables."""
    return islice(map(imputations.recorded, imputations.posterior_tables()), m)
