"""What a kind of estimator provides, once it has seen the table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.sample import Sample, Subgroup
from miate.data.table import Table
from miate.display.axes import Drawing
from miate.display.check import Check
from miate.display.text_table import TextTable
from miate.seams.estimates import Estimates, Values
from miate.seams.needs import Terms
from miate.support.doubts import Doubt


class Part:
    """The estimators of one kind in an analysis. A description and a function are all it needs.

    A subclass overrides what it has more to say on. `findings` is always a `Findings`.
    """

    #: What all its main terms are, such as "risk ratio", if they share a scale.
    measure = ""
    #: Whether a paper should cover all of an estimator's main terms at once.
    is_family = False
    #: Whether its estimates and influence values are linear in the outcome's columns.
    is_linear = False

    def __init__(
        self,
        description: str,
        run: Callable[[Any], Estimates],
        leverage: Callable[[Any], np.ndarray] | None = None,
    ) -> None:
        self.description, self._run, self._leverage = description, run, leverage

    @property
    def subject(self) -> str:
        """What is estimated. It changes if a table with fewer levels makes that something else."""
        return self.description

    def sample(self, table: Table, values: Values, subgroup: Subgroup, rehearsal: Any) -> Sample:
        return Sample(table, values, subgroup, rehearsal)

    def estimate(self, label: str, sample: Any) -> Estimates:
        return self._run(sample)

    def leverage(self, label: str, sample: Any) -> np.ndarray | None:
        """Each row's hat value. With None, all rows share the terms' `coefficients` equally."""
        return self._leverage(sample) if self._leverage else None

    def carriers(self, label: str) -> np.ndarray | None:
        """As `TableEstimator.carriers`, for any one of its terms."""
        return None

    def doubts(self, rehearsals: Sequence[Any]) -> Iterable[Doubt]:
        """Those that hold however the gaps are filled."""
        return ()

    def settled(self, analysis: Any) -> Any:
        """`analysis`, with what it left to the table to decide."""
        return analysis

    def extended(self, analysis: Any, response: str, terms: Terms) -> Any:
        """`analysis` with these terms in its models of `response`, to see if they would matter."""
        return analysis

    def unadjusted(self) -> Any:
        """The analysis with no adjustment, to set beside this one; or None."""
        return None

    def doubts_of_exponentials(self) -> Iterable[str]:
        """Why `exponentiate=True` may give no ratios."""
        return ()

    def notes(self, findings: Any) -> Iterable[str]:
        """Sentences to print under the estimates."""
        return ()

    def methods(self, findings: Any) -> Iterable[str]:
        """Sentences for a paper's methods."""
        return ()

    def checks(self) -> Mapping[str, Callable[..., Check]]:
        """By name, functions of the findings."""
        return {}

    def tables(self) -> Mapping[str, Callable[[Any], Iterable[TextTable]]]:
        """By their place in a paper, which is one of `reporting.manuscript.PLACES`."""
        return {}

    def baseline(self, findings: Any, m: int) -> pd.DataFrame | None:
        """Table 1, over `m` imputed data sets."""
        return None

    def curves(self, findings: Any, estimator: str | None) -> Any:
        """What `Result.curves` returns, if it has a curve of its own."""
        return None

    def figures(self, findings: Any) -> Iterable[tuple[str, Drawing]]:
        """Each with its caption."""
        return ()
