"""An incomplete outcome whose mean rests on a few very large values."""

from collections.abc import Iterator

import numpy as np

from miate.data.table import Column
from miate.support.doubts import Doubt, headed

_LEAST_MISSING, _TAIL_SHARE, _FEWEST_IN_TAIL = 0.1, 0.05, 10
# A tail that went on at this index would have no mean.
_HEAVIEST = 1.0


def long_tail(outcome: Column) -> Iterator[Doubt]:
    """By Hill's (1975) index of the observed values' distances from their median."""
    if outcome.levels or outcome.missing.mean() < _LEAST_MISSING:
        return
    away = np.sort(np.abs(outcome.observed - np.median(outcome.observed)))[::-1]
    count = min(int(_TAIL_SHARE * len(away)), int(np.count_nonzero(away)) // 2)
    if count >= _FEWEST_IN_TAIL and np.log(away[:count] / away[count]).mean() > _HEAVIEST:
        yield headed(
            "long_tail",
            f"the mean of {outcome.name!r} rests on a few extreme values, and "
            f"{outcome.missing.mean():.0%} of its values are missing. Others as extreme may be "
            "among them, so the estimate may be biased and the interval too narrow. Also analyse "
            "the outcome's logarithm, or cap it at a value that you choose.",
            columns=(outcome.name,),
        )
