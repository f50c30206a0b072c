"""A model with its posterior."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from miate.errors import MiateError, require_count
from miate.imputation.completing.imputer import Imputer
from miate.imputation.density.parameters import from_posterior, to_posterior
from miate.imputation.model import ImputationModel
from miate.imputation.sampling.convergence import Convergence, assess, finding
from miate.imputation.sampling.free_variables import free_variable, with_free_variables
from miate.imputation.sampling.integration import distortion, is_accurate
from miate.imputation.sampling.sampler import Request, sample
from miate.imputation.workload import slow_notice
from miate.seams.imputations import Cells, completed_tables
from miate.support.compat import container, groups_of
from miate.support.doubts import Doubt, Gravity, announce, any_unseen, collecting, warn
from miate.support.progress import Progress
from miate.support.seeds import RandomSeed, as_seed, stream
from miate.support.threads import single_threaded_blas

# In posterior standard deviations. The first is what chance alone does to the worst of a few dozen
# means, at the 100 effective draws that count as converged.
_HARMLESS_SHIFT, _REFUSED_SHIFT = 0.25, 1.0


class FittedModel:
    """An imputation model with its posterior draws. `Fit` wraps it."""

    #: What sampling warned of, other than convergence.
    doubts: tuple[Doubt, ...] = ()

    def __init__(
        self,
        model: ImputationModel,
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
        with suppress(MiateError):  # A file may open without its model.
            self._restore_free_variables()

    def _restore_free_variables(self) -> None:
        """An older file has none, and a user's own sampler may have been told to drop them."""
        groups, joint = groups_of(self.idata), self.model.joint
        if any(free_variable(factor)[0] not in groups["posterior"] for factor in joint.factors):
            groups["posterior"] = with_free_variables(joint, groups["posterior"], self.raw)
            attrs, self.idata = dict(self.idata.attrs), container(groups)
            self.idata.attrs = attrs

    def require_accurate(self) -> None:
        """For draws that came from the user's own sampler."""
        integration = self.model.integration
        shift = 0.0 if is_accurate(integration, self.raw) else distortion(integration, self.raw)
        problem = (
            "The chains in idata went where this model's quadrature is not accurate: it moves the "
            f"posterior by up to {shift:.1f} standard deviations. Use model.fit(), which refines "
            "it, or declare the model with integrate=False and sample again."
        )
        if shift > _REFUSED_SHIFT:
            raise MiateError(problem)
        if shift > _HARMLESS_SHIFT:
            warn("rough_quadrature", problem)

    def warn_unless_converged(self) -> None:
        if not self.convergence.ok:
            warn("not_converged", " ".join(self.convergence_finding), Gravity.SAMPLING)

    @property
    def convergence_finding(self) -> tuple[str, str]:
        problem, advice = finding(self.convergence)
        if any_unseen(self.model.doubts):
            advice = "The likely cause is the column that is never observed in a group: mend that."
        return problem, advice

    @cached_property
    def raw(self) -> np.ndarray:
        return from_posterior(self.model.joint, groups_of(self.idata)["posterior"])

    @cached_property
    def convergence(self) -> Convergence:
        statistics = groups_of(self.idata).get("sample_stats")
        return assess(self.raw, None if statistics is None else statistics.get("diverging"))

    @cached_property
    def imputer(self) -> Imputer:
        model, draws = self.model, self.raw.reshape(-1, self.raw.shape[-1])
        unresolved = model.resolution.unresolved
        guarded = model.choice.guarded if model.choice else ()
        return Imputer(model.mode, model.prior, unresolved, draws, self.random_seed, guarded)

    def shifted(self, deltas: Mapping[str, np.ndarray]) -> "FittedModel":
        """This fit with each row's imputations moved by its delta; see `Imputer.deltas`."""
        fit = copy.copy(self)
        fit.imputer = replace(self.imputer, deltas=deltas)
        vars(fit.imputer).update(
            placed=self.imputer.placed, linearisation=self.imputer.linearisation
        )
        return fit

    def tables(self, m: int) -> Iterator[Cells]:
        require_count("m", m)  # before the imputer, which takes time to build
        return completed_tables(self.imputer, m)

    def idata_with(self, log_likelihood: bool, posterior_predictive: bool) -> Any:
        from miate.imputation.completing import predictive  # SciPy's statistics are slow to import

        found = {name: group.copy() for name, group in groups_of(self.idata).items()}
        with single_threaded_blas():
            if log_likelihood:
                found["log_likelihood"] = predictive.log_likelihood(
                    self.imputer, found["posterior"]
                )
            if posterior_predictive:
                found |= predictive.predictive(self.imputer, found["posterior"])
            if log_likelihood and posterior_predictive:
                # As coordinates: `az.loo_pit` finds them by name, and `az.loo` sees one variable.
                by_column = predictive.left_out_by_column(self.imputer, found["posterior"])
                found["log_likelihood"] = found["log_likelihood"].assign_coords(by_column)
        return container(found)


def fit_model(
    model: ImputationModel, request: Request, random_seed: RandomSeed, progressbar: bool
) -> FittedModel:
    if notice := slow_notice(model.joint):
        announce(notice)
    request = replace(request, retry=not any_unseen(model.doubts))
    with collecting() as doubts, single_threaded_blas(), Progress(progressbar) as progress:
        fit = _sample(model, request, as_seed(random_seed), progress)
    fit.doubts = tuple(doubts)
    fit.warn_unless_converged()
    return fit


def _sample(model: ImputationModel, request: Request, seed: int, progress: Progress) -> FittedModel:
    progress.stage("Finding the mode and building the graph")
    rng = stream(seed, "sampling")
    found, convergence = sample(model.pymc_model, model.integration, request, rng, progress)
    if not is_accurate(model.integration, found.raw):
        return _sample(model.refined(found.raw), request, seed, progress)
    posterior = to_posterior(model.joint, found.raw).assign_attrs(sampler=found.sampler)
    posterior = with_free_variables(model.joint, posterior, found.raw, found.latent)
    statistics = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in found.statistics.items()},
        {name: posterior[name] for name in ("chain", "draw")},
    )
    idata = container({"posterior": posterior, "sample_stats": statistics})
    return FittedModel(model, idata, seed, convergence, request.cores)
