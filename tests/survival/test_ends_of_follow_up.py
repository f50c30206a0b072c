"""Curves that reach zero, and events that censoring makes look rare."""

import numpy as np
import pandas as pd
import pytest
from survival.cohorts import COHORT, analysis, errors
from tables import QUIET

import miate
from miate import Survival

# Every control has died by time 3, and the treated are followed past 5.
DIED = COHORT.assign(ended=1, time=np.random.default_rng(0).random(400) * (3 + 6 * COHORT.a))


def control_means(frame, status, measure, at, **options):
    plan = analysis(frame, Survival("time", status, at, measure=measure, censored=0), **options)
    found = plan({})
    rows = [term.term.startswith("mean[control") for term in found.terms]
    return plan, *(x[rows].reshape(-1, len(at)) for x in (found.estimate, errors(found)))


def test_a_curve_that_has_reached_zero_stays_there():
    at, estimators = [3, 5, 8], ["regression", "ipw", "aipw"]
    _, risks, _ = control_means(DIED, "ended", "risk", at, estimators=estimators)
    np.testing.assert_allclose(risks, 1)
    plan, means, se = control_means(DIED, "ended", "rmst", at, estimators=estimators)
    np.testing.assert_allclose(means, means[:, [0, 0, 0]])
    np.testing.assert_allclose(se, se[:, [0, 0, 0]])
    assert "few_at_risk" not in [doubt.kind for doubt in plan.doubts]


def test_with_no_confounder_the_restricted_mean_is_the_mean_time():
    _, means, se = control_means(DIED, "ended", "rmst", [5], estimators="ipw", confounders=())
    times = DIED.time[DIED.a == 0]
    assert (means.item(), se.item()) == pytest.approx((times.mean(), times.sem(ddof=0)))


def test_the_risks_of_competing_causes_end_by_adding_up_to_one():
    causes, options = 1 + DIED.index % 2, {"estimators": ["regression", "ipw", "aipw"]}
    own, other = (
        control_means(DIED.assign(cause=c), "cause", "risk", [5], **options)[1]
        for c in (causes, 3 - causes)
    )
    np.testing.assert_allclose(own + other, 1)


@pytest.mark.filterwarnings("ignore:Few events")
@pytest.mark.parametrize(("rate", "basis"), [(0.15, "common"), (0.005, "rare")])
def test_an_event_is_not_rare_because_censoring_hides_it(rate, basis):
    rng, n = np.random.default_rng(0), 4000
    event, lost = rng.exponential(1 / rate, n), rng.random(n) * np.where(np.arange(n) % 10, 1, 12)
    data = pd.DataFrame({"time": np.minimum(event, lost), "ended": event < lost})
    data = data.assign(a=rng.integers(2, size=n), x=rng.normal(size=n))
    assert data.ended.mean() < 0.15
    outcome = Survival("time", "ended", measure="hazard")
    result = miate.estimate(data, outcome=outcome, treatment="a", confounders=["x"], **QUIET)
    assert result.e_values().basis.item() == f"hazard ratio, {basis} event"
