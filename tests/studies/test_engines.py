import json
import os
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import replace

import pandas as pd
import psutil
import pytest
from click.testing import CliRunner

import miate
from miate.cli import main
from miate.studies import engines
from miate.support.progress import Progress

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and process groups")
SETTINGS = {"repeats": 4, "truth": -1, "m": (2, 4), "random_seed": 3, "progressbar": False}
ANALYSIS = {
    "outcome": "y",
    "treatment": "a",
    "confounders": ["x1", "x2"],
    "estimators": "regression",
}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def _generator(fuse=None):
    """With a `fuse`, the process that draws the third table is killed."""

    def generate(rng):
        if fuse is not None:
            with fuse.open("a") as file:
                file.write(f"{os.getpid()}\n")
            if len(fuse.read_text().split()) == 3:
                os.kill(os.getpid(), signal.SIGKILL)
        return miate.datasets.simulate("a", 300, rng)

    return generate


@pytest.fixture(scope="module")
def undisturbed():
    return miate.study(_generator(), ANALYSIS, workers=1, **SETTINGS)


def _assert_same(found, expected):
    pd.testing.assert_frame_equal(found.records, expected.records, check_exact=True)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)


@posix
@pytest.mark.slow
def test_a_killed_dask_worker_changes_nothing(client, undisturbed, tmp_path):
    fuse = tmp_path / "fuse"
    _assert_same(miate.study(_generator(fuse), ANALYSIS, client=client, **SETTINGS), undisturbed)
    assert len(set(fuse.read_text().split())) == 2


@pytest.mark.slow
def test_an_interrupted_dask_study_resumes(client, undisturbed, tmp_path, monkeypatch):
    def kept():
        return len(list(tmp_path.glob("repeat-*.json")))

    def interrupt(self):
        if kept() == 2:
            raise KeyboardInterrupt

    settings = SETTINGS | {"client": client, "folder": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "advance", interrupt)
        with pytest.raises(KeyboardInterrupt):
            miate.study(_generator(), ANALYSIS, **settings)
    assert kept() == 2
    _assert_same(miate.study(_generator(), ANALYSIS, **settings), undisturbed)


def test_the_command_runs_a_file_on_a_scheduler(client, undisturbed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)  # undoes the command's own change afterwards
    (design := tmp_path / "design.py").write_text(
        "import miate\n"
        "def generate(rng): return miate.datasets.simulate('a', 300, rng)\n"
        f"analysis, truth = {ANALYSIS}, -1\n"
    )
    plot, address = tmp_path / "coverage.png", client.scheduler.address
    options = ["--repeats", "2", "--m", "2,4", "--seed", "3", "--format", "json"]
    ran = CliRunner().invoke(
        main, ["study", str(design), *options, "--scheduler", address, "--plot", str(plot)]
    )
    assert ran.exit_code == 0, ran.output
    expected = replace(undisturbed, records=undisturbed.records.query("repeat < 2"), repeats=2)
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(ran.stdout)), expected.summary())
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:.*Extreme weights")
@pytest.mark.parametrize("departure", [{"delta": [0, 1]}, {"slope": 0.5, "arm": "treated"}])
def test_a_sensitivity_grid_is_the_same_on_dask(client, departure):
    data = miate.datasets.simulate("a", 300, 1)
    result = miate.estimate(data, **ANALYSIS, m=4, random_seed=1, progressbar=False)
    here, there = (
        miate.sensitivity(result, "x2", **departure, client=engine, progressbar=False).summary()
        for engine in (None, client)
    )
    pd.testing.assert_frame_equal(here, there, check_exact=True)


@pytest.mark.slow
def test_local_processes_give_the_same_study(undisturbed):
    _assert_same(miate.study(_generator(), ANALYSIS, workers=2, **SETTINGS), undisturbed)


def test_local_workers_report_errors_warnings_and_deaths(tmp_path):
    def job(task):
        if task == 0:
            os._exit(1)
        if task == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        if task == 2:
            warnings.warn("take care", stacklevel=1)
            raise ValueError("no")
        return os.getpid(), os.environ["OPENBLAS_NUM_THREADS"]

    found = {outcome.task: outcome for outcome in engines.run(job, range(9), 2, None)}
    assert "died more than once" in found.pop(0).error
    assert found.pop(2) == engines.Attempt(2, None, "ValueError: no", ("take care",))
    workers, threads = zip(*(found[task].value for task in (1, *range(3, 9))), strict=True)
    assert set(threads) == {"1"}
    assert len(set(workers)) < len(workers)
    assert not any(map(psutil.pid_exists, workers))


@posix
def test_workers_are_no_forks_whatever_the_default(monkeypatch):
    monkeypatch.setattr("loky.backend.context._DEFAULT_START_METHOD", "fork")
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("The process was forked."))
    assert sorted(attempt.value for attempt in engines.run(abs, [-1, -2], 2, None)) == [1, 2]


@posix
@pytest.mark.parametrize("how", ["ctrl-c", "killed"])
def test_no_worker_outlives_its_parent(how):
    script = (
        "import os, signal, time; from miate.studies.engines import run\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def job(task): os.write(1, b'%d\\n' % os.getpid()); time.sleep(90)\n"
        "list(run(job, [0, 1], 2, None))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True, **pipes) as run:
        workers = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
        if how == "ctrl-c":
            os.killpg(run.pid, signal.SIGINT)
        else:
            run.kill()
        run.wait(30)
        deadline = time.monotonic() + 30
        while any(map(_is_alive, workers)) and time.monotonic() < deadline:
            time.sleep(0.1)
    assert not any(map(_is_alive, workers))


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
