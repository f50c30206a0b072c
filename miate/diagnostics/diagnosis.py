"""Every check of a result, gathered."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from miate.analyses.effects.checks.imbalance import balance
from miate.analyses.effects.checks.positivity import overlap
from miate.diagnostics.intervals import congeniality, variance
from miate.diagnostics.missing_data import imputations, missingness
from miate.diagnostics.posterior import convergence, identification
from miate.diagnostics.ranks import predictive
from miate.diagnostics.sensitivity_advice import settled
from miate.diagnostics.tipping import Sensitivity
from miate.display import html
from miate.display.check import Check, NotApplicable, status_of, words_of
from miate.display.displayed import WIDTH
from miate.errors import suggest
from miate.questions.answer import Answer
from miate.support.guest import guest

_OF_IMPUTATION = missingness, convergence, predictive, imputations, identification
_OF_INTERVALS = variance, congeniality
# Programs may look for these in `skipped`, whatever the analysis.
_ALWAYS_NAMED = overlap, balance


@guest
class Diagnosis(Mapping[str, Check]):
    """The checks of a result, by name. `result.diagnose()` makes it.

    Attributes:
        skipped: For each check that does not apply, the reason.
    """

    def __init__(self, checks: Mapping[str, Check], skipped: Mapping[str, str]) -> None:
        self._checks, self.skipped = dict(checks), dict(skipped)
        self._unlisted: set[str] = set()

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.values())

    def summary(self) -> pd.DataFrame:
        """A row for each check, with its verdict and what to do next."""
        rows = [(check.name, check.ok, check.verdict, check.advice) for check in self.values()]
        return pd.DataFrame(rows, columns=["check", "ok", "verdict", "advice"])

    def __getitem__(self, name: str) -> Check:
        if name in self.skipped:
            raise KeyError(f"The check {name!r} was skipped. {self.skipped[name]}")
        if name not in self._checks:
            raise KeyError(f"There is no check {name!r}.{suggest(name, self._checks)}")
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def _rows(self) -> list[tuple[str, str, str]]:
        checks = sorted(self.values(), key=lambda check: check.ok)
        rows, advised = [], dict[str, str]()
        for check in checks:
            first = advised.setdefault(check.advice, check.name) if check.advice else check.name
            words = (
                words_of(check) if first == check.name else f"{check.verdict} Do as for {first}."
            )
            rows.append((check.name, status_of(check), words))
        skipped = (name for name in self.skipped if name not in self._unlisted)
        return rows + [(name, "n/a", self.skipped[name]) for name in skipped]

    def __repr__(self) -> str:
        lines = [textwrap.fill(headline_of(self), WIDTH), ""]
        for name, status, words in self._rows():
            lead = f"{status:<5}{name:<16}"
            lines.append(
                textwrap.fill(words, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = html.table(pd.DataFrame(self._rows(), columns=["check", "status", "verdict"]))
        return f"<div>{html.paragraphs([headline_of(self)])}{table}</div>"


def headline_of(diagnosis: Diagnosis) -> str:
    failed = [name for name, check in diagnosis.items() if not check.ok]
    if not failed and (idle := len(diagnosis._rows()) - len(diagnosis)) > len(diagnosis):
        return f"{len(diagnosis)} checks pass, and {idle} could not be run."
    if not failed:
        return f"All {len(diagnosis)} checks pass. None can test for unmeasured confounding."
    verb = "needs" if len(failed) == 1 else "need"
    return f"{len(failed)} of {len(diagnosis)} checks {verb} a look: {', '.join(failed)}."


def diagnose(answer: Answer, sensitivities: Sequence[Sensitivity]) -> Diagnosis:
    parts = answer.plan.distinct_parts if answer.plan else []
    own = {name: check for part in parts for name, check in part.checks().items()}
    first, last = (
        {check.__name__: check for check in group}
        for group in ((*_OF_IMPUTATION, *_ALWAYS_NAMED), _OF_INTERVALS)
    )
    checks, skipped = {}, {}
    for name, check in (first | own | last).items():
        try:
            checks[name] = settled(check(answer), answer.fit.model, sensitivities)
        except NotApplicable as reason:
            skipped[name] = str(reason)
    diagnosis = Diagnosis(checks, skipped)
    diagnosis._unlisted = {check.__name__ for check in _ALWAYS_NAMED if parts} - own.keys()
    return diagnosis
