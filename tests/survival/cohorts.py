"""Data and shortcuts shared by the tests of a time to an event."""

from pathlib import Path

import numpy as np
import pandas as pd
from analyses.cases import plan_of
from tables import encode, with_holes

from miate import Survival
from miate.data.follow_up import with_follow_up
from miate.data.roles import Roles
from miate.data.survey import DesignColumns

#: From reference.R. `cause` has a competing event, `ended` has none, and `year` has heavy ties.
COHORT = pd.read_csv(Path(__file__).with_name("cohort.csv"))
AT = (2, 5)
EVERY = ("regression", "ipw", "ipw_ht", "aipw")


def analysis(
    frame=COHORT,
    outcome=Survival("time", "cause", AT),  # noqa: B008
    estimators=EVERY,
    confounders=("x1", "x2"),
    design=(),
    outcome_formula=None,
    **options,
):
    """An analysis with no imputation model; incomplete columns count as imputed."""
    columns = DesignColumns(**dict(design))
    reference = 0 if frame.a.nunique() > 2 else None
    incomplete = frame.columns[frame.isna().any()].difference([outcome.time])
    table = encode(frame, incomplete, treatment="a", reference=reference, design=columns)
    roles = Roles(outcome.time, "a", confounders, outcome_formula, survival=outcome)
    table = with_follow_up(table, outcome)
    return plan_of(table, roles, estimators, **options)


def estimate(*arguments, **options):
    return analysis(*arguments, **options)({})


def with_gaps(frame=COHORT, share=0.25):
    return with_holes(frame, np.random.default_rng(1), share, ["x1"])


def errors(found):
    return np.linalg.norm(found.influence, axis=1) / found.influence.shape[1]
