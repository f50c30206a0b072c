"""A trial's table as one standardised vector for each person."""

from collections.abc import Sequence

import numpy as np

from miate.data.table import Column, Table
from miate.formulas import algebra as formulas
from miate.formulas.design_matrix import Design
from miate.seams.imputations import Cells
from miate.seams.needs import Terms


class Stack:
    """The vector has the complete predictors, then the responses: any incomplete columns of the
    baseline, and the visits.

    Attributes:
        values: (person, entry), with zeros in the gaps.
        missing: (person, response).
        group: (person,): whose covariance applies. The reference arm's is 0.
    """

    def __init__(
        self,
        table: Table,
        visits: Sequence[str],
        treatment: str,
        terms: Terms,
        subgroups: str | None,
        by_arm: bool,
    ) -> None:
        self.table, self.visits, self.by_arm = table, tuple(visits), by_arm
        self.arm = table[treatment].values.astype(int)
        self.arms = int(self.arm.max()) + 1
        self.group, self.groups = self.arm * by_arm, self.arms if by_arm else 1

        names = formulas.variables(terms)
        self.baseline = tuple(name for name in names if name in table.incomplete)
        complete = tuple(name for name in names if name not in self.baseline)
        kept = formulas.restrict(terms, complete)
        lost = tuple(name for name in complete if name not in formulas.variables(kept))
        self._covariates = _standardised(Design(formulas.join(kept, lost), table).fixed)
        self._subgroups = np.ones((len(table), 1))
        if subgroups is not None:
            self._subgroups = 1.0 * (table[subgroups].values[:, None] == table[subgroups].distinct)

        as_levels = formulas.categorical_variables(terms)
        self._levelled = [
            name
            for name in self.baseline
            if name in as_levels or table[name].levels or len(table[name].distinct) == 2
        ]
        blocks = {name: self._block(table[name]) for name in self.baseline}
        blocks |= {name: table[name].values[:, None] for name in visits}
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        self._places = dict(zip(blocks, map(slice, [0, *ends], ends), strict=False))
        responses = np.hstack(list(blocks.values()))
        self.centre, self.scale = np.nanmean(responses, axis=0), np.nanstd(responses, axis=0)
        # One scale for all visits, since a rule may carry a mean from one to another.
        later = slice(-len(visits), None)
        self.centre[later] = np.nanmean(responses[:, later])
        self.scale[later] = np.nanstd(responses[:, later])
        self.scale[self.scale == 0] = 1
        self.missing = np.isnan(responses)
        responses = np.nan_to_num((responses - self.centre) / self.scale)
        self.values = np.hstack([self.predictors(self.arm), responses])

    def predictors(self, arm: np.ndarray | int) -> np.ndarray:
        """(person, predictor), if each were in this arm. Each subgroup has its own effects."""
        others = np.reshape(arm, (-1, 1)) == np.arange(1, 1 if self.by_arm else self.arms)
        effects = (self._subgroups * inside[:, None] for inside in others.T)
        return np.hstack([np.ones((len(self.arm), 1)), self._covariates, *effects])

    def _block(self, column: Column) -> np.ndarray:
        if column.name not in self._levelled:
            return column.values[:, None]
        indicators = column.values[:, None] == column.distinct[1:]
        return np.where(column.missing[:, None], np.nan, indicators)

    def recorded(self, responses: np.ndarray) -> Cells:
        """The incomplete columns in their own units. A baseline keeps to the levels or the range
        that were seen."""
        responses, found = self.centre + self.scale * responses, {}
        for name in self.table.incomplete:
            column, block = self.table[name], responses[:, self._places[name]]
            values = block[:, 0]
            if name in self._levelled:
                values = column.distinct[np.column_stack([1 - block.sum(1), block]).argmax(1)]
            elif name in self.baseline:
                values = values.clip(column.distinct[0], column.distinct[-1])
            found[name] = np.where(column.missing, values, column.values)
        return found

    def name_of(self, response: int) -> str:
        return next(name for name, place in self._places.items() if response < place.stop)


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)
