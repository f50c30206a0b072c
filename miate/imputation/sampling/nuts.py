"""Run NUTS through nutpie."""

import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from miate.errors import MiateError
from miate.imputation.sampling.target import Target
from miate.support.imports import deferring
from miate.support.progress import Progress
from miate.support.threads import available_cores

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
    #: (chain, draw, cell), if NUTS sampled any cells and they are few enough to keep.
    latent: np.ndarray | None = None


_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_PIECE, _MOST_LATENT_VALUES = 1000, 20_000_000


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
    alone, and not on which thread is ahead.

    nutpie reports an exception in a chain only once every chain has ended, which a held chain never
    does. So its callbacks here raise nothing: they keep the error for `run_to`, and stop them all.
    """

    def __init__(self, target: Target, settings: Settings, progress: Progress) -> None:
        self._target, self._settings, self._progress = target, settings, progress
        self._cores = settings.cores or available_cores()
        self._changed, self._chains = threading.Condition(), list[list[np.ndarray]]()
        self._limit, self._stopped = 0, False
        self._error: BaseException | None = None
        self._starting = threading.Lock()
        kept = settings.chains * settings.checkpoints[-1] * (target.dimension - target.size)
        #: How much of a position is recorded: the parameters, and perhaps the latent cells.
        self.width = target.dimension if kept <= _MOST_LATENT_VALUES else target.size

    def start(self, seed: int) -> np.ndarray:
        with self._starting:
            try:
                if not self._stopped:
                    return self._target.start(np.random.default_rng(seed))
            except BaseException as error:
                self.stop(error)
        return np.zeros(self._target.dimension)

    def density(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        own: list[Target] = []

        def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                if not self._stopped:
                    if not own:
                        own.append(self._target.for_thread())
                    return own[0](position)
            except BaseException as error:
                self.stop(error)
            # A divergence ends the trajectory, which might have had a thousand steps to go.
            # The drop is finite, since nutpie panics at -inf while it is choosing a step size.
            return -1e10 - 0.5 * position @ position, -position

        def released() -> None:
            if own:
                self.stop(_failure("a chain ended early"))

        # A chain that fails inside nutpie gives no sign, but for letting go of its density.
        weakref.finalize(evaluate, released)
        return evaluate

    def recorder(self, *seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        own: list[np.ndarray] = []

        def may_go_on() -> bool:
            ahead = takewhile(lambda chain: chain is not own, self._chains)
            running = sum(len(chain) <= self._limit for chain in ahead)
            return self._stopped or (len(own) <= self._limit and running < self._cores)

        def keep(position: np.ndarray) -> None:
            with self._changed:
                if not own:
                    self._chains.append(own)
                own.append(position)
                if len(own) > self._limit:
                    self._changed.notify_all()
                self._changed.wait_for(may_go_on)
                if not self._stopped:
                    self._progress.advance()

        def record(position: np.ndarray) -> dict[str, np.ndarray]:
            try:
                if not self._stopped:
                    keep(position[: self._target.size].copy())
                    return {"raw": position[: self.width].copy()}
            except BaseException as error:
                self.stop(error)
            return {"raw": np.zeros(self.width)}

        return record

    def run_to(self, length: int, sampler: Any) -> np.ndarray:
        """Let the chains go on until each has `length` draws, and return those."""
        tune, chains = self._settings.tune, self._settings.chains

        def arrived() -> bool:
            return self._stopped or sum(len(c) > self._limit for c in self._chains) == chains

        with self._changed:
            self._limit = tune + length
            self._changed.notify_all()
        while True:
            with self._changed:
                if self._changed.wait_for(arrived, 0.2):
                    break
            self._poll(sampler)
        if self._error is not None:
            raise self._error
        # The threads arrive in any order, which would show in the last digits of a sum.
        ordered = sorted(self._chains, key=lambda chain: chain[0][0])
        return self._target.parameters(np.array([chain[tune : self._limit] for chain in ordered]))

    def _poll(self, sampler: Any) -> None:
        try:
            sampler.wait(timeout=0.001)
        except TimeoutError:
            pass
        except BaseException as error:
            # A chain's panic may surface here first, as a class that cannot be imported.
            if not isinstance(error, RuntimeError) and type(error).__name__ != "PanicException":
                raise
            self.stop(_failure(str(error).partition("\n")[0]))

    def stop(self, error: BaseException | None = None) -> None:
        """Release every chain. Only the first call's `error` is kept, as the cause."""
        with self._changed:
            if not self._stopped:
                self._stopped, self._error = True, error
            self._changed.notify_all()


def _failure(reason: str) -> MiateError:
    return MiateError(f"NUTS failed ({reason}). Check each family against its column.")


def run_nutpie(
    target: Target, settings: Settings, enough: Enough, rng: np.random.Generator, progress: Progress
) -> Draws:
    target.start(rng)  # fails here, with a message, rather than inside the sampler
    pacer, sampler = _Pacer(target, settings, progress), None
    compiled = from_pyfunc(
        target.dimension,
        pacer.density,
        pacer.recorder,
        [np.dtype(float)],
        [(pacer.width,)],
        ["raw"],
        make_initial_point_fn=pacer.start,
    )
    try:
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
        for length in lengths(settings, progress):
            if enough(pacer.run_to(length, sampler)):
                break
        pacer.stop()
    except BaseException:
        pacer.stop()
        if sampler is not None:
            # A chain that failed in nutpie fails again here, as a panic, which is no Exception.
            with suppress(BaseException):
                sampler.cancel()
        raise
    draws, found = sampler.abort().get_arrow_trace()
    kept = slice(settings.tune, settings.tune + length)
    statistics = {
        ours: np.array([chain.column(theirs).to_numpy()[kept] for chain in found])
        for theirs, ours in _STATISTICS.items()
    }
    recorded = np.array([_rows(chain.column("raw"), kept) for chain in draws])
    whitened, latent = np.split(recorded, [target.size], axis=-1)
    return Draws(target.parameters(whitened), statistics, "nutpie", latent if latent.size else None)


def _rows(column: Any, kept: slice) -> np.ndarray:
    """In pieces, since Ctrl-C waits for each to end."""
    pieces = (
        column.slice(first, min(_PIECE, kept.stop - first))
        for first in range(kept.start, kept.stop, _PIECE)
    )
    return np.concatenate([np.array(piece.to_pylist()) for piece in pieces])
