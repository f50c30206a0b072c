"""Run NUTS through nutpie."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from miate.errors import MiateError
from miate.imports import deferring
from miate.imputation.sampling.target import Target
from miate.progress import Progress
from miate.threads import available_cores

# nutpie needs ArviZ, and so Matplotlib, only for a kind of trace that is not asked for here.
with deferring("arviz"):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc


@dataclass(frozen=True)
class Settings:
    tune: int
    #: Lengths of a chain at which to ask whether it is long enough. The last is always.
    checkpoints: tuple[int, ...]
    chains: int
    cores: int | None
    target_accept: float
    max_depth: int


@dataclass(frozen=True)
class Draws:
    #: (chain, draw, parameter), standardised.
    raw: np.ndarray
    #: Each (chain, draw), under ArviZ's names.
    statistics: Mapping[str, np.ndarray]
    sampler: str


_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


Enough = Callable[[np.ndarray], bool]


def lengths(settings: Settings, progress: Progress) -> Iterator[int]:
    """The checkpoints, each announced with the number of draws that lead up to it."""
    done = -settings.tune
    for length in settings.checkpoints:
        text = "Sampling" if done < 0 else "Sampling for longer"
        progress.stage(text, settings.chains * (length - done))
        yield length
        done = length


class _Pacer:
    """Holds each chain at the present limit, so that where sampling stops depends on the draws
    alone, and not on which thread is ahead."""

    def __init__(self, target: Target, settings: Settings, progress: Progress) -> None:
        self._target, self._settings, self._progress = target, settings, progress
        self._cores = settings.cores or available_cores()
        self._changed, self._chains = threading.Condition(), list[list[np.ndarray]]()
        self._limit, self._stopped = 0, False

    def recorder(self, *seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        own: list[np.ndarray] = []

        def may_go_on() -> bool:
            ahead = takewhile(lambda chain: chain is not own, self._chains)
            running = sum(len(chain) <= self._limit for chain in ahead)
            return self._stopped or (len(own) <= self._limit and running < self._cores)

        def record(position: np.ndarray) -> dict[str, np.ndarray]:
            with self._changed:
                if not own:
                    self._chains.append(own)
                own.append(self._target.parameters(position))
                if len(own) > self._limit:
                    self._changed.notify_all()
                self._changed.wait_for(may_go_on)
                if not self._stopped:
                    self._progress.advance()
            return {"raw": own[-1]}

        return record

    def run_to(self, length: int, sampler: Any) -> np.ndarray:
        """Let the chains go on until each has `length` draws, and return those."""
        tune, chains = self._settings.tune, self._settings.chains
        with self._changed:
            self._limit = tune + length
            self._changed.notify_all()
            while sum(len(chain) > self._limit for chain in self._chains) < chains:
                if not self._changed.wait(0.2):
                    _require_running(sampler)
            # The threads arrive in any order, which would show in the last digits of a sum.
            ordered = sorted(self._chains, key=lambda chain: chain[0][0])
            return np.array([chain[tune : self._limit] for chain in ordered])

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()


def _require_running(sampler: Any) -> None:
    try:
        sampler.wait(timeout=0.001)
    except TimeoutError:
        return
    except RuntimeError as error:
        reason = str(error).partition("\n")[0]
        raise MiateError(f"NUTS failed ({reason}). Check each family against its column.") from None


def run_nutpie(
    target: Target, settings: Settings, enough: Enough, rng: np.random.Generator, progress: Progress
) -> Draws:
    target.start(rng)  # fails here, with a message, rather than inside the sampler
    pacer, one_at_a_time = _Pacer(target, settings, progress), threading.Lock()

    def start(seed: int) -> np.ndarray:
        with one_at_a_time:
            return target.start(np.random.default_rng(seed))

    compiled = from_pyfunc(
        target.dimension,
        target.for_thread,
        pacer.recorder,
        [np.dtype(float)],
        [(target.size,)],
        ["raw"],
        make_initial_point_fn=start,
    )
    sampler = nutpie.sample(
        compiled,
        tune=settings.tune,
        draws=settings.checkpoints[-1] + 1,
        chains=settings.chains,
        cores=settings.chains,
        target_accept=settings.target_accept,
        maxdepth=settings.max_depth,
        seed=int(rng.integers(2**63)),
        return_raw_trace=True,
        progress_bar=False,
        blocking=False,
    )
    try:
        for length in lengths(settings, progress):
            if enough(pacer.run_to(length, sampler)):
                break
    except BaseException:
        pacer.stop()
        sampler.cancel()
        raise
    pacer.stop()
    draws, found = sampler.abort().get_arrow_trace()
    kept = slice(settings.tune, settings.tune + length)
    statistics = {
        ours: np.array([chain.column(theirs).to_numpy()[kept] for chain in found])
        for theirs, ours in _STATISTICS.items()
    }
    raw = np.array([chain.column("raw").to_pylist()[kept] for chain in draws])
    return Draws(raw, statistics, "nutpie")
