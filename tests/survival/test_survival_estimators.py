"""Influence values, the grid of times, and double robustness."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from analyses import cases
from survival.cohorts import AT, COHORT, EVERY, analysis, errors, estimate

from miate import AIPW, Survival
from miate.analyses.survival import hazards

SMALL = COHORT.head(200)
CENSORING = {"censoring_formula": "x1 + x2"}


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        (Survival("time", "cause", AT), {}),
        (Survival("year", "cause", (0, 2, 5), **CENSORING), {"estimand": "ATT"}),
        (Survival("time", "ended", AT, measure="rmst", **CENSORING), {"scale": "ratio"}),
        (Survival("year", "cause", AT, event=2, measure="rmst"), {"estimand": "ATO"}),
        (Survival("time", "ended", AT), {"trim": 0.25, "scale": "odds_ratio"}),
        (Survival("year", "ended", AT, censoring_formula="a + x1"), {"outcome_formula": "a * x1"}),
        (Survival("year", "ended", AT), {"by": "x2", "confounders": ("x1",)}),
        (Survival("year", "cause", AT, measure="hazard"), {"estimators": "ipw", "estimand": "ATC"}),
        (Survival("year", "cause", AT, **CENSORING), {"arms": 3}),
        (Survival("time", "cause", measure="hazard"), {"estimators": "ipw", "arms": 3}),
    ],
)
def test_influence_is_the_derivative_in_a_rows_weight(outcome, options):
    options, frame = dict(options), SMALL.astype({"w": float})
    if options.pop("arms", 2) == 3:
        frame = COHORT.assign(a=COHORT.a * (1 + COHORT.psu % 2), w=COHORT.w * 1.0)

    def run(row, step):
        weights = frame.w * (1 + step * (frame.index == row))
        return estimate(frame.assign(w=weights), outcome, design={"weights": "w"}, **options)

    influence = run(0, 0).influence
    # In each of two arms: a row that is censored, has the event, and has the competing one.
    for row in frame[frame.time < 5].groupby([frame.a > 0, "cause"]).head(1).index:
        slope = (run(row, 0.01).estimate - run(row, -0.01).estimate) / 0.02 * len(frame)
        np.testing.assert_allclose(slope, influence[:, row], atol=2e-4 * np.abs(influence).max())


@pytest.mark.parametrize(
    ("outcome", "estimators"),
    [
        (Survival("time", "cause", AT, **CENSORING), EVERY),
        (Survival("year", "ended", AT, measure="rmst"), EVERY),
        (Survival("time", "cause", measure="hazard"), "ipw"),
    ],
)
def test_influence_matches_the_jackknife_row_by_row(outcome, estimators):
    correlation, slope = cases.jackknife(
        COHORT, lambda f: estimate(f, outcome, estimators), range(20)
    )
    assert correlation.min() > 0.999
    # The jackknife exceeds the influence value by about the row's leverage.
    np.testing.assert_allclose(slope, 1, atol=0.04)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_the_grid_of_an_imputed_table_is_fine_enough(measure, monkeypatch):
    outcome = Survival("time", "cause", (2, 5, 9), measure=measure)
    exact = estimate(outcome=outcome)
    steps = hazards.most_steps(len(COHORT), is_imputed=True)
    monkeypatch.setattr(hazards, "most_steps", lambda *_: steps)
    coarse = estimate(outcome=outcome)
    assert 0 < np.abs((coarse.estimate - exact.estimate) / errors(exact)).max() < 0.06
    np.testing.assert_allclose(errors(coarse), errors(exact), rtol=0.01)


def curved_cohort(n):
    """The treatment does nothing. The square of x1 drives it, the event and the censoring."""
    rng = np.random.default_rng(1)
    x1 = rng.uniform(-1.5, 1.5, n)
    a = 1 * (rng.logistic(x1**2 - 0.7) > 0)
    event, leaving = rng.exponential([4 * np.exp(-(x1**2)), 9 * np.exp(-0.8 * x1**2)])
    frame = pd.DataFrame({"x1": x1, "a": a, "time": np.minimum(event, leaving)})
    return frame.assign(cause=1 * (event < leaving)), 1 - np.exp(-2 / 4 * np.exp(x1**2)).mean()


def test_aipw_needs_only_the_outcome_model_or_the_other_two():
    frame, risk = curved_cohort(30_000)
    right, wrong = "I(x1**2)", "x1"

    def errors_off(outcome, others):
        survival = Survival("time", "cause", 2, censoring_formula=others)
        found = estimate(frame, survival, AIPW(outcome, others), ("x1",))
        return np.abs((found.estimate - [0, risk, risk]) / errors(found))

    assert errors_off(right, wrong).max() < 3.5
    assert errors_off(wrong, right).max() < 3.5
    assert errors_off(wrong, wrong).min() > 7


def test_ipw_is_doubted_only_where_censoring_biases_it():
    frame, _ = curved_cohort(5000)
    plain, modelled = (
        Survival("time", "cause", 2, censoring_formula=f) for f in (None, "I(x1**2)")
    )
    (doubt,) = analysis(frame, plain, "ipw", "I(x1**2)").doubts
    assert doubt.kind == "dependent_censoring"
    assert analysis(frame, modelled, "ipw", "I(x1**2)").doubts == ()
    assert analysis(frame, plain, "ipw", "x1").doubts == ()


def test_memory_does_not_grow_with_rows_times_events():
    frame, _ = curved_cohort(20_000)
    frame["cause"] *= 1 + frame.index % 2
    tracemalloc.start()
    estimate(frame, Survival("time", "cause", 3, measure="rmst"), confounders=("x1",))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 8 * len(frame)  # Rows times events would be over 10,000 numbers a row.


def test_without_censoring_weighting_is_that_of_a_binary_outcome():
    frame = COHORT.assign(cause=1 + (COHORT.cause == 2), y=lambda f: (f.cause == 1) & (f.time <= 3))
    found = estimate(frame, Survival("time", "cause", 3, censored=0), ["ipw", "ipw_ht"])
    expected = cases.estimate(frame, ["ipw", "ipw_ht"])
    np.testing.assert_allclose(found.estimate, expected.estimate)
    np.testing.assert_allclose(found.influence, expected.influence, atol=1e-9)
