"""miate leaves the process, and the user's files, as it found them."""

import importlib.util
import inspect
import logging
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytensor
import pytest
from tables import QUIET, ROLES
from threadpoolctl import threadpool_info, threadpool_limits

import miate
from miate.studies import engines
from miate.support import threads
from miate.support.guest import guest

SAVED = Path(__file__).parents[1] / "release" / "fixtures" / "0.2.0" / "arms_pymc6.nc"
# In a process of its own, since the limit is the process's and the failure was once a crash.
PART_WAY = """
import gc, resource, sys, warnings
from pathlib import Path
import miate

warnings.simplefilter("ignore", miate.MiateWarning)
result, unlimited = miate.load(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
writers = {"a.nc": result.save, "a.html": result.report}
for end in ("csv", "dta", "parquet", "xlsx"):
    writers[f"long.{end}"] = lambda path: result.export(path, m=1)
for end in ("csv", "docx", "md", "tex", "xlsx"):
    writers[f"tables.{end}"] = result.write_tables
for name, write in writers.items():
    (path := Path(name)).write_bytes(whole := b"an older file")
    size = Path(sys.argv[1]).stat().st_size
    for limit in (600, size // 2, size * 9 // 10) if name == "a.nc" else (600,):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
        try:
            write(path)
        except miate.MiateError as error:
            assert name in str(error), error
        else:
            raise AssertionError(name)
        gc.collect()
        resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
        assert path.read_bytes() == whole, name
assert {path.name for path in Path().iterdir()} == set(writers)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_write_that_fails_part_way_raises_and_leaves_the_older_file(tmp_path):
    # Under the limit, Python would cut short the bytecode of whatever it imports.
    command = [sys.executable, "-B", "-c", PART_WAY, SAVED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def interleave(block, inside_second=lambda: None):
    """Two threads go through `block`, and the first to enter is the first to leave."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        block(lambda: (first_in.set(), second_in.wait(30)))
        first_out.set()

    def second():
        first_in.wait(30)
        block(lambda: (second_in.set(), first_out.wait(30), inside_second()))

    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()


def test_blas_stays_on_one_thread_until_the_last_call_ends():
    def block(wait):
        with threads.single_threaded_blas():
            wait()

    inside = []
    before = blas_threads()
    interleave(block, lambda: inside.append(blas_threads()))
    assert (inside, blas_threads()) == ([{1}], before)
    with threadpool_limits(3, "blas"):  # The user's own limits still take effect.
        assert blas_threads() == {3}


def library_call(wait):
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore")
        wait()


@pytest.mark.parametrize(("block", "kept"), [(library_call, False), (guest(library_call), True)])
def test_a_library_that_catches_warnings_on_two_threads(block, kept):
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        interleave(block)
        warnings.warn("heard", stacklevel=1)
        assert (warnings.filters == before, len(shown)) == (kept, kept)


def test_every_public_function_is_a_guest():
    named = [getattr(home, name) for home in (miate, miate.diagnostics) for name in home.__all__]
    named += [miate.Result.summary, miate.Fit.completed, miate.JointModel.fit, miate.Study.summary]
    functions = filter(inspect.isfunction, named)
    assert [f for f in functions if f.__code__ is not guest(print).__code__] == []


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_calls_at_once_give_one_answer_and_change_no_setting():
    def settings():
        return (
            list(warnings.filters),
            warnings.showwarning,
            blas_threads(),
            np.geterr(),
            [logging.getLogger(name).level for name in ("", "pymc", "pytensor", "numba")],
            dict(matplotlib.rcParams.items()),
            (pytensor.config.traceback__limit, pytensor.config.optimizer_verbose),
            dict(os.environ),
        )

    def analyse(_):
        result = miate.estimate(data, **ROLES, estimators="regression", m=3, **QUIET)
        return result.summary().to_csv(), str(result)

    data, interval = miate.datasets.simulate("a", 200, 1), sys.getswitchinterval()
    alone, before = analyse(None), settings()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(analyse, range(3))) == [alone] * 3
    finally:
        sys.setswitchinterval(interval)
    assert settings() == before


def test_a_filter_that_the_user_sets_during_a_lone_call_stays():
    guest(warnings.simplefilter)("ignore", BytesWarning)
    assert warnings.filters[0][2] is BytesWarning


def test_a_study_does_not_swallow_the_warnings_of_another_thread():
    def job(task):
        warnings.warn("own", stacklevel=1)
        (other := threading.Thread(target=warnings.warn, args=["other"])).start()
        other.join()

    with pytest.warns(UserWarning, match="other"):
        (outcome,) = engines.run(job, [0], 1, None)
    assert outcome.warnings == ("own",)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "5000 100000"}, 1),
        ({"cpu.max": "6400000 100000"}, 8),
        ({"cpu.max": "", "jobs/cpu.max": "1 0"}, 8),
        ({"jobs/cpu.max": "300000 100000", "jobs/own/cpu.max": "max 100000"}, 3),
        ({"jobs/other/cpu.max": "100000 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/old/cpu.cfs_quota_us": "100000", "cpu/old/cpu.cfs_period_us": "50000"}, 2),
    ],
)
def test_the_count_of_cores_keeps_to_a_quota(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": "3:cpu,cpuacct:/old\n0::/jobs/own"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert threads.available_cores() == cores


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Runs a loop as a new process would, and says how often Numba had to compile it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    source = "from miate.support.compiled import compiled\n@compiled\ndef twice(x): return 2 * x"
    (path := tmp_path / "loop.py").write_text(source)

    def run():
        spec = importlib.util.spec_from_file_location("loop", path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "loop", module)
        assert module.twice(4) == 8
        return module.twice.stats.cache_misses.total()

    return run


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:400] + bytes(200) + b[600:]]
)
def test_a_damaged_loop_is_compiled_again(compilations, tmp_path, damage):
    compilations()
    (file,) = (tmp_path / "cache").rglob("*.nb?")
    file.write_bytes(damage(file.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_a_loop_that_cannot_be_kept_still_runs(compilations, tmp_path):
    compilations()
    (file,) = (tmp_path / "cache").rglob("*.nb?")
    file.unlink()
    file.mkdir()
    assert [compilations(), compilations()] == [1, 1]
