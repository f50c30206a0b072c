"""What an estimator is shown: one subgroup of one completed table."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from miate.data.table import Table
from miate.seams.estimates import Values
from miate.support.doubts import Doubt

T = TypeVar("T")


class Subgroup(NamedTuple):
    """By default, all rows."""

    rows: np.ndarray | slice = slice(None)
    column: str | None = None
    #: Such as "sex=1".
    label: str = ""

    @property
    def where(self) -> str:
        return f" where {self.label}" * bool(self.label)


class Sample:
    """`rehearsal` is the same subgroup of a fixed table. Whatever rests on complete columns alone
    is taken from it, so no result depends on which tables came before.

    Attributes:
        values: The columns in use, at full length and with no gap.
        weights: The sampling weights of its rows, with mean 1.
        where: Names the subgroup in a message.
        doubts: What the estimators have found so far.
        learnt: `learnt(key, m, learn)` is what `learn(samples, seed)` returns for this subgroup of
            the first `m` imputed tables. It is called once for all tables, and not in a rehearsal.
    """

    learnt: Callable[[Hashable, int, Callable[[list[Any], int], Any]], Any]

    def __init__(
        self, table: Table, values: Values, subgroup: Subgroup, rehearsal: Self | None
    ) -> None:
        self.table, self.values, self.rehearsal = table, values, rehearsal
        self.rows, self.where = subgroup.rows, subgroup.where
        self.subgroup = subgroup.label
        self.imputed: frozenset[str] = (
            rehearsal.imputed if rehearsal else frozenset(table.incomplete)
        )
        self.weights = (table.design.weights if table.design else table.row_weights)[self.rows]
        if subgroup.column is not None:
            self.weights = self.weights / self.weights.mean()
        self.doubts: list[Doubt] = []
        #: The columns on which everything depends, because they say which rows are which.
        self._dividing = [subgroup.column]
        self._made: dict[Hashable, tuple[Any, list[Doubt]]] = {}
        self._varying: list[Hashable] = []

    def column(self, name: str) -> np.ndarray:
        return self.values.get(name, self.table[name].values)[self.rows]

    def frame(self) -> pd.DataFrame:
        frame, survey = self.table.to_frame(self.values), self.table.survey
        # Frequencies repeat a row's label, and each person needs one.
        is_repeated = survey is not None and survey.counts is not None
        return (frame.reset_index(drop=True) if is_repeated else frame).iloc[self.rows]

    @property
    def groups(self) -> Mapping[str, np.ndarray | slice]:
        """Each set of its rows that has a mean of its own, by its name in a message."""
        return {"rows": slice(None)}

    def once(self, key: Hashable, inputs: Iterable[str], make: Callable[[], T]) -> T:
        """What `make` returns, made once per table, or once in all if `inputs` are complete."""
        if key not in self._made:
            is_fixed = self.imputed.isdisjoint([*inputs, *self._dividing])
            if not is_fixed:
                self._varying.append(key)
            if is_fixed and self.rehearsal and key in self.rehearsal._made:
                self._made[key] = self.rehearsal._made[key]
                self.doubts += self._made[key][1]
            else:
                before = len(self.doubts)
                made = make()
                self._made[key] = made, self.doubts[before:]
        return self._made[key][0]

    def as_rehearsal(self) -> Self:
        """This sample, rid of what no other table can use."""
        while self._varying:
            self._made.pop(self._varying.pop(), None)
        return self
