"""Sample a model for as long as it needs to converge."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from miate.errors import MiateError, require_count
from miate.imputation.sampling.convergence import Convergence, assess, has_diverged, has_mixed
from miate.imputation.sampling.nuts import Draws, Settings, run_nutpie
from miate.imputation.sampling.target import Target
from miate.support.compat import container
from miate.support.limits import MAX_CHAINS, MAX_DRAWS
from miate.support.progress import Progress

# (tune, draws) for each chain. Whitened parameters alone need little of either.
_SHORT, _LONG = (40, 200), (150, 400)
_EXTENSIONS = (1, 1.4, 2, 3, 4.5)
# Chains that diverge, or do not mix however long, start again with more care.
_ATTEMPTS, _FULL_DEPTH, _RIDGE_DEPTH = 3, 10, 5


@dataclass(frozen=True)
class Request:
    """The user's settings. Lengths that are None are chosen, and extended until convergence."""

    tune: int | None = None
    draws: int | None = None
    chains: int = 2
    cores: int | None = None
    target_accept: float = 0.8
    #: False where the data do not identify the model, so that a longer run would be wasted.
    retry: bool = True

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains", "cores"):
            if (count := getattr(self, name)) is not None:
                require_count(name, count)
        if self.chains > MAX_CHAINS:
            raise MiateError(
                f"chains={self.chains} is over the limit of {MAX_CHAINS}, since each takes a "
                "thread. Use fewer: two to four are enough."
            )
        most = MAX_DRAWS // int(self.chains)
        for name in ("draws", "tune"):
            if (count := getattr(self, name) or 0) > most:
                raise MiateError(
                    f"{name}={count} with chains={self.chains} is over the limit of {MAX_DRAWS:,} "
                    f"for all chains together, which are held in memory. Use at most {most:,}, "
                    f"or leave {name} out to have it chosen."
                )
        if not 0 < self.target_accept < 1:
            raise MiateError(f"target_accept={self.target_accept!r} must lie between 0 and 1.")


def _quarter_turn(size: int) -> int:
    """The tree depth that gives independent draws of a whitened normal with `size` coordinates.

    A full tree goes half-way round, to minus its start: twice the cost, and slow in the tails.
    """
    return 2 if size <= 30 else 3 if size <= 1000 else 4


def sample(
    target: Target, request: Request, rng: np.random.Generator, progress: Progress
) -> tuple[Draws, Convergence]:
    only_parameters = not target.has_latent_cells
    tune, draws = _SHORT if only_parameters else _LONG
    length = max(draws, 2 * draws // request.chains)
    settings = Settings(
        tune if request.tune is None else request.tune,
        (request.draws,) if request.draws else tuple(round(length * k) for k in _EXTENSIONS),
        request.chains,
        request.cores,
        request.target_accept,
        _quarter_turn(target.size) if only_parameters and not request.draws else _FULL_DEPTH,
    )
    if not (request.retry or request.draws or only_parameters):
        # On a ridge every tree would grow to its full depth.
        settings = replace(settings, checkpoints=(length,), max_depth=_RIDGE_DEPTH)
    for _ in range(_ATTEMPTS if request.retry and not request.draws else 1):
        found, convergence = until_mixed(target, settings, rng, progress)
        if convergence.ok:
            break
        if has_diverged(convergence):
            settings = with_shorter_steps(settings)
        # Longer paths help a skewed posterior. In a funnel they would only take minutes to fail.
        depth = min(settings.max_depth + 2, _FULL_DEPTH)
        settings = replace(settings, tune=max(2 * settings.tune, _LONG[0]), max_depth=depth)
    return found, convergence


def until_mixed(
    target: Target,
    settings: Settings,
    rng: np.random.Generator,
    progress: Progress,
    judged: np.ndarray | slice = slice(None),
) -> tuple[Draws, Convergence]:
    """One run, to the first checkpoint at which the `judged` coordinates have mixed."""
    verdicts: list[Convergence] = []

    def enough(raw: np.ndarray) -> bool:
        verdicts.append(assess(raw[..., judged], None))
        return has_mixed(verdicts[-1])

    found = run_nutpie(target, settings, enough, rng, progress)
    return found, replace(verdicts[-1], divergences=int(found.statistics["diverging"].sum()))


def with_shorter_steps(settings: Settings) -> Settings:
    return replace(settings, target_accept=1 - (1 - settings.target_accept) / 4)


def with_statistics(posterior: xr.Dataset, found: Draws, **groups: xr.Dataset) -> Any:
    """ArviZ's container for `posterior`, which was made from `found`, and any other `groups`."""
    statistics = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in found.statistics.items()},
        {name: posterior[name] for name in ("chain", "draw")},
    )
    posterior = posterior.assign_attrs(sampler=found.sampler)
    return container({"posterior": posterior, "sample_stats": statistics, **groups})
