"""Runs the repeats of any study in worker processes, and keeps each finished one on disk."""

import hashlib
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from dataclasses import dataclass
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import click
import pandas as pd


@dataclass(frozen=True)
class Job:
    """One side of a repeat. `compute(study, number)` gives its rows."""

    compute: Callable
    study: str
    number: int
    folder: Path

    @property
    def file(self):
        return self.folder / self.study / f"{self.number}.csv"

    def __call__(self):
        warnings.simplefilter("ignore")
        rows = self.compute(self.study, self.number)
        self.file.parent.mkdir(parents=True, exist_ok=True)
        rows.to_csv(unfinished := self.file.with_suffix(f".{os.getpid()}"), index=False)
        unfinished.replace(self.file)


def source_key(package=None):
    """Changes with any source file of the miate that would be imported."""
    package, digest = package or Path(find_spec("miate").origin).parent, hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        digest.update(file.relative_to(package).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()[:12]


def miate_folder(kept, reuse):
    """That of today's source, or with `reuse` the one last written to."""
    if reuse and (studies := list(kept.glob("miate-*/*"))):
        return max(studies, key=lambda study: study.stat().st_mtime).parent
    return kept / f"miate-{source_key()}"


def in_turns(repeats):
    """Studies and numbers, so ordered that at any moment each study has the same share done."""
    turns = [(name, number) for name, count in repeats.items() for number in range(count)]
    return sorted(turns, key=lambda turn: turn[1] / repeats[turn[0]])


def run(jobs, workers, minutes=None):
    """Those not yet kept. After `minutes` none is started, and those under way are finished."""
    end = time.monotonic() + (float("inf") if minutes is None else 60 * minutes)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    running = set()
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for count, job in enumerate(jobs):
            if len(running) == workers:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for future in finished:
                    future.result()
            if time.monotonic() >= end:
                break
            if not job.file.exists():
                running.add(pool.submit(job))
                if count % 50 == 0:
                    click.echo(f"{count} of {len(jobs)}", err=True)
        for future in running:
            future.result()


def finished(jobs):
    """The rows of the repeats of which every side is kept."""
    waiting = {job.number for job in jobs if not job.file.exists()}
    rows = [
        pd.read_csv(job.file).assign(repeat=job.number) for job in jobs if job.number not in waiting
    ]
    return pd.concat(rows, ignore_index=True) if rows else None
