"""From one row a visit to one row a person."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from miate.data.columns import encode_column, is_off_on, position_of
from miate.data.encode import locate
from miate.data.table import Encoding
from miate.data.visit_order import in_order
from miate.data.visit_outcome import MOST_VISITS, Visits
from miate.errors import MiateError, raise_all
from miate.reading.entries import identity, listing, plain, tidy
from miate.reading.held_back import note_variable_labels, report_doubts, variable_labels
from miate.support.doubts import unannounced


class LongVisits:
    """People are sorted, so that nothing depends on the order of the rows."""

    def __init__(self, frame: pd.DataFrame, visits: Visits, encoding: Encoding) -> None:
        self.frame, self.visits, self.encoding = frame, visits, encoding
        self.person, self.people = self._factorised(str(visits.person))
        if len(rows := np.flatnonzero(self.person < 0)):
            raise MiateError(
                f"Column {visits.person!r} names no person in data row {listing(rows + 1)}. "
                "Fill it in, or drop those rows."
            )
        codes, cells = self._factorised(name := str(visits.visit))
        if not 0 < len(cells) <= MOST_VISITS:
            raise MiateError(
                f"Column {name!r} has {len(cells):,} values, and the limit is {MOST_VISITS} "
                "visits. Give the planned visit that each row belongs to, not its day or date."
            )
        order = in_order(cells, self._series(name))
        self.visit = np.append(np.argsort(order), -1)[codes]
        shown = (plain(cells[k]) if isinstance(cells[k], float) else cells[k] for k in order)
        self.labels = tuple(tidy(str(cell)) for cell in shown)
        twice = pd.Index(self.person * (len(cells) + 1) + self.visit).duplicated() & (codes >= 0)
        if twice.any():
            raise MiateError(
                f"{self._who(twice)} has two rows for {name} "
                f"{self.labels[self.visit[twice.argmax()]]}. Keep one row for each person and "
                "visit. If each site numbers its own people, combine the two in one column."
            )

    def varies(self, name: str) -> bool:
        return bool(self._differing(self._factorised(name)[0])[1].any())

    def column_at(self, name: str, label: str) -> str:
        return f"{name}_{label}"

    def widened(self, outcome: str, needed: Collection[str]) -> pd.DataFrame:
        """With a column of `outcome` for each visit, and every column that describes people."""
        frame, stopped = self.frame, self.visits.stopped
        spread = self._spread(outcome)
        skipped = {self._series(name).name for name in (outcome, str(self.visits.visit))}
        wanted, columns, problems = set(map(identity, needed)), dict[Any, Any](), []
        for label in (label for label in frame.columns.unique() if label not in skipped):
            try:
                codes, cells = self._factorised(name := str(label))
            except (MiateError, TypeError, NotImplementedError):  # It is repeated, or holds lists.
                if identity(label) in wanted:
                    raise MiateError(f"Column {name!r} must be one, of plain values.") from None
                continue
            rows, differs = self._differing(codes)
            if not differs.any():
                columns[label] = frame[label].array.take(rows)
            elif identity(label) == identity(stopped) and is_off_on(cells):
                columns[label] = self._first(codes == position_of("stopped", 1, name, cells))
            elif identity(label) in wanted:
                own = np.unique(
                    codes[(self.person == self.person[differs.argmax()]) & (codes >= 0)]
                )
                problems.append(
                    f"Column {name!r} must have one value for each person, but "
                    f"{self._who(differs)} has {listing(cells[k] for k in own)}. Give every row "
                    "the person's value, such as that at baseline."
                )
        taken = "which is the name that a visit's outcome gets. Rename or drop it."
        raise_all(problems + [f"There is a column {n!r}, {taken}" for n in spread if n in columns])
        wide = pd.DataFrame(columns | spread)
        wide.attrs = frame.attrs.copy()
        if text := (known := variable_labels(frame)).get(outcome):
            texts = (f"{text} ({label})" for label in self.labels)
            note_variable_labels(wide, known | dict(zip(spread, texts, strict=True)))
        return wide

    def _spread(self, name: str) -> dict[str, Any]:
        series = self._series(name)
        report_doubts(self.frame, series.name, series, marks := self.encoding.marks(series.name))
        column = encode_column(series, name, marks, nominal=False)
        if (lost := ~column.missing & (self.visit < 0)).any():
            raise MiateError(
                f"{self._who(lost)} has a value of {name!r} in a row with no "
                f"{self.visits.visit!r}. Name its visit, or drop that row."
            )
        values = np.full((len(self.labels), len(self.people)), np.nan)
        values[self.visit[~column.missing], self.person[~column.missing]] = column.observed
        arrays: Any = values
        if column.levels:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            arrays = [pd.Categorical.from_codes(own, pd.Index(column.levels)) for own in codes]
        return {self.column_at(name, k): own for k, own in zip(self.labels, arrays, strict=True)}

    def _first(self, flagged: np.ndarray) -> np.ndarray:
        first = np.full(len(self.people), len(self.labels))
        flagged = flagged & (self.visit >= 0)
        np.minimum.at(first, self.person[flagged], self.visit[flagged])
        return np.array([*self.labels, None], dtype=object)[first]

    def _differing(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each person's first row with a value, and the rows whose value is another."""
        order = np.lexsort((codes < 0, self.person))
        rows = order[np.unique(self.person[order], return_index=True)[1]]
        return rows, (codes >= 0) & (codes != codes[rows][self.person])

    def _who(self, rows: np.ndarray) -> str:
        more = len(np.unique(self.person[rows])) - 1
        first = listing([self.people[self.person[rows.argmax()]]])
        return f"{self.visits.person} {first}" + f" (like {more:,} more)" * bool(more)

    def _series(self, name: str) -> pd.Series:
        with unannounced():
            return self.frame.iloc[:, locate(self.frame, name)]

    def _factorised(self, name: str) -> tuple[np.ndarray, list[Any]]:
        """A code for each row, or -1 for a blank, and the sorted values that they stand for."""
        series = self._series(name)
        codes, uniques = pd.factorize(series)
        # Long numbers that differ in their last digits may well name two people.
        key = identity if name != self.visits.person else lambda cell: tidy(str(cell))
        marks, cells = self.encoding.marks(series.name), uniques.tolist()
        known = {key(cell): cell for cell in cells if cell not in marks}
        keys = sorted(known, key=lambda k: (isinstance(own := identity(k), str), own, str(k)))
        place = {own: k for k, own in enumerate(keys)}
        recoded = np.array([*(place.get(key(cell), -1) for cell in cells), -1])
        return recoded[codes], [known[own] for own in keys]
