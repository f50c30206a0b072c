"""Whether the chains can be trusted."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from miate.imputation.sampling.rhat_ess import rhat_and_ess

_MOST_RHAT, LEAST_ESS, _MOST_DIVERGENT = 1.05, 100, 0.01


@dataclass(frozen=True)
class Convergence:
    """The largest R-hat and the smallest bulk effective sample size over all parameters."""

    rhat: float
    ess: float
    divergences: int
    draws: int

    @property
    def ok(self) -> bool:
        return has_mixed(self) and not has_diverged(self)

    def __str__(self) -> str:
        return (
            f"largest R-hat {self.rhat:.2f}, smallest effective sample size {self.ess:.0f}, "
            f"{self.divergences} of {self.draws} draws divergent"
        )


def assess(raw: np.ndarray, diverging: ArrayLike | None) -> Convergence:
    """Diagnose draws shaped (chain, draw, parameter)."""
    chains, length, _ = raw.shape
    divergences = 0 if diverging is None else int(np.count_nonzero(diverging))
    if length < 8:
        return Convergence(np.inf, 0.0, divergences, chains * length)
    if chains == 1:
        raw = raw[0, : length // 2 * 2].reshape(2, length // 2, -1)
    rhat, ess = rhat_and_ess(raw)
    worst_rhat, worst_ess = np.nan_to_num(rhat, nan=np.inf).max(), np.nan_to_num(ess).min()
    return Convergence(float(worst_rhat), float(worst_ess), divergences, chains * length)


def has_mixed(convergence: Convergence) -> bool:
    return convergence.rhat <= _MOST_RHAT and convergence.ess >= LEAST_ESS


def has_diverged(convergence: Convergence) -> bool:
    return convergence.divergences > _MOST_DIVERGENT * convergence.draws


def finding(convergence: Convergence) -> tuple[str, str]:
    """What to say if the chains have not converged, and what to do."""
    # For each chain, so at least twice the length that failed.
    longer = 1000 * math.ceil(2 * convergence.draws / 1000)
    advice = "target_accept=0.99" if has_mixed(convergence) else f"draws={longer}, tune=1000"
    return (
        f"The chains have not converged ({convergence}), so do not rely on the result.",
        f"Give {advice} to the call that fits it, or simplify the imputation model.",
    )
