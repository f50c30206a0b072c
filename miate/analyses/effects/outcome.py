"""The outcome of an effect: what its arms' means are of, and the values that they can take."""

from collections.abc import Iterator, Sequence

import numpy as np

from miate.analyses.analysis import Analysis
from miate.analyses.effects import events
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.long_tail import long_tail
from miate.analyses.effects.method import Formulas, Method
from miate.analyses.scoring import Scoring
from miate.data.follow_up import censored_time_hint
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError, require_choice
from miate.formulas import algebra
from miate.seams.needs import Terms
from miate.support.doubts import Doubt, Gravity

SCALES = {
    "difference": "difference in means",
    "ratio": "ratio of means",
    "odds_ratio": "odds ratio",
}


class Outcome:
    """One number for each row. A time to an event is a subclass, with a mean for each time.

    Attributes:
        subject: What the effect is on, as a phrase.
        measure: What the effect is, such as "risk ratio".
        mean_name: What an arm's mean is: "mean", "risk" or "restricted mean".
    """

    times: Sequence[float | None] = (None,)
    #: Whether the effects are contrasts of the arms' means.
    has_means = True
    #: Advice where the weights are extreme.
    steadier = ' The estimators "tmle" and "balancing" are steadier.'

    def __init__(self, table: Table, analysis: Analysis, roles: Roles) -> None:
        self.table, self.roles, self.scale = table, roles, analysis.scale
        self.model = analysis.outcome_model or "linear"
        require_choice("outcome_model", self.model, ("linear", "logistic", "poisson"))
        self.scoring = Scoring.of_outcome(table[roles.outcome], roles.event)
        self.scoring.require_model(self.model, f"A {self.model} outcome model")
        self.scoring.require_scale(self.scale)
        self.subject, self.measure = self.scoring.label, SCALES[self.scale]
        self.mean_name = "risk" if self.scoring.binary else "mean"
        if self.is_risk and self.scale != "odds_ratio":
            self.measure = f"risk {self.scale}"

    @property
    def is_risk(self) -> bool:
        return self.mean_name == "risk"

    def require(self, label: str, method: Method) -> None:
        """Refuse an estimator that does not suit it."""

    def censoring_terms(self, method: Method) -> Terms | None:
        return None

    def means(self, method: Method, sample: ArmSample, designs: Designs) -> list[ArmMean]:
        """For each arm. Without `has_means`, for each but the reference, the effect itself."""
        means = [method._mean(sample, designs, arm) for arm in range(len(sample.arms))]
        sample.doubts += method._doubts(sample, designs, means)
        return means

    def bounds(self, sample: ArmSample) -> list[tuple[float, float]]:
        """Of a mean, at each time."""
        outcome = self.scoring(sample.values[self.roles.outcome])
        return [(float(outcome.min()), float(outcome.max()))]

    def known(self, sample: ArmSample, arm: int, time: float | None) -> tuple[np.ndarray, ...]:
        """The rows of an arm whose outcome was observed, and that outcome."""
        rows = events.observed_in_arm(sample, arm)
        return rows, sample.outcome[rows]

    def require_logarithm(self, label: str, sample: ArmSample, arm: int, mean: np.ndarray) -> None:
        odds, scoring = self.scale == "odds_ratio", self.scoring
        outcome, name = sample.outcome[sample.arm_rows[arm]], sample.arms.spoken[arm]
        if not outcome.any() or (odds and (outcome == 1).all()):
            value = f"{outcome[0]:g}"
            if scoring.binary:
                level = scoring.column.distinct[int(outcome[0] == scoring.event)]
                value = scoring.column.show(level)
            cause = f"{self.roles.outcome!r} is {value} in every {name} row"
        elif mean[0] <= 0 or (odds and mean[0] >= 1):
            cause = f"{label} puts the {name} mean of {self.roles.outcome!r} at {mean[0]:.3g}"
        else:
            return
        raise MiateError(
            f"scale={self.scale!r} has no finite logarithm, because {cause}{sample.where}. "
            'Use scale="difference".'
        )

    def doubts(
        self, samples: Sequence[ArmSample], designs: Sequence[tuple[Method, Designs]]
    ) -> Iterator[Doubt]:
        for text in censored_time_hint(self.table, self.roles.outcome):
            yield Doubt("censored_time", text, Gravity.VALUES, (self.roles.outcome,))
        if self.roles.event is None:
            yield from long_tail(self.table[self.roles.outcome])
            yield from events.guessed_event(self.scoring)
        yield from events.few_events(self.scoring, samples)

    def did(self, method: Method, own: Formulas) -> str:
        return method._did(own)

    def model_words(self, terms: Terms, fitted: str) -> str:
        kind = self.model.replace("poisson", "Poisson")
        return f"a {kind} regression, fitted {fitted}: {algebra.written(self.roles.outcome, terms)}"
