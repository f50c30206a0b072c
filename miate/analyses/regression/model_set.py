"""The regressions of an analysis, which share one imputation and stand side by side."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from miate.analyses.effects.events import guessed_event
from miate.analyses.findings import Findings
from miate.analyses.part import Part
from miate.analyses.plan import Plan
from miate.analyses.regression.bound_model import Model
from miate.analyses.sample import Sample
from miate.data.follow_up import censored_time_hint
from miate.formulas import algebra
from miate.reading.entries import listing
from miate.seams.estimates import Estimates
from miate.support.doubts import Doubt, Gravity, headed

#: With fewer events than this for each coefficient, estimates are biased and intervals too short.
FEWEST_EVENTS = 5
_LOGARITHM = re.compile(r"^(np\.)?(log|ln)(?!2|10)", re.IGNORECASE)


class Models(Part):
    def __init__(self, models: Mapping[str, Model], guessing: Mapping[str, str]) -> None:
        """`guessing` has, for each whose event the user did not name, any more words of advice."""
        self.by_label, self._guessing = models, guessing
        first, *others = models.values()
        outcomes = " and ".join(dict.fromkeys(model.outcome for model in models.values()))
        kinds = " and ".join(dict.fromkeys(model.kind for model in models.values()))
        subject = f"{len(models)} {kinds} regressions" if others else first.what
        if others or outcomes != first.formula.response:
            subject += f", for {outcomes}" if "(" in outcomes else f" (for {outcomes})"
        self.description = f"the coefficients of {subject}"

    def estimate(self, label: str, sample: Sample) -> Estimates:
        fit = (model := self.by_label[label]).fit(sample)
        return Estimates(model.terms(fit), fit.coefficients, model.influence(sample))

    def leverage(self, label: str, sample: Sample) -> np.ndarray:
        return self.by_label[label].fit(sample).leverage()

    def carriers(self, label: str) -> np.ndarray | None:
        return self.by_label[label].carriers

    def doubts(self, rehearsals: Sequence[Sample]) -> Iterator[Doubt]:
        for label, model in self.by_label.items():
            if model.follow_up:
                yield from model.follow_up.doubts
                yield from _strata_of_design(model)
            elif label in self._guessing:
                for doubt in guessed_event(model.scoring):
                    yield doubt._replace(text=doubt.text + self._guessing[label])
                name = model.formula.response
                for text in censored_time_hint(model.table, name, in_formula=True):
                    yield Doubt("censored_time", text, Gravity.VALUES, (name,))
        for model in self.by_label.values():
            yield from _levels_of_one_cluster(model, rehearsals)
            fewest = min(rehearsals, key=lambda sample: model.fit(sample).events_per_coefficient())
            if (count := model.fit(fewest).events_per_coefficient()) < FEWEST_EVENTS:
                yield headed(
                    f"few_{counted(model)}",
                    f"{model.what}{fewest.where} has {count:.1f} {counted(model)} for each "
                    f"coefficient. With under {FEWEST_EVENTS}, its intervals and p-values are "
                    "rough. Use fewer terms.",
                )

    def doubts_of_exponentials(self) -> Iterator[str]:
        for model in self.by_label.values():
            if not (model.ratio or _LOGARITHM.search(model.formula.response)):
                yield (
                    f"The coefficients of {model.what} are not logarithms, so their exponentials "
                    "are no ratios, unless the response is itself a natural logarithm."
                )

    def notes(self, findings: Findings) -> Iterator[str]:
        if ratios := dict.fromkeys(filter(None, (m.ratio for m in self.by_label.values()))):
            named = " and ".join(ratio.replace("ratio", "ratios") for ratio in ratios)
            if not any(term.log for term in findings.terms):
                yield f"The coefficients are logarithms: summary(exponentiate=True) gives {named}."
        for label, model in self.by_label.items():
            fits = [model.fit(sample) for sample in findings.planned.rehearsals(self)]
            idle = len(model.table) - sum(len(fit.used) for fit in fits)
            if idle and model.family == "conditional_logistic":
                yield (
                    f"{idle:,} rows are in sets with no case or no control, and so tell {label} "
                    "nothing."
                )

    def methods(self, findings: Findings) -> Iterator[str]:
        for label, model in self.by_label.items():
            formula = model.formula
            name = f"The model {label} was" if len(self.by_label) > 1 else "We fitted"
            details = [
                f"the offset {algebra.describe(formula.offset)}" * bool(formula.offset),
                f"{'matched sets' if model.carriers is not None else 'strata'} by "
                f"{' and '.join(formula.strata)}" * bool(formula.strata),
                "Efron's rule for ties" * (model.family == "cox"),
            ]
            given = " and ".join(filter(None, details))
            yield (
                f"{name} a {model.kind} regression of {model.outcome} on "
                f"{algebra.describe(formula.terms)}{f', with {given}' * bool(given)}."
            )
            if model.follow_up and len(model.follow_up.causes) > 1:
                yield "Every other status censored follow-up, so its hazards are cause-specific."
        yield (
            "Standard errors are of the robust (sandwich) kind, and each term was tested by a "
            "Wald test with an F distribution."
        )


def _levels_of_one_cluster(model: Model, samples: Sequence[Sample]) -> Iterator[Doubt]:
    """The fit leaves such a cluster no residual. A term for each cluster is fine to adjust for."""
    if (design := model.table.design) is None or not design.is_clustered:
        return
    alone = dict.fromkeys(
        name
        for sample in samples
        for name, x in zip(model.names[1:], model.matrix(sample)[1:], strict=True)
        if len(levels := np.unique(x)) == 2
        and any(np.ptp(design.cluster[sample.rows][x == level]) == 0 for level in levels)
    )
    if alone:
        yield headed(
            "level_in_one_cluster",
            f"in {model.what}, a single cluster stands for {listing(alone)}, or for the level that "
            "it is compared with. Such a coefficient's standard error is far too small. Adjust for "
            "the term if need be, but do not report its interval.",
        )


def _strata_of_design(model: Model) -> Iterator[Doubt]:
    """Stata and SAS stratify a Cox model by such an option."""
    given = model.table.survey.columns.given if model.table.survey else {}
    if "strata" in given and "weights" not in given and not model.formula.strata:
        yield Doubt(
            "design_strata",
            f"strata={given['strata']!r} names the strata of a sampling design, and leaves the "
            f"model with one baseline hazard. For one in each, add strata({given['strata']}) to "
            "the formula.",
            Gravity.NOTICE,
        )


def counted(model: Model) -> str:
    """What limits the number of coefficients that a model can bear."""
    return "rows" if model.family in ("gaussian", "gamma") else "events"


def models_of(findings: Findings) -> tuple[Plan, Models]:
    return findings.planned, findings.part(Models, "This needs a result of miate.regress.")[1]
