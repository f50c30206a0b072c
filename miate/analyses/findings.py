"""Pooled estimates with the plan that gave them: all that a part's checks and tables may read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from miate.analyses.part import Part
from miate.analyses.plan import Kind, Plan
from miate.display.check import Check, NotApplicable
from miate.display.names import plain_names, with_labels_in
from miate.display.rounding import interval_text, places_for, ratio_places
from miate.errors import MiateError
from miate.inference.pooled import Pooled
from miate.seams.estimates import Term, Values
from miate.support.doubts import Doubt, in_order, warn
from miate.support.wrapper import unwrap


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Pooled):
    #: A loaded result lacks it if its estimators were the user's own.
    plan: Plan | None
    description: str
    doubts: tuple[Doubt, ...]

    def tables(self, m: int) -> Iterator[Values]:
        """The first `m` imputed data sets; just one if nothing is missing."""
        raise NotImplementedError

    def repeated(self, plan: Plan) -> Self:
        """Another plan on the same data sets. It gives no warning, and has only its own doubts."""
        raise NotImplementedError

    def alternatives(self) -> Mapping[str, Self]:
        """By name, the same plan under each assumption, if the fit can serve several."""
        raise NotImplementedError

    @property
    def warnings(self) -> tuple[str, ...]:
        return in_order(self.doubts)

    @property
    def is_as_planned(self) -> bool:
        """Whether it has the terms of its plan, which a contrast has not."""
        return self.plan is not None and {(t.estimator, t.term) for t in self.plan.terms} <= {
            (t.estimator, t.term) for t in self.terms
        }

    @property
    def planned(self) -> Plan:
        if self.plan is None or not self.is_as_planned:
            raise NotApplicable(
                "This result is a contrast, or was loaded without its estimators. Use the result "
                "that it came from, or miate.pool(miate.analyze(result.fit, ...))."
            )
        return self.plan

    def part(self, kind: type[Kind], lacking: str) -> tuple[Plan, Kind]:
        """The plan, and its part of this kind. `lacking` is what to say if it has none."""
        if self.plan is None:
            raise NotApplicable("This result does not hold its estimators. Run analyze on its fit.")
        if (part := self.plan.part(kind)) is None:
            raise NotApplicable(lacking)
        return self.plan, part

    def own_check(self, usual: Callable[..., Check]) -> Callable[..., Check] | None:
        """The check that a part has in place of the `usual` one of that name."""
        own = (part.checks().get(usual.__name__) for part in self.parts)
        return next((check for check in own if check not in (None, usual)), None)

    @property
    def measure(self) -> str:
        """Such as "risk ratio", if every main term is one."""
        parts = self.plan.parts if self.plan else {}
        measures = {
            term.ratio * term.log
            or (parts[term.estimator].measure if term.estimator in parts else "")
            for term in self.terms
            if term.primary
        }
        return measures.pop() if len(measures) == 1 else ""

    def exponentiated(self, wanted: bool = True) -> Self:
        found = super().exponentiated(wanted)
        for part in self.parts if wanted else ():
            for text in part.doubts_of_exponentials():
                warn("not_a_ratio", text)
        return found

    @property
    def in_print(self) -> Self:
        """As a paper gives it: with ratios for their logarithms, and without intercepts."""
        if not any(term.source for term in self.terms):
            return self
        terms = (
            replace(t, log=t.log or bool(t.ratio), primary=t.primary and not t.is_baseline)
            for t in self.terms
        )
        return replace(self, terms=tuple(terms))

    @property
    def parts(self) -> list[Part]:
        """Those whose terms it has."""
        return self.plan.distinct_parts if self.plan and self.is_as_planned else []

    @property
    def has_families(self) -> bool:
        return any(part.is_family for part in self.parts)

    @property
    def confidence(self) -> str:
        return f"{100 * self.level:g}% CI"

    @property
    def heading(self) -> str:
        """For a column of estimates with their intervals."""
        measure = self.measure or "estimate"
        return f"{measure[0].upper()}{measure[1:]} ({self.confidence})"

    def baseline(self, m: int) -> pd.DataFrame:
        parts = self.plan.distinct_parts if self.plan else []
        # An effect's table says more than a regression's.
        for part in sorted(parts, key=lambda part: not part.measure):
            if (table := part.baseline(self, m)) is not None:
                return table
        raise NotApplicable("No causal estimator or regression was used, so there is no Table 1.")

    @property
    def interval_name(self) -> str:
        kind = "normal"
        if self.has_parameter_part:
            kind = "t, with Welch-type degrees of freedom"
        elif self.martingale.design is not None:
            kind = "t, with the design's degrees of freedom"
        return f"Wald confidence intervals ({kind})"

    def method_note(self) -> str:
        formula = "martingale" if self.has_parameter_part else "two-part martingale"
        source = "Rubin's rule" if self.is_by_rubin else f"the {formula} variance"
        text = f"{100 * self.level:g}% {self.interval_name} from {source}."
        if self.is_widened.any():
            text += (
                " Few degrees of freedom (df) widen an interval whose variance rests on few rows,"
                " clusters or imputations."
            )
        if any(term.trials and term.primary for term in self.terms):
            text += " A proportion with few events has an exact binomial interval instead."
        return text

    def title(self, *labels: str) -> str:
        """Estimators, as a paper names them."""
        return ", ".join(map(self.plan.analysis.title, labels) if self.plan else labels)

    def term_names(self, terms: pd.Series | pd.Index) -> list[str]:
        """Where a heading names the measure, "high vs placebo" is enough for a term."""
        names = {term.term: self._term_name(term) for term in self.terms}
        plain = plain_names(self.plan.table) if self.plan else str
        # These hold words and levels, which are no columns however they are spelled.
        worded = {term.term for term in self.terms if term.quantity and term.brief}
        return [names[t] if t in worded else self.labelled(plain(names.get(t, t))) for t in terms]

    def _term_name(self, term: Term) -> str:
        is_brief = term.quantity and term.brief
        name = term.brief if is_brief else term.term
        for label in filter(None, [term.subgroup, term.versus]):
            worded = self.subgroup_name(label)
            name = name.replace(f"[{label}]", f" ({worded})").replace(label, worded)
        if term.time is not None:
            name = name.replace(f"t={term.time:.12g}", f"at time {term.time:.12g}")
        is_plain = self.measure or not is_brief or term.quantity in ("slope", "intercept")
        return name if is_plain else f"{term.quantity} ({name})"

    def subgroup_name(self, label: str) -> str:
        """As a paper has it: "sex: female"."""
        by = self.plan.subgroups.column.name if self.plan and self.plan.subgroups else None
        shown = plain_names(self.plan.table)(by) if self.plan else by
        return label.replace(f"{by}=", f"{shown}: ", 1)

    def labelled(self, text: str) -> str:
        """A title or a caption, with the columns' labels."""
        return with_labels_in(text, self.plan.table) if self.plan else text

    def subject_name(self, text: str) -> str:
        """A phrase that begins with a column, such as "died = yes", with its label."""
        return self.labelled(f"of {text}").removeprefix("of ")

    def row_names(self, table: pd.DataFrame) -> dict[str, list[str]]:
        """The estimators of a summary, and its terms unless `heading` names the only one."""
        names = {"Estimator": list(map(self.title, table["estimator"]))}
        if table["term"].nunique() > 1 or not self.measure:
            names["Term"] = self.term_names(table["term"])
        return names

    def interval_texts(self, table: pd.DataFrame, centre: str | None = "estimate") -> list[str]:
        """Estimates on one scale share their decimal places. Other terms each have their own."""
        own = self.summary()
        places = {term: places_for(rows.to_dict("records")) for term, rows in own.groupby("term")}
        if self.measure and not any(term.source for term in self.terms):
            places = dict.fromkeys(places, places_for(own.to_dict("records")))
        ratios = {term.term for term in self.terms if term.source and term.log}
        places |= {
            r["term"]: ratio_places(r) for r in own.to_dict("records") if r["term"] in ratios
        }
        return [
            interval_text(row, places.get(row["term"]), centre) for row in table.to_dict("records")
        ]


def findings_of(result: object) -> Findings:
    if not isinstance(findings := unwrap(result), Findings):
        raise MiateError(
            f"This check needs a Result, not a {type(result).__name__}. Pass what estimate or "
            "pool returned."
        )
    return findings
