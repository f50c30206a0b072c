"""The numbers that a column's values count as, where its mean is wanted."""

from dataclasses import dataclass

import numpy as np

from miate.data.columns import event_position
from miate.data.table import Column
from miate.errors import MiateError


@dataclass(frozen=True, eq=False)
class Scoring:
    """Turns a column into the numbers whose mean is wanted.

    Two values count as 0 and 1, levels that are numbers as those, and other ordered levels as
    1, 2, ... `label` says which.
    """

    column: Column
    label: str
    scores: np.ndarray | None = None
    binary: bool = False
    ranks: bool = False
    #: Which of two values counts as 1: 0 for the lower, 1 for the higher.
    event: int = 1

    @classmethod
    def of_outcome(cls, column: Column, event: object) -> "Scoring":
        if event is None or event_position(column, event) == 1:
            return cls.of(column, "The outcome")
        name = column.name
        return cls(column, f"{name} = {column.show(column.distinct[0])}", binary=True, event=0)

    @classmethod
    def of(cls, column: Column, role: str, *, indicator: bool = True) -> "Scoring":
        """With `indicator=False`, a column of two numbers keeps them."""
        name, levels, distinct = column.name, column.levels, column.distinct
        numbers = all(isinstance(level, int | float) for level in levels)
        if len(distinct) == 2 and (indicator or not numbers):
            plain = (levels or tuple(distinct)) == (0, 1)
            label = name if plain else f"{name} = {column.show(distinct[1])}"
            return cls(column, label, binary=True)
        if numbers:
            return cls(column, name, np.array(levels, dtype=float) if levels else None)
        if column.kind == "ordinal":
            label = f"{name} (levels scored 1 to {len(levels)})"
            return cls(column, label, np.arange(1.0, len(levels) + 1), ranks=True)
        raise MiateError(
            f"{role} {name!r} has {len(levels)} unordered levels, which have no mean. Make a 0/1 "
            "column of the level of interest, or make it an ordered category."
        )

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        if self.binary:
            off, on = self.column.distinct[[1 - self.event, self.event]]
            return (encoded - off) / (on - off) + 0.0  # no negative zero
        return encoded if self.scores is None else self.scores[encoded.astype(np.intp)]

    def require_model(self, model: str, argument: str) -> None:
        """Refuse a working model that cannot describe the observed values."""
        observed, name = self(self.column.observed), self.column.name
        if model == "logistic" and (observed.min() < 0 or observed.max() > 1):
            need = "two levels, or values from 0 to 1"
        elif model == "poisson" and observed.min() < 0:
            need = "values of 0 or more"
        else:
            return
        raise MiateError(
            f"{argument} needs {need}, but {name!r} runs from {observed.min():g} to "
            f"{observed.max():g}. Use a linear model, or recode the column."
        )

    def require_scale(self, scale: str) -> None:
        """Refuse a ratio of means that has no meaning."""
        observed, name = self(self.column.observed), self.column.name
        if scale == "odds_ratio" and (observed.min() < 0 or observed.max() > 1):
            reason = "is neither binary nor a proportion, so it has no odds"
        elif scale == "ratio" and observed.min() < 0:
            reason = "has negative values, so a ratio of its means has no meaning"
        elif scale == "ratio" and self.ranks:
            reason = "has ordered levels with no true zero, so a ratio of its means has no meaning"
        else:
            return
        raise MiateError(f'scale={scale!r}: the outcome {name!r} {reason}. Use scale="difference".')
