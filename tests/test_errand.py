import os
import signal
import sys
import threading
import warnings

import numpy as np
import pytest
import xarray as xr
from tables import QUIET, scenario_model

import miate
from miate import errand
from miate.errand import Errand
from miate.inference import influence_values

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_another_process_runs_the_task_and_is_gone_afterwards():
    with Errand(lambda: (os.getpid(), np.arange(1e6)), True) as running:
        child, values = running.result()
    assert child != os.getpid()
    np.testing.assert_array_equal(values, np.arange(1e6))
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


@pytest.mark.parametrize(
    "task",
    [
        lambda: 1 / 0,
        lambda: warnings.warn("only the caller can show this", stacklevel=1) or 1,
        lambda: signal.raise_signal(signal.SIGKILL),
        lambda: sys.exit(3),
        threading.Lock,  # It cannot be pickled.
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_task_that_goes_wrong_is_left_to_the_caller(task, capfd):
    with Errand(task, True) as running:
        assert running.result() is None
    assert capfd.readouterr() == ("", "")


def test_a_lock_that_was_held_at_the_fork_hangs_nothing(monkeypatch):
    monkeypatch.setattr(errand, "_LEAST_PATIENCE", 0.1)
    with (lock := threading.Lock()), Errand(lock.acquire, True) as running:
        assert running.result() is None
        assert not running.is_running


def refuse_to_fork():
    raise BlockingIOError


def test_a_system_that_will_not_fork_is_no_error(monkeypatch):
    monkeypatch.setattr(os, "fork", refuse_to_fork)
    with Errand(os.getpid, True) as running:
        assert running.result() is None


@pytest.fixture(scope="module")
def fit():
    return scenario_model("a", 300).fit(cores=2, **QUIET)


@pytest.mark.parametrize("delivers", [True, False])
def test_results_are_the_same_whichever_process_finds_them(fit, monkeypatch, delivers):
    delivered = []

    class Prompt(Errand):
        has_ended = True  # so that the posterior tables are shared too

        def result(self):
            delivered.append(found := super().result())
            return found if delivers else None

    with monkeypatch.context() as patch:
        patch.setattr(influence_values, "Errand", Prompt)
        shared = miate.analyze(fit, m=20, progressbar=False)
    assert [found is not None for found in delivered] == [True, True]
    monkeypatch.setattr(os, "fork", refuse_to_fork)
    xr.testing.assert_identical(shared.dataset, miate.analyze(fit, m=20, progressbar=False).dataset)


def test_a_users_function_runs_in_the_users_process(fit):
    calls = []

    def mean(data):
        calls.append(1)
        return data.x2.mean(), data.x2 - data.x2.mean()

    sizes = miate.analyze(fit, mean, m=20, progressbar=False).dataset.sizes
    assert len(calls) >= sizes["table"] + sizes["draw"]
