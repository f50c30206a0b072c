"""A model with its posterior."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from miate import html
from miate.compat import container, groups_of
from miate.errors import MiateError, require_count, warn
from miate.imputation.completing.imputer import Imputer
from miate.imputation.density.parameters import from_posterior
from miate.imputation.sampling.convergence import Convergence, assess
from miate.imputation.sampling.integration import is_accurate
from miate.seeds import RandomSeed, as_seed
from miate.threads import single_threaded_blas

if TYPE_CHECKING:
    from miate.imputation.model import JointModel


class Fit:
    """The posterior of a `JointModel`, from `model.fit()` or from sampling `model.pymc_model`.

    Attributes:
        model: The model that was sampled.
        idata: ArviZ's container, with coefficients in the user's units.
        convergence: The largest R-hat, the smallest effective sample size and the divergences.
        random_seed: Fixes every completed table.
    """

    #: The limit that `model.fit` was given, which its analyses keep to as well.
    _cores: int | None = None

    def __init__(self, model: "JointModel", idata: Any, *, random_seed: RandomSeed = None) -> None:
        self._set(model, idata, as_seed(random_seed))
        if not is_accurate(model._integration, self._raw):
            raise MiateError(
                "The chains went where this model's quadrature is not accurate. Declare the model "
                "with integrate=False, and sample again."
            )
        self._warn_unless_converged()

    @classmethod
    def _trusted(
        cls, model: "JointModel", idata: Any, seed: int, convergence: Convergence | None = None
    ) -> "Fit":
        """A fit whose draws have been checked already."""
        fit = cls.__new__(cls)
        fit._set(model, idata, seed)
        if convergence is not None:
            fit.convergence = convergence
        return fit

    def _set(self, model: "JointModel", idata: Any, seed: int) -> None:
        is_container = hasattr(idata, "groups") and not isinstance(idata, pd.DataFrame)
        if not is_container or "posterior" not in groups_of(idata):
            raise MiateError("idata has no posterior. Pass what pm.sample returned.")
        self.model, self.idata, self.random_seed = model, idata, seed

    def _warn_unless_converged(self) -> None:
        if not self.convergence.ok:
            warn(self.convergence._warning)

    @cached_property
    def _raw(self) -> np.ndarray:
        return from_posterior(self.model._joint, groups_of(self.idata)["posterior"])

    @cached_property
    def convergence(self) -> Convergence:
        statistics = groups_of(self.idata).get("sample_stats")
        return assess(self._raw, None if statistics is None else statistics.get("diverging"))

    @cached_property
    def _imputer(self) -> Imputer:
        model, draws = self.model, self._raw.reshape(-1, self._raw.shape[-1])
        unresolved = model._resolution.unresolved
        return Imputer(model._mode, model._prior, unresolved, draws, self.random_seed)

    def _shifted(self, deltas: Mapping[str, np.ndarray]) -> "Fit":
        """This fit with each row's imputations moved by its delta; see `Imputer.deltas`."""
        fit = copy.copy(self)
        fit._imputer = replace(self._imputer, deltas=deltas)
        vars(fit._imputer).update(
            placed=self._imputer.placed, linearisation=self._imputer.linearisation
        )
        return fit

    def _tables(self, m: int) -> "islice[dict[str, np.ndarray]]":
        """The encoded incomplete columns of the first `m` completed tables."""
        require_count("m", m)
        return islice(map(self._imputer.recorded, self._imputer.posterior_tables()), m)

    def completed(self, m: int = 5) -> list[pd.DataFrame]:
        """The first `m` completed tables, with the input's index, columns and dtypes.

        They are the ones that `analyze` uses.
        """
        return [self.model._table.decode(values) for values in self._tables(m)]

    def idata_with(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False
    ) -> Any:
        """A new container with the groups of `idata` and those asked for.

        Args:
            log_likelihood: For LOO: each row's likelihood, its missing cells integrated out.
            posterior_predictive: Replicates of the observed cells, and `observed_data` with them.
        """
        from miate.imputation.completing import predictive  # SciPy's statistics are slow to import

        found = {name: group.copy() for name, group in groups_of(self.idata).items()}
        with single_threaded_blas():
            if log_likelihood:
                found["log_likelihood"] = predictive.log_likelihood(
                    self._imputer, found["posterior"]
                )
            if posterior_predictive:
                found |= predictive.predictive(self._imputer, found["posterior"])
        return container(found)

    def _repr_html_(self) -> str:
        sampling = html.paragraphs([f"Sampled with NUTS: {self.convergence}."])
        return f"<div>{self.model._repr_html_()}{sampling}</div>"

    def __repr__(self) -> str:
        return f"Fit of {self.model!r}\nNUTS: {self.convergence}."
