"""The chain with its posterior, and how any model comes by its own."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, overload

import numpy as np
import xarray as xr

from miate.errors import MiateError
from miate.imputation.chain_posterior import ADDED, with_chain, without_chain
from miate.imputation.completing import identification
from miate.imputation.completing.imputer import Imputer
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.declaring.causal_chain import with_shared_slopes
from miate.imputation.density.binding import TooFewRows
from miate.imputation.density.parameters import from_posterior, to_posterior, variable_names
from miate.imputation.model import ImputationModel
from miate.imputation.sampling.convergence import Convergence
from miate.imputation.sampling.free_variables import free_names, free_variable, with_free_variables
from miate.imputation.sampling.integration import distortion, is_accurate
from miate.imputation.sampling.sampler import Request, sample, with_statistics
from miate.imputation.sampling.target import NormalTarget, Target
from miate.imputation.workload import slow_notice
from miate.support.compat import container, groups_of
from miate.support.doubts import Gravity, announce, any_unseen, collecting, unannounced, warn
from miate.support.progress import Progress
from miate.support.seeds import RandomSeed, as_seed, stream
from miate.support.threads import keeping_to, single_threaded_blas

# In posterior standard deviations. The first is what chance alone does to the worst of a few dozen
# means, at the 100 effective draws that count as converged.
_HARMLESS_SHIFT, _REFUSED_SHIFT = 0.25, 1.0
_SLOW_CHAIN = (
    "The causal chain is being fitted, to add its parameters to fit.idata. That may take minutes. "
    'With imputation="flexible", fit.idata holds the flexible model alone.'
)
_ROUGH_CHAIN = (
    "The causal chain's parameters in fit.idata have not converged ({}). No estimate uses them. To "
    'report them, fit with imputation="causal".'
)


class FittedModel(Fitted):
    """A chain of conditionals with its posterior draws."""

    model: ImputationModel

    def __init__(
        self,
        model: ImputationModel,
        idata: Any,
        seed: int,
        convergence: Convergence | None = None,
        cores: int | None = None,
    ) -> None:
        super().__init__(model, idata, seed, convergence, cores)
        with suppress(MiateError):  # A file may open without its model.
            self._restore_free_variables()

    def _restore_free_variables(self) -> None:
        """An older file has none, and a user's own sampler may have been told to drop them."""
        groups, joint = groups_of(self.idata), self.model.joint
        if any(free_variable(factor)[0] not in groups["posterior"] for factor in joint.factors):
            self._replace_posterior(with_free_variables(joint, groups["posterior"], self.raw))

    def _replace_posterior(self, posterior: xr.Dataset) -> None:
        idata = container(groups_of(self.idata) | {"posterior": posterior})
        idata.attrs, self.idata = dict(self.idata.attrs), idata

    def require_accurate(self) -> None:
        integration = self.model.integration
        self.expanded_rows = integration.expanded_rows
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

    def identification_doubts(self) -> list[str]:
        return identification.doubts(self.imputer)

    @property
    def blocks(self) -> list[tuple[str, slice]]:
        return [(factor.name, place) for factor, place in self.model.joint.slices.items()]

    @property
    def named_parameters(self) -> xr.Dataset:
        return self.posterior.drop_vars(free_names(self.model.joint), errors="ignore")

    @cached_property
    def raw(self) -> np.ndarray:
        return from_posterior(self.model.joint, self.posterior)

    @property
    def posterior(self) -> xr.Dataset:
        return without_chain(groups_of(self.idata)["posterior"])

    def shown_idata(self) -> Any:
        """`idata` for the user, which gains the causal chain's parameters when first asked for."""
        posterior = groups_of(self.idata).get("posterior")
        if posterior is not None and ADDED not in posterior.attrs and (fit := self._passed_over):
            joint, needs = fit.model.joint, self.model.needs
            assert needs is not None
            responses = [f for f in joint.factors if f.name in (*needs.splits, *needs.responses)]
            names = [name for factor in responses for name in variable_names(factor)]
            self._replace_posterior(with_chain(posterior, to_posterior(joint, fit.raw), names))
        return self.idata

    @cached_property
    def _passed_over(self) -> "FittedModel | None":
        """The fit that imputation="causal" would have given, with as many draws as this one."""
        model = self.model
        if not (model.choice and model.choice.passed_over and model.needs):
            return None
        try:
            with unannounced():
                chain = with_shared_slopes(model.table, model.needs, model.choice.passed_over, 1)
                causal = ImputationModel(model.table, chain, model.needs)
            if slow_notice(causal.joint):
                announce(_SLOW_CHAIN)
            chains, draws, _ = self.raw.shape
            with unannounced():
                request = Request(draws=draws, chains=chains, cores=self.cores)
                fit = fit_model(causal, request, self.random_seed, progressbar=False)
        except TooFewRows:
            return None
        except MiateError as error:
            warn("no_chain", f"fit.idata lacks the causal chain's parameters. {error}")
            return None
        if self.convergence.ok and not fit.convergence.ok:
            warn("chain_not_converged", _ROUGH_CHAIN.format(fit.convergence), Gravity.NOTICE)
        return fit

    @cached_property
    def imputer(self) -> Imputer:
        model, draws = self.model, self.raw.reshape(-1, self.raw.shape[-1])
        unresolved, seed = model.resolution.unresolved, self.random_seed
        guarded = model.choice.guarded if model.choice else ()
        return Imputer(model.mode, model.prior, unresolved, draws, seed, guarded, self.cores)

    def shifted(self, deltas: Mapping[str, np.ndarray]) -> Self:
        """This fit with each row's imputations moved by its delta; see `Imputer.deltas`."""
        fit = copy.copy(self)
        fit.imputer = replace(self.imputer, deltas=deltas)
        vars(fit.imputer).update(
            placed=self.imputer.placed, linearisation=self.imputer.linearisation
        )
        return fit

    def idata_with(self, log_likelihood: bool, posterior_predictive: bool) -> Any:
        from miate.imputation.completing import predictive  # SciPy's statistics are slow to import

        found = {name: group.copy() for name, group in groups_of(self.shown_idata()).items()}
        posterior, by_column = found["posterior"], dict[str, xr.DataArray]()
        with single_threaded_blas():
            if log_likelihood:
                found["log_likelihood"] = predictive.log_likelihood(self.imputer, posterior)
            # The causal chain supplies the columns of which this model says nothing.
            for fit in filter(None, [self, self._passed_over]) if posterior_predictive else ():
                for name, group in predictive.predictive(fit.imputer, posterior).items():
                    own = found[name] if fit is not self else group
                    found[name] = own.assign({k: v for k, v in group.items() if k not in own})
                if log_likelihood:
                    by_column = predictive.left_out_by_column(fit.imputer, posterior) | by_column
        if by_column:
            # As coordinates: `az.loo_pit` finds them by name, and `az.loo` sees one variable.
            found["log_likelihood"] = found["log_likelihood"].assign_coords(by_column)
        return container(found)


@overload
def fit_model(
    model: ImputationModel, request: Request, random_seed: RandomSeed, progressbar: bool
) -> FittedModel: ...
@overload
def fit_model(
    model: DeclaredModel, request: Request, random_seed: RandomSeed, progressbar: bool
) -> Fitted: ...
def fit_model(
    model: DeclaredModel, request: Request, random_seed: RandomSeed, progressbar: bool
) -> Fitted:
    """Sample any model. The chain's own steps are here, since `model.py` knows of no fit."""
    sampled = model.sampled
    if isinstance(model, ImputationModel):
        sampled = partial(_sample, model)
        if notice := slow_notice(model.joint):
            announce(notice)
    request = replace(request, retry=not any_unseen(model.doubts))
    with (
        collecting() as doubts,
        single_threaded_blas(),
        keeping_to(request.cores),
        Progress(progressbar) as progress,
    ):
        fit = sampled(request, as_seed(random_seed), progress)
    fit.doubts = tuple(doubts)
    fit.warn_unless_converged()
    return fit


def with_draws(
    model: DeclaredModel, idata: Any, seed: int, convergence: Convergence | None = None
) -> Fitted:
    """Any model with draws that were saved, or that came from the user's own sampler."""
    if isinstance(model, ImputationModel):
        return FittedModel(model, idata, seed, convergence)
    return model.fitted(idata, seed, convergence)


def _target(model: ImputationModel) -> Target:
    mode, expansion = model.integration.mode, model.integration.expansion
    if expansion and model.integration.exact is not None and not model.integration.exact.any():
        return NormalTarget(mode.raw, expansion, model.prior.precision(mode.raw))
    return Target(model.pymc_model, mode.raw, mode.root, expansion)


def _sample(model: ImputationModel, request: Request, seed: int, progress: Progress) -> FittedModel:
    progress.stage("Finding the mode and building the graph")
    found, convergence = sample(_target(model), request, stream(seed, "sampling"), progress)
    if not is_accurate(model.integration, found.raw):
        return _sample(model.refined(found.raw), request, seed, progress)
    posterior = to_posterior(model.joint, found.raw)
    posterior = with_free_variables(model.joint, posterior, found.raw, found.latent)
    fit = FittedModel(model, with_statistics(posterior, found), seed, convergence, request.cores)
    fit.expanded_rows = model.integration.expanded_rows
    return fit
