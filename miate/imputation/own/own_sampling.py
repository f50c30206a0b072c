"""Sample a user's model, and lay its draws out as `pm.sample` would."""

import copy
import math
from collections.abc import Mapping
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import clone_replace

from miate.errors import MiateError
from miate.imputation.own.flat import FlatModel
from miate.imputation.own.latent_sampler import drawn_option
from miate.imputation.own.units import Units
from miate.imputation.sampling.convergence import has_diverged
from miate.imputation.sampling.nuts import Settings
from miate.imputation.sampling.sampler import (
    Request,
    until_mixed,
    with_shorter_steps,
    with_statistics,
)
from miate.imputation.sampling.target import Target
from miate.reading.entries import listing
from miate.support.doubts import announce
from miate.support.guest import ONE_AT_A_TIME
from miate.support.progress import Progress

_TUNE, _LENGTHS, _DEPTH, _ATTEMPTS = 400, (500, 750, 1000, 1500, 2500), 10, 2
_MOST_COMBINATIONS = 32


class SummedTarget(Target):
    """The density of the continuous variables, with each block's discrete values summed out."""

    def __init__(self, flat: FlatModel, units: Units) -> None:
        self._flat, self._slots = flat, units.slots
        self.size = self.dimension = int(flat.is_continuous.sum())
        self._options = np.array(list(product(*(range(slot.levels) for slot in units.slots))))
        summed = [k for k, term in flat.terms.items() if flat.reads(term) & {*flat.discrete}]
        logp = sum(term.sum() for name, term in flat.terms.items() if name not in summed)
        by_block = [self._by_block(units, summed, option) for option in self._options if summed]
        if by_block:
            top = disconnected_grad(reduce(pt.maximum, by_block))
            logp += (top + pt.log(sum(pt.exp(terms - top) for terms in by_block))).sum()
        gradient = flat.gradient(logp)
        outputs = [logp, gradient, logp + gradient.sum(), *by_block]
        self._instance = flat.compile([k for k in flat.free if k not in flat.discrete], outputs)
        self._function = self._instance()

    def _by_block(self, units: Units, names: list[str], option: np.ndarray) -> Any:
        flat, point = self._flat, self._flat.start.copy()
        for slot, level in zip(self._slots, option, strict=True):
            point[slot.at] = level
        fixed = {flat.inputs[name]: pt.constant(point[flat.places[name]]) for name in flat.discrete}
        total = pt.constant(np.zeros(units.block_of_term.max() + 1))
        terms = clone_replace([flat.terms[name] for name in names], fixed, rebuild_strict=False)
        for name, term in zip(names, flat.prepared(terms), strict=True):
            total = total[units.block_of_term[flat.term_places[name]]].inc(term)
        return total

    def for_thread(self) -> Self:
        other = copy.copy(self)
        other._function = self._instance()
        return other

    def parameters(self, position: np.ndarray) -> np.ndarray:
        return position

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return self._flat.near_start(rng, 1.0)[self._flat.is_continuous]

    def point(self, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With the discrete values drawn."""
        point = self._flat.start.copy()
        point[self._flat.is_continuous] = position
        if self._slots:
            options = self._options[drawn_option(np.array(self._function(position)[3:]), rng)]
            for slot, levels in zip(self._slots, options.T, strict=True):
                point[slot.at] = levels[slot.blocks]
        return point


def sample_own(
    flat: FlatModel, units: Units, request: Request, rng: np.random.Generator, progress: Progress
) -> Any:
    """ArviZ's container."""
    if not 0 < math.prod(slot.levels for slot in units.slots) <= _MOST_COMBINATIONS:
        return _by_step_methods(flat, request, rng, progress)
    progress.stage("Compiling the model")
    with ONE_AT_A_TIME:
        target = SummedTarget(flat, units)
    lengths = (request.draws,) if request.draws else _LENGTHS
    settings = Settings(
        request.tune or _TUNE, lengths, request.chains, request.cores, request.target_accept, _DEPTH
    )
    at = units.is_parameter[flat.is_continuous]
    for _ in range(1 if request.draws else _ATTEMPTS):
        found, convergence = until_mixed(target, settings, rng, progress, at)
        if not has_diverged(convergence):
            break
        settings = with_shorter_steps(settings)

    model, shape = flat.model, found.raw.shape[:2]
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    function = flat.function([flat.named[name] for name in names])
    draws = {k: np.empty(shape + flat.at_start[k].shape, flat.at_start[k].dtype) for k in names}
    for draw in np.ndindex(shape):
        for name, values in zip(names, function(target.point(found.raw[draw], rng)), strict=True):
            draws[name][draw] = values
    leading = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    observed = {rv.name: flat.at_start[rv.name] for rv in model.observed_RVs}
    data = {v.name: flat.data[v] for v in model.data_vars if v in flat.data}
    given = {"observed_data": observed, "constant_data": data}
    groups = {name: _labelled(model, arrays, {}) for name, arrays in given.items() if arrays}
    return with_statistics(_labelled(model, draws, leading), found, **groups)


def _labelled(
    model: pm.Model, arrays: Mapping[str, np.ndarray], leading: dict[str, np.ndarray]
) -> xr.Dataset:
    variables, coords = {}, dict(leading)
    for name, values in arrays.items():
        shape, given = values.shape[len(leading) :], model.named_vars_to_dims.get(name, ())
        dims = [(k < len(given) and given[k]) or f"{name}_dim_{k}" for k in range(len(shape))]
        for dim, size in zip(dims, shape, strict=True):
            labels = model.coords.get(dim) or range(size)
            coords[dim] = pd.Index(list(labels), tupleize_cols=False).to_numpy()
        variables[name] = [*leading, *dims], values
    return xr.Dataset(variables, coords)


def _by_step_methods(
    flat: FlatModel, request: Request, rng: np.random.Generator, progress: Progress
) -> Any:
    if any(not np.array_equal(v.get_value(), values) for v, values in flat.data.items()):
        raise MiateError("The model's pm.Data has changed since from_pymc. Call that again.")
    announce(
        f"The values of {listing(flat.discrete)} are too many to sum out, so PyMC's step methods "
        "sample them one by one. That may take minutes."
    )
    progress.stage("Sampling with PyMC's step methods")
    continuous = [rv for name, rv in flat.free.items() if name not in flat.discrete]
    with ONE_AT_A_TIME, flat.model:
        idata = pm.sample(
            request.draws or 1000,
            tune=request.tune or 1000,
            chains=request.chains,
            cores=1,  # PyMC would fork for more.
            step=pm.NUTS(continuous, target_accept=request.target_accept),
            random_seed=rng,
            progressbar=False,
            compute_convergence_checks=False,
        )
    return idata
