"""A time to an event in the causal chain: a hazard for censoring, and one for each cause."""

from collections.abc import Iterator

import numpy as np

from miate.data.follow_up import CENSORED, EVENT, read_follow_up, with_status
from miate.data.survival_outcome import Survival
from miate.data.table import Table
from miate.imputation.families.hazard import Hazard
from miate.seams.needs import Relation

# Fewer exits than this tell next to nothing of a row's covariates.
_FEWEST_EXITS = 10


def hazards(table: Table, relation: Relation) -> Iterator[Hazard]:
    """The cause of interest comes last, where other rooms look for the response's model."""
    time, status = relation.columns
    survival = Survival(time, status, event=relation.event, censored=relation.censored)
    follow_up = read_follow_up(table, survival)
    for cause in (CENSORED, *reversed(follow_up.causes)):
        family = Hazard(follow_up.status, follow_up.levels[cause], cause == CENSORED)
        if cause == EVENT or exits(table, time, family).sum() >= _FEWEST_EXITS:
            yield family


def exits(table: Table, time: str, family: Hazard) -> np.ndarray:
    """The rows that leave by this hazard. The end of the study is no one's hazard."""
    leaves, times = with_status(table, family.status, family.levels), table[time].values
    return leaves & (times < times.max()) if family.censoring else leaves
