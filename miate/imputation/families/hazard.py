"""The likelihood of a censored time, which ties the covariates to survival in the causal chain."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from miate.data.table import Column
from miate.imputation.families.base import Family, Start, Tensor


@dataclass(frozen=True)
class Hazard(Family):
    """Proportional hazards of the follow-up ending with one of these `levels` of `status`.

    Time is told by the clock u of the cause's own Nelson-Aalen estimate, so the baseline may have
    any shape. On that clock the hazard is exp(eta) (1 + u) ** (power - 1), since a row's hazard
    rises against that of a group which loses its frailest first. `y` is log(1 + u), with a minus
    sign if the follow-up ended otherwise.
    """

    status: str = ""
    levels: tuple[Hashable, ...] = ()
    censoring: bool = False

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"power": "real"}  # The log-likelihood is then concave.

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (power,) = parameters
        ended = pt.switch(y > 0, 1.0, 0.0)
        clock = (2 * ended - 1) * y
        cumulative = pt.exp(eta) * (pt.exp(power * clock) - 1) * (1 / power)
        return ended * (eta + (power - 1) * clock) - cumulative

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        """With no other end to the follow-up."""
        (power,) = parameters
        reach = power * rng.exponential(np.exp(-eta))
        return np.where(reach > -1, np.log1p(np.where(reach > -1, reach, 0)) / power, np.inf)

    def _bind(self, column: Column) -> Family:
        return Hazard()  # One compiled density serves every cause.

    def _holds(self, y: np.ndarray) -> np.ndarray:
        return y >= 0

    def _start(self, y: np.ndarray) -> Start:
        rate = (np.sum(y > 0) + 0.5) / (np.expm1(np.abs(y)).sum() + 0.5)
        return Start((float(np.log(rate)),), (1.0,), {"power": 1.0})

    def __repr__(self) -> str:
        ends = " or ".join(map(str, self.levels))
        return f"Hazard({self.status} = {ends}{', censoring' * self.censoring})"
