"""A user's PyMC model and its posterior, as the later rooms know any imputation model."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from miate.data.encode import add_columns
from miate.errors import MiateError
from miate.imputation.contract import DeclaredModel, Delta, Fitted
from miate.imputation.own.flat import FlatModel, end_to_end
from miate.imputation.own.own_imputer import OwnImputer
from miate.imputation.own.own_sampling import sample_own
from miate.imputation.own.recording import imputed_by_pymc, read_table
from miate.imputation.own.structure import covariates, parents, unclustered_effects
from miate.imputation.own.units import Units
from miate.imputation.sampling.convergence import Convergence
from miate.imputation.sampling.sampler import Request
from miate.reading.entries import listing
from miate.support.compat import groups_of
from miate.support.doubts import collecting, give
from miate.support.guest import ONE_AT_A_TIME
from miate.support.progress import Progress
from miate.support.seeds import stream


class OwnModel(DeclaredModel):
    def __init__(self, model: pm.Model, data: Any, cluster: Hashable | None) -> None:
        if not isinstance(model, pm.Model):
            raise MiateError(f"from_pymc takes a pm.Model first, not a {type(model).__name__}.")
        if not (model.free_RVs and model.observed_RVs):
            raise MiateError("The model needs parameters, and variables with observed=.")
        for variable in (*model.basic_RVs, *model.deterministics, *model.potentials):
            if not isinstance(variable.type, pt.TensorType):
                raise MiateError(
                    f"{variable.name!r} is from pymc.dims, which miate cannot read. Write it with "
                    "PyMC's ordinary distributions and dims=."
                )
        with collecting() as doubts, ONE_AT_A_TIME:
            self.flat = FlatModel(model)
            self.table, self.sources = read_table(self.flat, data, cluster)
            self.units = Units(self.flat, self.table, self.sources)
            # One that only resembles a covariate, as a row number may, need not be a variable.
            read = covariates(self.flat, self.units, self.table.frame)
            self.table = add_columns(self.table, read)[0]
            for doubt in unclustered_effects(self.flat, self.units, self.table):
                give(doubt)
        self.doubts = tuple(doubts)

    @property
    def pymc_model(self) -> pm.Model:
        return self.flat.model

    def _unseen(self, column: str) -> set[str]:
        return self.flat.reads(self.sources[column].graph)

    @cached_property
    def censored(self) -> tuple[str, ...]:
        def is_censored(name: str) -> bool:
            own, usual = self.flat.transforms(name)
            return own is not None and type(own) is not type(usual)

        return tuple(k for k in self.table.incomplete if any(map(is_censored, self._unseen(k))))

    @property
    def not_at_random(self) -> list[str]:
        flat = self.flat
        selecting = [
            flat.at_start[rv.name]
            for rv in flat.model.observed_RVs
            if flat.reads(flat.terms[rv.name]) & {*self.units.latent}
        ]
        return [
            name
            for name, gaps in ((name, self.table[name].missing) for name in self.table.incomplete)
            if name in self.censored
            or any(np.array_equal(v, gaps) or np.array_equal(v, ~gaps) for v in selecting)
        ]

    @property
    def assumption(self) -> str:
        flat, incomplete = self.flat, self.table.incomplete
        if names := self.not_at_random:
            rest = ", and the others at random" * (len(names) < len(incomplete))
            return f"missing not at random (MNAR) in {', '.join(names)}{rest}"
        unseen = {name for column in incomplete for name in self._unseen(column)}
        is_plain = unseen <= {free for _, free in imputed_by_pymc(flat).values()}
        is_plain &= not any(map(flat.may_be_confined, unseen))
        if not is_plain or any(
            unseen & flat.reads(flat.terms[v.name]) for v in flat.model.potentials
        ):
            return "missing as the PyMC model describes"
        return "missing at random (MAR)" if incomplete else "complete"

    def printed(self) -> list[tuple[str, str, str]]:
        flat, rows = self.flat, []
        whole = {part: name for name, parts in imputed_by_pymc(flat).items() for part in parts}
        for name, variable in flat.factors.items():
            if name in whole and name not in flat.free:
                continue
            is_potential = name not in flat.named
            read = parents(flat, *([variable] if is_potential else variable.owner.inputs))
            read = list(dict.fromkeys(whole.get(parent, parent) for parent in read))
            role = "parameter" if name in self.units.parameters else "observed"
            if name in whole:
                role = f"{flat.at_start[name].size:,} missing"
            elif name in self.units.latent:
                role = f"latent, by {'row' if self.table.design is None else 'cluster'}"
            text = whole.get(name, name) + (f" | {', '.join(read)}" if read else "")
            rows.append(
                (text, "Potential", "") if is_potential else (text, _family(variable), role)
            )
        return rows

    def methods(self) -> Iterator[str]:
        yield "a Bayesian model of our own, whose variables are in the table below"
        if self.table.design is not None:
            yield "Its scores were summed by cluster, with any cluster effects integrated out."

    def delta(self, name: str) -> Delta:
        refusal = (
            f"No delta can be added to {name!r}, which is discrete. To vary it, let the PyMC model "
            "make its being observed depend on it, and fit that for each of a few fixed slopes."
        )
        is_discrete = bool(self._unseen(name) & {*self.flat.discrete})
        return replace(super().delta(name), refusal=refusal * is_discrete)

    def sampled(self, request: Request, seed: int, progress: Progress) -> "OwnFit":
        idata = sample_own(self.flat, self.units, request, stream(seed, "sampling"), progress)
        return OwnFit(self, idata, seed, cores=request.cores)

    def fitted(self, idata: Any, seed: int, convergence: Convergence | None) -> "OwnFit":
        return OwnFit(self, idata, seed, convergence)


def _family(rv: Any) -> str:
    inner = rv.owner.inputs[0] if type(rv.owner.op).__name__ == "PartialObservedRV" else rv
    return getattr(inner.owner.op, "_print_name", [type(inner.owner.op).__name__])[0]


def other_sampler(posterior: xr.Dataset) -> str:
    """Unless it is miate's own, the sampler of a user's model need not be NUTS."""
    library = posterior.attrs.get("inference_library", "another library")
    name = f"the sampler of {'PyMC' if library == 'pymc' else library}"
    return "" if posterior.attrs.get("sampler") == "nutpie" else name


class OwnFit(Fitted):
    model: OwnModel

    def require_accurate(self) -> None:
        """Refuse a posterior of another model, or of other data."""
        flat, groups = self.model.flat, groups_of(self.idata)
        for name in flat.free:
            if name not in self.posterior:
                raise MiateError(
                    f"The posterior lacks {name!r}. Sample this model, and without var_names=."
                )
            if (shape := self._draws_of(name).shape[1:]) != flat.at_start[name].shape:
                raise MiateError(
                    f"{name!r} has shape {shape} in the posterior, and "
                    f"{flat.at_start[name].shape} in the model. Sample this model."
                )
        data = {v.name: values for v, values in flat.data.items()} | flat.at_start
        for group in ("observed_data", "constant_data"):
            for key, given in groups.get(group, xr.Dataset()).items():
                own = np.ravel(data.get(key, given))
                if own.size != given.size or not np.allclose(own, np.ravel(given), equal_nan=True):
                    raise MiateError(
                        f"idata was sampled with other values of {key!r} than the model has. "
                        "Sample this model."
                    )

    def _draws_of(self, name: str) -> np.ndarray:
        values = self.posterior[name].transpose("chain", "draw", ...).values
        return values.reshape(-1, *values.shape[2:])

    @cached_property
    def _points(self) -> np.ndarray:
        flat = self.model.flat
        with ONE_AT_A_TIME:
            points = flat.points({name: self._draws_of(name) for name in flat.free})
        for name, place in flat.places.items():
            if not np.isfinite(points[:, place]).all():
                raise MiateError(
                    f"Some draws of {name!r} are on or beyond its bounds. Sample this model, with "
                    "a prior that keeps away from them."
                )
        return points

    @cached_property
    def raw(self) -> np.ndarray:
        raw = self._points[:, self.model.units.is_parameter]
        return raw.reshape(self.posterior.sizes["chain"], -1, raw.shape[-1])

    @property
    def blocks(self) -> list[tuple[str, slice]]:
        shapes = {name: self.model.flat.shapes[name] for name in self.model.units.parameters}
        return list(end_to_end(shapes).items())

    @property
    def named_parameters(self) -> xr.Dataset:
        return self.posterior[self.model.units.parameters]

    @property
    def sampler(self) -> str:
        return other_sampler(self.posterior) or super().sampler

    @cached_property
    def imputer(self) -> OwnImputer:
        model, worth = self.model, self.convergence.ess
        return OwnImputer(
            model.flat,
            model.units,
            model.table,
            model.sources,
            self._points,
            worth,
            self.random_seed,
        )

    def identification_doubts(self) -> list[str]:
        names = [k for k in self.model.not_at_random if k not in self.model.censored]
        if not names or self.imputer.is_near_normal:
            return []
        return [
            f"The data barely determine how {listing(names)} came to be missing: the posterior is "
            "far from normal, so the interval may be wrong. Look at the posterior of that part of "
            "the model, and fix its slopes at values that you can defend."
        ]

    def shifted(self, deltas: Mapping[str, np.ndarray]) -> Self:
        return self._with_deltas(deltas)

    def idata_with(self, log_likelihood: bool, posterior_predictive: bool) -> Any:
        raise MiateError(
            "idata_with() is for miate's own models. Within your pm.Model, call "
            "pm.sample_posterior_predictive(fit.idata) or pm.compute_log_likelihood(fit.idata)."
        )
