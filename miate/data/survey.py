"""A table's sampling design, with the columns that state it and the rows that it leaves out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from miate.seams.sampling_design import SamplingDesign


@dataclass(frozen=True)
class DesignColumns:
    """The column that each of these arguments names."""

    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    subset: str | None = None
    frequency: str | None = None

    @property
    def given(self) -> dict[str, str]:
        return {argument: name for argument, name in vars(self).items() if name is not None}

    @property
    def state_sampling(self) -> bool:
        return bool(self.given.keys() - {"frequency"})

    @property
    def is_survey(self) -> bool:
        return (self.weights, self.strata, self.cluster) != (None, None, None)


@dataclass(frozen=True, eq=False)
class Survey:
    """Rows outside the subset, or of zero weight, count only in the numbers of clusters.

    They are not imputed or even read, since a question is often not put to them.
    """

    columns: DesignColumns
    design: SamplingDesign
    #: The user's frame, with every row. Under frequencies, each is there once for each person.
    frame: pd.DataFrame
    #: The positions in it of the rows that are analysed.
    rows: np.ndarray
    #: Under frequencies, the number of people that each of the user's rows stands for.
    counts: np.ndarray | None = None

    @property
    def data_rows(self) -> np.ndarray:
        """The position among the user's own rows of each analysed one."""
        if self.counts is None:
            return self.rows
        return np.repeat(np.arange(len(self.counts)), self.counts)[self.rows]

    @property
    def data_row_count(self) -> int:
        return len(self.frame if self.counts is None else self.counts)

    @property
    def left_out(self) -> int:
        return len(self.frame) - len(self.rows)

    @property
    def analysed(self) -> pd.DataFrame:
        return self.frame.iloc[self.rows] if self.left_out else self.frame

    def among_all_rows(self, analysed: pd.DataFrame) -> pd.DataFrame:
        """The user's frame, with `analysed` in place of the rows that are."""
        if not self.left_out:
            return analysed
        source = np.arange(len(self.frame))
        source[self.rows] = len(self.frame) + np.arange(len(self.rows))
        whole = pd.concat([self.frame, analysed], ignore_index=True).take(source)
        return whole.set_axis(self.frame.index)

    @property
    def description(self) -> str:
        """The design, as a phrase."""
        names, design = self.columns, self.design
        units = "rows" if names.cluster is None else f"clusters ({names.cluster})"
        text = f"{len(design.stratum):,} {units}"
        if names.strata is not None:
            count = len(design.stratum_sizes)
            text += f" in {count:,} {'stratum' if count == 1 else 'strata'} ({names.strata})"
        return text if names.weights is None else f"{text}, weighted by {names.weights}"

    @property
    def expansion(self) -> str:
        """A sentence on the frequencies, or nothing."""
        if self.counts is None:
            return ""
        return (
            f"The {self.data_row_count:,} rows of the data stand for {len(self.frame):,} people "
            f"({self.columns.frequency}), each of whom counts as a row here."
        )

    @property
    def exclusion(self) -> str:
        """A sentence on the rows that are left out, or nothing."""
        if not self.left_out:
            return ""
        reasons = [f"outside the subset {self.columns.subset}"] * (self.columns.subset is not None)
        reasons += ["of zero weight"] * (self.columns.weights is not None)
        rows = "1 more row" if self.left_out == 1 else f"{self.left_out:,} more rows"
        return f"The design also counts {rows}, {' or '.join(reasons)}."
