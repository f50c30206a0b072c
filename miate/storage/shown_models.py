"""A model that a file cannot hold, as the words that describe it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from miate.data.table import Table
from miate.display.check import NotApplicable
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.own.own_model import other_sampler
from miate.imputation.sampling.convergence import Convergence
from miate.seams.imputations import Imputations
from miate.seams.needs import Needs


class ShownModel(DeclaredModel):
    """It prints as it did. Checks and tables that need more are skipped, with the reason."""

    def __init__(self, table: Table, needs: Needs | None, spec: dict[str, Any]) -> None:
        self.table, self.needs, self._spec = table, needs, spec

    @property
    def assumption(self) -> str:
        return self._spec["assumption"]

    def printed(self) -> list[tuple[str, str, str]]:
        return [tuple(row) for row in self._spec["printed"]]

    def methods(self) -> Iterator[str]:
        return iter(self._spec["methods"])

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotApplicable(
            "This needs the imputation model, which is code and so is not in a saved file. Declare "
            "it again, and join it to the draws with miate.Fit(model, result.fit.idata, "
            "random_seed=result.fit.random_seed)."
        )

    sampled, pymc_model = refuse, property(refuse)

    def fitted(self, idata: Any, seed: int, convergence: Convergence | None) -> "ShownFit":
        return ShownFit(self, idata, seed, convergence)


class ShownFit(Fitted):
    model: ShownModel

    @cached_property
    def raw(self) -> np.ndarray:
        self.model.refuse()

    @cached_property
    def imputer(self) -> Imputations:
        self.model.refuse()

    @property
    def sampler(self) -> str:
        return other_sampler(self.posterior) or super().sampler

    def idata_with(self, log_likelihood: bool, posterior_predictive: bool) -> Any:
        self.model.refuse()

    def shifted(self, deltas: Mapping[str, np.ndarray]) -> Self:
        self.model.refuse()
