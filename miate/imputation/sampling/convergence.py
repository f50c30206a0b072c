"""Whether the chains can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from miate.imputation.sampling.rhat_ess import rhat_and_ess

_MOST_RHAT, _LEAST_ESS, _MOST_DIVERGENT = 1.05, 100, 0.01


@dataclass(frozen=True)
class Convergence:
    """The largest R-hat and the smallest bulk effective sample size over all parameters."""

    rhat: float
    ess: float
    divergences: int
    draws: int

    @property
    def _mixed(self) -> bool:
        return self.rhat <= _MOST_RHAT and self.ess >= _LEAST_ESS

    @property
    def _diverged(self) -> bool:
        return self.divergences > _MOST_DIVERGENT * self.draws

    @property
    def ok(self) -> bool:
        return self._mixed and not self._diverged

    def __str__(self) -> str:
        return (
            f"largest R-hat {self.rhat:.2f}, smallest effective sample size {self.ess:.0f}, "
            f"{self.divergences} of {self.draws} draws divergent"
        )

    @property
    def _finding(self) -> tuple[str, str]:
        """What to say if the chains have not converged, and what to do."""
        advice = "target_accept=0.99" if self._mixed else "more draws= and tune="
        return (
            f"The chains have not converged ({self}), so do not rely on the result.",
            f"Call model.fit() with {advice}, or simplify the model.",
        )

    @property
    def _warning(self) -> str:
        return " ".join(self._finding)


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
