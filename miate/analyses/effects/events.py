"""Outcomes with two levels: which of them counts, and whether it is seen often enough."""

from collections.abc import Iterator, Sequence

import numpy as np

from miate.analyses.effects.arm_sample import ArmSample
from miate.analyses.scoring import Scoring
from miate.data.columns import is_off_on
from miate.reading.entries import listing
from miate.seams.sampling_design import effective_count
from miate.support.doubts import Doubt, Gravity, headed

# With fewer events than this, or fewer rows without one, an estimate is far from normal.
_FEWEST_EVENTS = 10
_MOST_NAMED = 4


def are_few(happened: np.ndarray) -> bool:
    return bool(min(happened.sum(), len(happened) - happened.sum()) < _FEWEST_EVENTS)


def trials(happened: np.ndarray, weights: np.ndarray) -> float:
    """`Term.trials` for a risk in these rows, whose outcomes were all observed."""
    if not are_few(happened):
        return 0.0
    if not weights.any():
        return max(len(happened), 1.0)
    return effective_count(weights)


def observed_in_arm(sample: ArmSample, arm: int) -> np.ndarray:
    return ~sample.table[sample.roles.outcome].missing[sample.rows] & (sample.arm == arm)


def guessed_event(scoring: Scoring) -> Iterator[Doubt]:
    """For an outcome whose event was not named."""
    levels = scoring.column.spelled
    if scoring.binary and not is_off_on(levels):
        yield Doubt(
            "guessed_event",
            f"The outcome {scoring.column.name!r} has the levels {listing(levels)}, and "
            f"{levels[1]!r} is taken to be the event. Pass event={levels[1]!r} (--event) to "
            f"confirm that, or event={levels[0]!r} for the risk of the other.",
            Gravity.VALUES,
        )


def few_events(scoring: Scoring, samples: Sequence[ArmSample]) -> Iterator[Doubt]:
    counts = []
    for sample in samples if scoring.binary else ():
        for arm, name in enumerate(sample.arms.spoken):
            if are_few(happened := sample.outcome[observed_in_arm(sample, arm)]):
                counts.append(
                    f"{happened.sum():,.0f} of {len(happened):,} {name} rows{sample.where}"
                )
    if counts:
        more = f" (and {len(counts) - _MOST_NAMED} more such arms)" * (len(counts) > _MOST_NAMED)
        yield headed(
            "few_events",
            f"the outcome {scoring.label} is seen in "
            f"{' and '.join(counts[:_MOST_NAMED])}{more}. With under {_FEWEST_EVENTS} events, or "
            "rows without one, in an arm, the effect's interval and p-value are rough. Report the "
            "counts and each arm's risk, from summary(means=True), and adjust for few terms.",
        )
