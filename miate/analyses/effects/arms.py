"""The arms of a treatment, and their names in terms and in messages."""

from dataclasses import dataclass

import numpy as np

from miate.data.table import Column
from miate.errors import MiateError

TWO_ARMS = ("control", "treated")
# Answers to a question, and a table's other headings.
_NO_NAMES = {"yes", "no", "true", "false", "all", "smd", "variable"}


@dataclass(frozen=True)
class Arms:
    """Arm 0 is the reference, against which each other arm is set."""

    treatment: str
    #: The treatment's levels, as the user writes them.
    levels: tuple[str, ...]

    @classmethod
    def of(cls, treatment: Column) -> "Arms":
        codes = np.arange(max(len(treatment.distinct), 2))
        if not np.array_equal(treatment.distinct, codes):
            raise MiateError(f"The treatment {treatment.name!r} must be encoded as 0 and 1.")
        return cls(treatment.name, tuple(map(treatment.show, codes.tolist())))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def are_many(self) -> bool:
        return len(self) > 2

    @property
    def names(self) -> tuple[str, ...]:
        """As in the term `mean[control]`."""
        return self.levels if self.are_many else TWO_ARMS

    @property
    def spoken(self) -> tuple[str, ...]:
        """As in "the control rows"."""
        return tuple(map(repr, self.levels)) if self.are_many else TWO_ARMS

    @property
    def labels(self) -> list[str]:
        """As in the column `observed[a = 1]` of a DataFrame."""
        return [f"{self.treatment} = {level}" for level in self.levels]

    @property
    def headings(self) -> list[str]:
        """As over a column in a paper: "placebo", but "smoker: yes" and "dose: 10"."""
        are_names = all(
            sum(map(str.isalpha, level)) > 1 and level.casefold() not in _NO_NAMES
            for level in self.levels
        )
        return [level if are_names else f"{self.treatment}: {level}" for level in self.levels]

    @property
    def compared(self) -> str:
        """As in "the effect of a (1 vs 0)"."""
        *first, last = self.levels[1:]
        others = f"{', '.join(first)} and {last}, each" if first else last
        return f"{others} vs {self.levels[0]}"

    def contrast(self, arm: int) -> str:
        """What tells this arm's effect from the others' in a term; nothing with two arms."""
        return f"{self.levels[arm]} vs {self.levels[0]}" if self.are_many else ""
