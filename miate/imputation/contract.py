"""All that the later rooms ask of an imputation model, before and after it is sampled."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from miate.data.table import Table
from miate.errors import MiateError, require_count
from miate.imputation.families import Family
from miate.imputation.sampling.convergence import Convergence, assess, finding
from miate.imputation.sampling.sampler import Request
from miate.seams.imputations import Cells, Imputations, completed_tables
from miate.seams.needs import Needs
from miate.support.compat import groups_of
from miate.support.doubts import Doubt, Gravity, any_unseen, warn
from miate.support.progress import Progress


@dataclass(frozen=True)
class Delta:
    """What a sensitivity analysis's delta does to one column."""

    #: To follow "Delta is added to".
    moved: str
    #: Whether it is in the column's own units, and not in log odds or logarithms.
    is_own_scale: bool = True
    #: Whether the row's other imputations follow it.
    spreads: bool = False
    #: Why no delta can move it, if none can.
    refusal: str = ""
    #: Whether each imputation moves by just delta: no bound, rounding or transformation.
    is_exact: bool = False


class DeclaredModel(ABC):
    """A model for the incomplete columns of `table`. `JointModel` wraps it."""

    table: Table
    #: What an analysis asked it to keep, if miate wrote it for one.
    needs: Needs | None = None
    #: What reading, screening and declaring warned of.
    doubts: tuple[Doubt, ...] = ()

    @property
    @abstractmethod
    def assumption(self) -> str:
        """What is assumed about the missing cells, to follow "Values are assumed"."""

    @abstractmethod
    def printed(self) -> list[tuple[str, str, str]]:
        """For each part: its formula, its distribution and how much of its column is missing."""

    @abstractmethod
    def methods(self) -> Iterator[str]:
        """For a paper: a phrase to follow "We drew m imputed data sets from", then sentences."""

    def sampled(self, request: Request, seed: int, progress: Progress) -> "Fitted":
        """Only `fitted.fit_model` calls this."""
        raise NotImplementedError

    def fitted(self, idata: Any, seed: int, convergence: Convergence | None) -> "Fitted":
        """With draws that were saved, or are the user's. Only `fitted.with_draws` calls this."""
        raise NotImplementedError

    @property
    def pymc_model(self) -> pm.Model:
        raise MiateError("This imputation model has no PyMC graph to show.")

    @property
    def purpose(self) -> Any:
        """The record of the analysis for which miate wrote this model, or None."""
        return None if self.needs is None else self.needs.purpose

    @property
    def explanation(self) -> str:
        """A sentence on which model this is and why, if miate chose it."""
        return ""

    @property
    def not_at_random(self) -> list[str]:
        """The columns whose chance of being observed is modelled on unseen values."""
        return []

    @property
    def censored(self) -> tuple[str, ...]:
        """The columns whose missing values lie beyond a limit, and so apart from the others."""
        return ()

    def family_of(self, name: str) -> Family | None:
        """The parametric family that was declared for a column, if it is one of miate's."""
        return None

    def delta(self, name: str) -> Delta:
        return Delta(f"each imputed {name}")


class Fitted(ABC):
    """A `DeclaredModel` with its posterior draws. `Fit` wraps it."""

    #: What sampling warned of, other than convergence.
    doubts: tuple[Doubt, ...] = ()
    #: How many rows entered the sampled density through a quadratic, as far as is known.
    expanded_rows = 0

    def __init__(
        self,
        model: DeclaredModel,
        idata: Any,
        seed: int,
        convergence: Convergence | None = None,
        cores: int | None = None,
    ) -> None:
        is_container = hasattr(idata, "groups") and not isinstance(idata, pd.DataFrame)
        if not is_container or "posterior" not in groups_of(idata):
            raise MiateError("idata has no posterior. Pass what pm.sample returned.")
        self.model, self.idata, self.random_seed = model, idata, seed
        #: The limit that sampling was given, which analyses keep to as well.
        self.cores = cores
        if convergence is not None:
            self.convergence = convergence

    @cached_property
    @abstractmethod
    def raw(self) -> np.ndarray:
        """(chain, draw, parameter), on the unconstrained scale."""

    @cached_property
    @abstractmethod
    def imputer(self) -> Imputations: ...

    @property
    def blocks(self) -> Sequence[tuple[str, slice]]:
        """The parts of `raw`, by name, for the check of convergence."""
        return [("all", slice(None))]

    @property
    def posterior(self) -> xr.Dataset:
        """This model's own variables."""
        return groups_of(self.idata)["posterior"]

    @property
    def named_parameters(self) -> xr.Dataset:
        """Those of `posterior` that a warning may name."""
        return self.posterior

    def shown_idata(self) -> Any:
        return self.idata

    def idata_with(self, log_likelihood: bool, posterior_predictive: bool) -> Any:
        raise MiateError("idata_with() is not available for this imputation model.")

    def shifted(self, deltas: Mapping[str, np.ndarray]) -> Self:
        """This fit with each row's imputations moved by its delta, as `model.delta` says."""
        raise MiateError("delta= is not available for this imputation model.")

    def _with_deltas(self, deltas: Mapping[str, np.ndarray]) -> Self:
        """`shifted`, for an imputer that reads `deltas`. The two share all that is computed."""
        linearisation, fit = self.imputer.linearisation, copy.copy(self)
        fit.imputer = copy.copy(self.imputer)
        vars(fit.imputer).update(deltas=deltas, linearisation=linearisation)
        return fit

    def require_accurate(self) -> None:  # noqa: B027
        """Refuse draws of the user's own sampler that do not suit the model."""

    def identification_doubts(self) -> list[str]:
        """Signs that the data do not support a model of values missing not at random."""
        return []

    @cached_property
    def convergence(self) -> Convergence:
        statistics = groups_of(self.idata).get("sample_stats")
        return assess(self.raw, None if statistics is None else statistics.get("diverging"))

    @property
    def convergence_finding(self) -> tuple[str, str]:
        problem, advice = finding(self.convergence)
        if any_unseen(self.model.doubts):
            advice = "The likely cause is the column that is never observed in a group: mend that."
        return problem, advice

    def warn_unless_converged(self) -> None:
        if not self.convergence.ok:
            warn("not_converged", " ".join(self.convergence_finding), Gravity.SAMPLING)

    @property
    def sampler(self) -> str:
        """To follow "sampled with"."""
        by_nutpie = self.posterior.attrs.get("sampler") == "nutpie"
        return f"the No-U-Turn sampler{' of nutpie' * by_nutpie}"

    @property
    def approximation(self) -> str:
        """A sentence on the quadratic, if NUTS ran on one."""
        return bool(self.expanded_rows) * (
            f"For sampling, the log-likelihood of {self.expanded_rows:,} of the "
            f"{len(self.model.table):,} rows was approximated by a quadratic around the posterior "
            "mode. R-hat does not test that approximation."
        )

    def tables(self, m: int) -> Iterator[Cells]:
        require_count("m", m)  # before the imputer, which takes time to build
        return completed_tables(self.imputer, m)
