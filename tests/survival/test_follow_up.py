"""Times and statuses as they come, and what is refused before sampling."""

import numpy as np
import pandas as pd
import pytest
from survival.cohorts import AT, COHORT, analysis, estimate

import miate
from miate import MiateError, Survival
from miate.questions.asking import DEFAULT_ESTIMATORS, prepare

DAYS = pd.to_timedelta(COHORT.time, unit="D")


def asked(frame=COHORT, outcome=None, estimators=DEFAULT_ESTIMATORS, declared=(), **options):
    roles = {"treatment": "a", "confounders": ["x1", "x2"]} | dict(declared)
    outcome = outcome or Survival("time", "cause", AT)
    return prepare(frame, estimators, outcome=outcome, **roles, **options)[1]


def spelled(*levels):
    return COHORT.assign(cause=np.array(levels, dtype=object)[COHORT.cause])


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (spelled("Alive", "relapse", "death"), {"event": "Relapse"}, "death competing, Alive cens"),
        (spelled("moved", "MI", "other"), {"event": "MI", "censored": "moved"}, "moved censored"),
        (spelled(3, 1, 2), {"censored": [3]}, "cause = 1 (with 2 competing, 3 censored)"),
        (COHORT.assign(time=DAYS), {}, "time = 2 and 5 days"),
        (COHORT.assign(time=DAYS.astype(str)), {}, "2 and 5 days"),
        (COHORT.assign(time=DAYS), {"at": pd.to_timedelta([48, 120], unit="h")}, "2 and 5 days"),
    ],
)
def test_other_spellings_give_the_same_estimates(frame, options, words):
    question = asked(frame, Survival("time", "cause", **{"at": AT} | options), "ipw")
    np.testing.assert_allclose(question({}).estimate, estimate(estimators="ipw").estimate)
    assert words in question.description


@pytest.mark.parametrize(
    ("levels", "options", "warning"),
    [
        ((False, True), {}, None),
        (("No", "Yes"), {"event": 1}, None),
        (("lost to follow-up", "dead"), {}, None),
        (("working", "failed"), {"event": "failed"}, None),
        ((1, 0), {"event": 0}, None),
        ((2, 1), {"censored": 2}, None),
        ((1, 2), {"event": 2}, None),
        ((1, 2), {}, "As in R, 1 is taken to be censored"),
    ],
)
def test_a_status_with_two_levels(levels, options, warning):
    frame = COHORT.assign(ended=np.array(levels)[COHORT.ended])
    found = analysis(frame, Survival("time", "ended", AT, **options), "ipw")
    expected = estimate(COHORT, Survival("time", "ended", AT), "ipw")
    np.testing.assert_allclose(found({}).estimate, expected.estimate)
    assert [warning in doubt.text for doubt in found.doubts] == [True] * bool(warning)


def changed(column, value):
    return COHORT.assign(**{column: COHORT[column].mask(COHORT.index.isin([4, 9]), value)})


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed("time", -1), {}, r"'time' is negative in 2 of the rows \(data row 5, 10\)"),
        (changed("time", np.nan), {}, r"'time' is missing in 2 of the rows \(data row 5, 10\)"),
        (changed("cause", np.nan), {}, r"'cause' is missing in 2 of the rows \(data row 5, 10\)"),
        (COHORT.assign(time=DAYS.mask(DAYS.index == 2)), {}, "missing in 1 of the rows"),
        (COHORT.assign(time=DAYS + pd.Timestamp("2020")), {}, "holds dates"),
        (COHORT.assign(time=COHORT.cause, cause=COHORT.time), {}, "time first"),
        (COHORT.assign(cause=0), {}, "every row is censored"),
        (COHORT.assign(cause=COHORT.ended + 1), {"event": 1}, "not clear which means censored"),
        (spelled(1, 2, 3), {}, "not clear which means censored"),
        (spelled("alive", "relapse", "death"), {}, "Say which is the event"),
        (COHORT, {"event": 3}, "event=3 is not a value of the status 'cause'"),
        (COHORT, {"censored": 1, "event": 1}, "cannot be both"),
        (COHORT, {"at": 40}, "at=40 is past the follow-up of the (control|treated) rows"),
        (COHORT, {"at": pd.Timedelta(days=2)}, "whose unit is not known"),
        (COHORT, {"at": [2, -1]}, "no negative one"),
        (COHORT, {"at": [2, 2.0]}, "a time twice"),
        (COHORT, {"at": "2"}, "Give numbers"),
        (COHORT, {"at": 0, "measure": "rmst"}, "no time for a restricted mean"),
        (COHORT, {"measure": "median"}, "measure='median' is not known"),
        (COHORT, {"measure": "hazard", "censoring_formula": "x1"}, "censoring_formula= cannot"),
        (COHORT, {"censoring_formula": "x1 + cause"}, "'cause' is given as the outcome and as a"),
    ],
)
def test_a_wrong_outcome_is_refused(frame, options, message):
    with pytest.raises(MiateError, match=message):
        asked(frame, Survival("time", "cause", **options))


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        *[
            ("risk", {"estimators": name}, f"'{name}' cannot be combined with a Survival")
            for name in ("matching", "tmle", "balancing")
        ],
        ("hazard", {"estimators": "aipw"}, "'aipw' cannot be combined with measure="),
        ("rmst", {"scale": "odds_ratio"}, "scale='odds_ratio' cannot be combined"),
        ("risk", {"outcome_model": "linear"}, "outcome_model='linear' cannot be combined"),
        ("risk", {"declared": {"event": 2}}, "Give it inside"),
        ("risk", {"declared": {"by": "cause"}}, "by='cause' has another role"),
        ("risk", {"declared": {"families": {"time": miate.Gamma()}}}, "families names 'time'"),
        ("risk", {"estimators": miate.Regression("x1 + cause")}, "uses the status"),
    ],
)
def test_a_combination_that_does_not_work_is_refused_by_name(measure, options, message):
    with pytest.raises(MiateError, match=message):
        asked(outcome=Survival("time", "cause", measure=measure), **options)


@pytest.mark.parametrize("unit", [1e-3, 1, 1.3, 3.1, 12, 365.25])
def test_times_are_chosen_in_any_unit_and_named(unit):
    frame = COHORT.assign(time=COHORT.time * unit)
    question = asked(frame, Survival("time", "cause"), "ipw")
    at = np.unique([term.time for term in question.terms])
    assert 1 <= len(at) <= 3
    assert 0.1 <= frame.groupby("a").time.apply(lambda t: np.mean(t >= at[-1])).min() < 0.4
    assert "chosen by default" in question.description
    assert [t.term for t in question.terms if t.primary] == [f"ATE[t={time:g}]" for time in at]


def test_thin_times_warn_and_an_arm_with_no_event_has_no_ratio():
    late = COHORT.groupby("a").time.max().min()
    early = COHORT[COHORT.cause == 1].groupby("a").time.min().max() * 0.99
    found = analysis(outcome=Survival("time", "cause", [late, early]))
    assert [doubt.kind for doubt in found.doubts] == ["few_at_risk", "few_events"]
    none = [t for t, risk in zip(found.terms, found({}).estimate, strict=True) if abs(risk) < 1e-12]
    assert [t.trials > 0 for t in none] == [True] * 4  # so that its interval is the exact one
    for outcome in (
        Survival("time", "cause", early),
        Survival("time", "cause", early, 1, "hazard"),
    ):
        with pytest.raises(MiateError, match="no finite logarithm"):
            analysis(outcome=outcome, estimators="ipw", scale="ratio")


def test_a_level_with_no_event_and_a_rare_cause_do_no_harm():
    spared = (COHORT.psu < 8) & (COHORT.cause != 1)
    rare = COHORT.cause.mask((COHORT.cause == 2) & (COHORT.index > 30), 0)
    found = estimate(COHORT.assign(x2=1 * spared, cause=rare), estimators=["regression", "aipw"])
    assert np.abs(found.influence).max() < 30
    assert "rare_competing_cause" in [doubt.kind for doubt in found.doubts]


def test_an_outcome_that_looks_like_a_censored_time_gets_a_hint():
    frame = COHORT.rename(columns={"time": "os_months", "ended": "Vital status"})
    with pytest.warns(miate.MiateWarning, match=r"Survival\('os_months', 'Vital status'\)"):
        asked(frame, "os_months", "regression")
    asked(frame.rename(columns={"Vital status": "marital_status"}), "os_months", "regression")
    asked(frame.rename(columns={"os_months": "cost"}), "cost", "regression")
