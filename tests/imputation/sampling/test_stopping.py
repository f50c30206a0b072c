"""Sampling ends, whatever goes wrong in a chain."""

import faulthandler
import itertools
import signal
import threading
import time

import numpy as np
import pytest

import miate
from miate.imputation.sampling.nuts import Settings, _Pacer, run_nutpie
from miate.imputation.sampling.sampler import Request
from miate.support.progress import Progress


@pytest.fixture(autouse=True)
def no_hang():
    faulthandler.dump_traceback_later(120, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell starts a background job with that signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


class Bell:
    """A normal target. One chain alone calls `fault`, at call number `after` of `place`."""

    dimension = size = 2

    def __init__(self, place=None, after=0, fault=None):
        self.place, self.after, self.fault = place, after, fault
        self.victim, self.calls, self.lock = None, itertools.count(), threading.Lock()

    def visit(self, place):
        if place != self.place or threading.current_thread() is threading.main_thread():
            return None
        with self.lock:
            self.victim = self.victim or threading.get_ident()
        if self.victim == threading.get_ident() and next(self.calls) == self.after:
            return self.fault()
        return None

    def for_thread(self):
        self.visit("memory")
        return self

    def start(self, rng):
        self.visit("start")
        return rng.standard_normal(2)

    def __call__(self, position):
        return self.visit("density") or (-0.5 * position @ position, -position)

    def parameters(self, position):
        return position.copy()


def run(target, cores, enough=lambda raw: False):
    settings = Settings(30, (50, 100), 2, cores, 0.8, 10)
    progress = Progress(False)
    progress.advance = lambda: target.visit("record")
    return run_nutpie(target, settings, enough, np.random.default_rng(1), progress)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize(
    ("place", "after"),
    [("memory", 0), ("start", 0), ("density", 0), ("density", 100), ("record", 0), ("record", 90)],
)
def test_an_error_in_one_chain_comes_back_as_itself(place, after, cores, capfd):
    error = ZeroDivisionError("in one chain")

    def fault():
        raise error

    with pytest.raises(ZeroDivisionError) as caught:
        run(Bell(place, after, fault), cores)
    assert caught.value is error
    assert capfd.readouterr().err == ""


def test_no_step_of_tuning_is_a_bad_time_for_an_error(capfd):
    for after in range(1, 70):
        with pytest.raises(ZeroDivisionError):
            run(Bell("density", after, lambda: 1 / 0), 2)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("cores", [1, 2])
def test_a_chain_that_fails_inside_nutpie_ends_the_others(cores):
    with pytest.raises(miate.MiateError, match="NUTS failed"):
        run(Bell("density", 100, lambda: "no density"), cores)


def test_a_panic_that_polling_meets_first_is_an_ordinary_error():
    class Sampler:
        def wait(self, timeout):
            raise type("PanicException", (BaseException,), {})("a bad density")

    pacer = _Pacer(Bell(), Settings(30, (50,), 2, 2, 0.8, 10), Progress(False))
    with pytest.raises(miate.MiateError, match="a bad density"):
        pacer.run_to(50, Sampler())


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_ends_a_trajectory_half_way(cores):
    late = []

    class Ramp(Bell):
        """After the interrupt nothing turns a trajectory round, so it would take 1,023 steps."""

        def __call__(self, position):
            if late:
                late.append(position)
                time.sleep(0.02)
                return 0.0, np.zeros(2)
            return super().__call__(position)

    def interrupt():
        late.append(None)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run(Ramp("density", 100, interrupt), cores)
    assert len(late) < 500


def test_ctrl_c_while_every_chain_waits():
    with pytest.raises(KeyboardInterrupt):
        run(Bell(), 2, lambda raw: signal.raise_signal(signal.SIGINT))


def test_the_draws_returned_are_those_judged_and_match_their_statistics():
    judged = []
    found = run(Bell(), 2, judged.append)
    np.testing.assert_array_equal(np.sort(found.raw, axis=0), np.sort(judged[-1], axis=0))
    np.testing.assert_allclose(found.statistics["lp"], -0.5 * (found.raw**2).sum(axis=-1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**9}, "draws=1000000000 with chains=2 .* at most 1,000,000"),
        ({"tune": 10**30}, "tune=10+ with"),
        ({"draws": 500_001, "chains": 4}, "at most 500,000"),
        ({"draws": np.int64(2**62), "chains": np.int8(4)}, "at most 500,000"),
        ({"chains": 129}, "chains=129 is over the limit of 128"),
    ],
)
def test_lengths_past_the_limits_are_refused(options, message):
    with pytest.raises(miate.MiateError, match=message):
        Request(**options)


def test_lengths_at_the_limits_are_allowed():
    assert Request(tune=15_625, draws=15_625, chains=128).chains == 128
