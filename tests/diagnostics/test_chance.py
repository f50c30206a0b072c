"""Overlap and balance allow for chance in a small sample, and still find a fault."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from tables import encode

import miate
from miate.analyses.analysis import Analysis
from miate.analyses.catalogue import read_estimators
from miate.analyses.effects.checks.comparability import Comparability
from miate.analyses.plan import Plan
from miate.data.roles import Roles
from miate.data.survey import DesignColumns, Survey
from miate.data.table import Table
from miate.seams.sampling_design import SamplingDesign

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")
NAMES = tuple(f"x{k}" for k in range(8))


def compared(x, arm, estimators, design=None):
    frame = pd.DataFrame(x, columns=NAMES).assign(a=arm, y=np.sin(np.arange(len(x))))
    table = encode(frame, [], treatment="a", reference=0)
    if design is not None:
        survey = Survey(DesignColumns(cluster="psu"), design, table.frame, np.arange(len(table)))
        table = Table.of(survey, table.columns, table.encoding)
    analysis = Analysis(read_estimators(estimators), roles=Roles("y", "a", NAMES))
    return Comparability.of(Plan(analysis, table), [{}])


def assert_rare(alarms):
    assert sum(alarms) <= stats.binom.isf(0.001, len(alarms), 0.05)


def test_four_small_arms_seldom_raise_an_alarm():
    rng, alarms = np.random.default_rng(1), []
    for _ in range(40):
        x = rng.normal(size=(150, 8))
        arm = rng.gumbel(0.4 * x[:, :4] - [0, 0, 0.3, 0.6]).argmax(axis=1)
        alarms.append(not compared(x, arm, "ipw").passes())
    assert_rare(alarms)


@pytest.mark.parametrize("cluster_size", [1, 10])
def test_a_randomised_trial_is_seldom_unbalanced_in_what_the_weights_leave_out(cluster_size):
    rng, cluster = np.random.default_rng(1), np.arange(400) // cluster_size
    design = SamplingDesign(np.ones(400), cluster, np.zeros(400 // cluster_size, int))
    tables = (rng.normal(size=(400, 8))[cluster] for _ in range(40))
    assert_rare(
        [compared(x, cluster % 2, miate.IPW("x0"), design).unbalanced().any() for x in tables]
    )


def test_the_limit_is_a_trials_margin_of_error_or_else_the_rule_of_thumb():
    for n, limit in (200, stats.norm.isf(0.025 / 8) * np.sqrt(4 / 200)), (8000, 0.1):
        x = np.random.default_rng(1).normal(size=(n, 8))
        found = compared(x, np.arange(n) % 2, miate.IPW([])).differences
        np.testing.assert_allclose(found["limit"], limit)


def test_faults_are_found_in_300_rows():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 8))
    moderate, strong = (1 * (rng.random(300) < expit(slope * x[:, 0])) for slope in (1, 3))
    assert compared(x, moderate, miate.IPW(NAMES[1:])).unbalanced().iloc[0]
    assert compared(x, strong, "regression").unsupported().any()
