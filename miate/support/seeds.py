"""Random streams that depend on one seed and a purpose, and on nothing else."""

import zlib

import numpy as np

from miate.errors import MiateError

RandomSeed = int | np.random.Generator | np.random.SeedSequence | None


def as_seed(random_seed: RandomSeed) -> int:
    """A whole number that can be stored. A Generator is advanced to give it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(random_seed).integers(2**63))
    if not isinstance(random_seed, int | np.integer) or not 0 <= random_seed < 2**63:
        raise MiateError(
            f"random_seed={random_seed!r} must be a whole number from 0 to 2**63 - 1, "
            "a NumPy Generator or None."
        )
    return int(random_seed)


def stream(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])
