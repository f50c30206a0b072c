"""Who was seen at which visit, when they left, and the rule for each."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from miate.data.encode import locate
from miate.data.table import Table
from miate.data.visit_outcome import RULES, Schedule, rule_named
from miate.errors import MiateError
from miate.reading.entries import identity, listing


class Attendance:
    """Attributes:
    seen: (person, visit): whether the outcome has a value.
    left: (person,): the first visit after leaving, or the number of visits if there is none.
    after: (person, visit): whether it is after leaving.
    rule: (person,): a place in `RULES`. It is MAR for those who stayed.
    """

    def __init__(self, table: Table, schedule: Schedule) -> None:
        self._table, self._asked, count = table, schedule.asked, len(schedule.labels)
        self.seen = ~np.column_stack([table[name].missing for name in schedule.modelled])
        self.left = (self.seen * np.arange(1, count + 1)).max(axis=1)
        if (stopped := self._asked.stopped) is not None:
            names = schedule.modelled, schedule.labels
            places = {identity(name): k for own in names for k, name in enumerate(own)}
            meaning = f"the first visit after the event, one of {listing(schedule.labels, 12)}"
            event = self._read(str(stopped), lambda cell: places.get(identity(cell)), meaning)
            self.left = np.where(event < 0, self.left, event)
        self.after = np.arange(count) >= self.left[:, None]
        self.rule = np.where(self.left < count, self._rules(str(self._asked.dropout)), 0)
        if (lacking := self.rule < 0).any():
            raise MiateError(
                f"Column {self._asked.dropout!r} has no rule for {self._who(lacking)}, who left. "
                f"Give each such person one of {', '.join(RULES)}."
            )
        if (early := (self.rule == list(RULES).index("LMCF")) & (self.left == 0)).any():
            raise MiateError(
                f"LMCF has no mean to carry forward for {self._who(early)}, who left before the "
                "first visit. Give them another rule, in a column that dropout= names."
            )

    @property
    def unseen(self) -> np.ndarray:
        """(person, visit): the values that are imputed by a rule, and that a delta moves."""
        return self.after & ~self.seen

    @property
    def assumption(self) -> str:
        """To follow "Values are assumed"."""
        counts = dict(zip(RULES, np.bincount(self.rule[self.after[:, -1]]), strict=False))
        used = [rule for rule, count in counts.items() if count]
        if used in ([], ["MAR"]):
            return "missing at random"
        sizes = {rule: f", n = {counts[rule]:,}" * (len(used) > 1) for rule in used}
        rules = " or ".join(f"to {RULES[rule]} ({rule}{sizes[rule]})" for rule in used)
        return f"missing at random until a person leaves, and then {rules}"

    def _rules(self, dropout: str) -> np.ndarray | int:
        places: dict[str | None, int] = {rule: k for k, rule in enumerate(RULES)}
        if dropout in places:
            return places[dropout]
        meaning = f"one of {', '.join(RULES)}"
        if identity(dropout) not in map(identity, self._table.frame.columns):
            raise MiateError(f"dropout={dropout!r} must be {meaning}, or a column of these.")
        return self._read(dropout, lambda cell: places.get(rule_named(cell)), meaning)

    def _read(self, name: str, place: Callable[[Any], int | None], meaning: str) -> np.ndarray:
        """Each person's `place`, and -1 for a blank."""
        series = self._table.frame.iloc[:, locate(self._table.frame, name)]
        (codes, cells), marks = pd.factorize(series), self._table.encoding.marks(series.name)
        places = [-1 if cell in marks else place(cell) for cell in cells]
        if None in places:
            odd = places.index(None)
            raise MiateError(
                f"Column {name!r} has {listing([cells[odd]])} for {self._who(codes == odd)}. It "
                f"must be blank, or {meaning}."
            )
        return np.array([*places, -1])[codes]

    def _who(self, people: np.ndarray) -> str:
        frame, person = self._table.frame, self._asked.person
        if person is None:
            return f"data row {listing(next(iter(self._table.columns.values())).data_rows(people))}"
        return f"{person} {listing(frame.iloc[:, locate(frame, str(person))][people].tolist())}"
