"""Outcomes with two levels: which of them counts, and whether it is seen often enough."""

from collections.abc import Iterator, Sequence

import numpy as np

from miate.analyses.view import Scoring, View
from miate.data.columns import is_off_on
from miate.reading.entries import listing
from miate.seams.sampling_design import effective_count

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


def observed_in_arm(view: View, arm: int) -> np.ndarray:
    assert view.sample is not None
    seen = ~view.table[view.sample.setting.outcome].missing[view.rows]
    return seen & (view.sample.arm == arm)


def guessed_event(scoring: Scoring) -> Iterator[str]:
    """For an outcome whose event was not named."""
    levels = scoring.column.spelled
    if scoring.binary and not is_off_on(levels):
        yield (
            f"The outcome {scoring.column.name!r} has the levels {listing(levels)}, and "
            f"{levels[1]!r} is taken to be the event. Pass event={levels[1]!r} (--event) to "
            f"confirm that, or event={levels[0]!r} for the risk of the other."
        )


def few_events(scoring: Scoring, views: Sequence[View]) -> Iterator[str]:
    counts = []
    for view in views if scoring.binary else ():
        assert view.sample is not None
        for arm, name in enumerate(view.sample.setting.arms.spoken):
            if are_few(happened := view.sample.outcome[observed_in_arm(view, arm)]):
                counts.append(f"{happened.sum():,.0f} of {len(happened):,} {name} rows{view.where}")
    if counts:
        more = f" (and {len(counts) - _MOST_NAMED} more such arms)" * (len(counts) > _MOST_NAMED)
        yield (
            f"Few events: the outcome {scoring.label} is seen in "
            f"{' and '.join(counts[:_MOST_NAMED])}{more}. With under {_FEWEST_EVENTS} events, or "
            "rows without one, in an arm, the effect's interval and p-value are rough. Report the "
            "counts and each arm's risk, from summary(means=True), and adjust for few terms."
        )
