"""What every check returns, and what checks share."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from miate.display import axes, html
from miate.display.axes import Drawing
from miate.display.displayed import WIDTH
from miate.display.rounding import p_text
from miate.errors import MiateError, require_choice
from miate.support.guest import guest

#: The imputed data sets that a check looks at, unless it is told otherwise.
TABLES = 20
_SHARES = ("share", "missing_information")


class NotApplicable(MiateError):
    """A check has nothing to look at in this fit or result."""


class Finding(NamedTuple):
    problem: str
    advice: str
    #: Where no argument mends the problem: the column whose sensitivity analysis can settle it.
    column: str | None = None


@guest
@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The outcome of one check.

    Attributes:
        name: The function of `miate.diagnostics` that made it.
        ok: Whether it found nothing to worry about.
        verdict: What it found, in plain words.
        advice: What to do next; empty when `ok`.
        table: The numbers behind the verdict.
    """

    name: str
    ok: bool
    verdict: str
    advice: str
    table: pd.DataFrame
    #: By column, the one most in doubt first; or a single drawing under None.
    _drawings: Mapping[str | None, Drawing] = field(default_factory=dict)
    #: The columns whose sensitivity analyses would settle every finding.
    _unsettled: tuple[str, ...] = ()
    #: For the table's terms.
    _in_words: Callable[[object], str] = str

    def plot(self, ax: "axes.Axes | None" = None, *, column: str | None = None) -> "axes.Axes":
        """Draw the check on `ax`, or on a new figure.

        `imputations` has a plot for each `column`, and by default shows the one most in doubt.
        """
        if column is None:
            return next(iter(self._drawings.values())).on(ax)
        if None in self._drawings:
            raise MiateError(f"The {self.name} check has only one plot. Leave column= out.")
        require_choice("column", str(column), self._drawings)
        return self._drawings[str(column)].on(ax)

    def __repr__(self) -> str:
        heading = textwrap.fill(f"{self.name} ({status_of(self)}): {words_of(self)}", WIDTH)
        return f"{heading}\n\n{table_as_text(self).to_string(index=False, max_rows=60)}"

    def _repr_html_(self) -> str:
        heading = html.element("strong", f"{self.name} ({status_of(self)})")
        table = html.table(table_as_text(self))
        return f"<div>{heading}{html.paragraphs([words_of(self)])}{table}</div>"


def status_of(check: Check) -> str:
    return "ok" if check.ok else "look"


def words_of(check: Check) -> str:
    return f"{check.verdict} {check.advice}".strip()


def table_as_text(check: Check) -> pd.DataFrame:
    shown = pd.DataFrame({name: _as_text(check.table[name]) for name in check.table})
    return shown.assign(term=shown["term"].map(check._in_words)) if "term" in shown else shown


def unsettled_in(check: Check) -> tuple[str, ...]:
    return check._unsettled


def drawings_of(check: Check) -> Mapping[str | None, Drawing]:
    return check._drawings


def judged(
    name: str,
    table: pd.DataFrame,
    drawing: Drawing | Mapping[str | None, Drawing],
    fine: str,
    findings: Sequence[Finding | tuple[str, str]],
    plain: Callable[[object], str] = str,
) -> Check:
    """A check whose verdict is `fine` unless there are `findings`."""
    drawings: Mapping[str | None, Drawing]
    drawings = {None: drawing} if isinstance(drawing, Drawing) else drawing
    found = [Finding(*finding) for finding in findings]
    problems = [finding.problem for finding in found]
    if len(problems) > 4:
        problems[3:] = [f"The table shows {len(problems) - 3} more such findings."]
    advice = " ".join(dict.fromkeys(finding.advice for finding in found))
    columns = dict.fromkeys(finding.column for finding in found)
    unsettled = () if None in columns else tuple(map(str, columns))
    verdict = " ".join(problems) or fine
    return Check(name, not found, verdict, advice, table, drawings, unsettled, plain)


def _as_text(values: pd.Series) -> list[str]:
    if values.dtype.kind == "b":
        return ["yes" if value else "no" for value in values]
    if values.dtype.kind == "i":
        return [f"{value:,}" for value in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    name = str(values.name)
    if name == "p_value":
        return list(map(p_text, values))
    return [_number(value, name.endswith(_SHARES)) for value in values]


def _number(value: float, share: bool) -> str:
    if np.isnan(value):
        return "-"
    return format(value, ".1%" if share else "#.3g" if abs(value) < 99.95 else ",.0f")
