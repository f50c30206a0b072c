"""The family of an ordered column in the flexible model."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from miate.errors import MiateError
from miate.imputation.families.base import Family, Start, Tensor


@dataclass(frozen=True)
class Flexible(Family):
    """Any of a column's observed values, by a cumulative probit model with a varying spread.

    Its density is that of `density.cumulative`, since the cut points depend on the column.
    """

    #: What a sensitivity analysis adds its delta to: the same as under the column's usual family.
    delta_scale: Literal["value", "logarithm", "log odds"] = field(default="value", repr=False)
    #: Whether its few most extreme values may be imputed, as a response's mean needs them to be.
    gives_extremes: bool = field(default=True, repr=False)

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        raise MiateError(
            'Flexible() cannot be named for a column. Use imputation="flexible" instead.'
        )

    def values(self, observed: np.ndarray) -> np.ndarray:
        return np.unique(observed)

    @property
    def _coded(self) -> bool:
        return True

    def _start(self, y: np.ndarray) -> Start:
        return Start((0.0,), (1.0,), {})
