"""Statuses that may be reversed or misspelt, and times that differ only by rounding error."""

import numpy as np
import pandas as pd
import pytest
from tables import encode

from miate import MiateError, Survival
from miate.data.follow_up import read_follow_up

TIMES = np.arange(120) % 12 / 2 + 0.5


def follow_up(name, statuses, times=TIMES, **options):
    data = pd.DataFrame({"time": times, name: np.resize(statuses, len(times))})
    table = encode(data, ["time", name], duration="time")
    return read_follow_up(table, Survival("time", name, **options))


def kinds(*arguments, **options):
    return [doubt.kind for doubt in follow_up(*arguments, **options).doubts]


@pytest.mark.parametrize("statuses", [[0, 1], [False, True], ["No", "Yes"]])
@pytest.mark.parametrize(
    "name", ["censored_flag", "cens", "isCensored", "CNSR", "os_censor", "OSCNSR", "still alive"]
)
def test_a_flag_of_censoring_is_not_silently_the_event(name, statuses):
    assert kinds(name, statuses) == ["reversed_status"]
    assert kinds(name, statuses, event=1) == kinds(name, statuses, event=0) == []
    assert follow_up(name, statuses, event=0).cause[:2].tolist() == [1, 0]


@pytest.mark.parametrize(
    "name", ["status", "uncensored", "not_censored", "licensed", "census_death"]
)
def test_other_names_raise_no_doubt(name):
    assert kinds(name, [0, 1]) == []


def test_every_reason_for_censoring_in_cdisc_is_censored():
    with pytest.raises(MiateError, match=r"event=0, censored=\[1, 2, 3\]"):
        follow_up("CNSR", [0, 1, 2, 3])
    for options in ({"event": 0}, {"censored": [1, 2, 3]}, {"event": 0, "censored": [1, 2, 3]}):
        found = follow_up("CNSR", [0, 1, 2, 3], **options)
        assert (found.cause[:4].tolist(), found.doubts) == ([1, 0, 0, 0], ())
    assert kinds("CNSR", [0, 1, 2, 3], event=0, censored=1) == ["censoring_as_cause"]


@pytest.mark.parametrize("slip", ["Daed", "Deadd", "Ded", "Dead.", "Died", "D", "Alvie", "Alife"])
def test_a_misspelt_status_is_named(slip):
    statuses = ["Alive", "Dead"] * 19 + [slip]
    (doubt,) = follow_up("status", statuses, event="Dead").doubts
    assert doubt.kind == "misspelt_status"
    assert f"is {slip!r} in 3 of the rows" in doubt.text
    with pytest.raises(MiateError, match=f"event='Dead'.*{slip!r}"):
        follow_up("status", statuses)


@pytest.mark.parametrize(
    ("event", "other"),
    [("cause 1", "cause 2"), ("type II", "type III"), ("related", "unrelated"), ("death", "MI")],
)
def test_a_rare_cause_is_no_slip(event, other):
    assert kinds("status", ["Alive", event] * 19 + [other], event=event) == []


@pytest.mark.parametrize(("exact", "at"), [(TIMES, None), (TIMES / 6, list(np.unique(TIMES / 6)))])
def test_times_got_by_subtraction_are_tied_again(exact, at):
    start = np.random.default_rng(0).uniform(2000, 2020, len(exact))
    subtracted = (start + exact / 10 - start) * 10 + np.spacing(start) * (start > 2010)
    assert len(np.unique(subtracted)) > 12
    np.testing.assert_array_equal(follow_up("status", [0, 1], subtracted, at=at).time, exact)


def test_distinct_times_are_left_as_they_are():
    times = np.random.default_rng(0).exponential(size=500)
    np.testing.assert_array_equal(follow_up("status", [0, 1], times).time, times)
