"""A joint model for the incomplete columns of a table."""

import copy
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from miate import html
from miate.compat import container
from miate.data.encode import try_encode
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError, raise_all, require_count, warn
from miate.formulas import algebra as formulas
from miate.imputation.declaring import validation
from miate.imputation.declaring.conditionals import Conditional, Missingness, in_chain_order
from miate.imputation.density.factors import Factor
from miate.imputation.density.hidden import Hidden
from miate.imputation.density.joint import Joint
from miate.imputation.density.parameters import require_distinct_names, to_posterior
from miate.imputation.density.priors import Prior
from miate.imputation.families import Nominal
from miate.imputation.families.defaults import infer_family
from miate.imputation.fit import Fit
from miate.imputation.sampling.graph import build_model
from miate.imputation.sampling.integration import (
    Integration,
    Resolution,
    all_latent,
    integrate,
    is_accurate,
    resolve,
)
from miate.imputation.sampling.mode import Mode, find_mode
from miate.imputation.sampling.sampler import Request, sample
from miate.progress import Progress
from miate.reading.entries import NaValues
from miate.seeds import RandomSeed, as_seed, stream
from miate.threads import single_threaded_blas


class JointModel:
    """A chain of conditional models. Complete columns with no conditional are conditioned on.

    Args:
        data: A DataFrame, or the path of a file.
        conditionals: A `Conditional` for each incomplete column, and for any column that tells
            about one; under MNAR, a `Missingness` too.
        na_values: Further marks of a missing cell, for all columns or by column.
        integrate: Integrate out a row's continuous cells where it has one or two, and where that
            is accurate. With False, NUTS samples every one as a latent variable.

    Attributes:
        conditionals: As given, in chain order and with every family filled in.
    """

    def __init__(
        self,
        data: Any,
        conditionals: Iterable[Conditional],
        *,
        na_values: NaValues = None,
        integrate: bool = True,
    ) -> None:
        conditionals = _as_conditionals(conditionals)
        names = [name for c in conditionals for name in (c.column, *c.parents)]
        nominal = [c.column for c in conditionals if isinstance(c.family, Nominal)]
        table, problems = try_encode(data, names, categorical=nominal, na_values=na_values)
        self._declare(table, conditionals, None, integrate, problems)
        self._warn_of_doubts()

    @classmethod
    def _of(
        cls,
        table: Table,
        conditionals: Sequence[Conditional],
        roles: Roles | None,
        integrate: bool = True,
    ) -> "JointModel":
        """A model of a table that is encoded already. It gives no warning."""
        model = cls.__new__(cls)
        model._declare(table, conditionals, roles, integrate, [])
        return model

    def _declare(
        self,
        table: Table,
        conditionals: Sequence[Conditional],
        roles: Roles | None,
        integrate: bool,
        problems: list[str],
    ) -> None:
        self._table, self._roles, self._integrate = table, roles, integrate
        problems += validation.structure_problems(table, conditionals)
        terms = [c.terms for c in conditionals]
        as_levels = {name for t in terms for name in formulas.categorical_variables(t)}
        as_levels.update(str(c.by) for c in conditionals if c.by is not None)
        resolved = []
        for c in conditionals:
            if c.column in table.columns and not isinstance(c, Missingness):
                column = table[c.column]
                family = c.family or infer_family(column, categorical=c.column in as_levels)
                problems += validation.family_problems(column, family, terms)
                c = replace(c, family=family)
            resolved.append(c)
        problems += validation.by_problems(table, resolved)
        raise_all(problems)
        self.conditionals = tuple(in_chain_order(resolved))
        self._joint = _bind(table, self.conditionals)
        self._prior = Prior(self._joint)

    def _warn_of_doubts(self) -> None:
        for note in dict.fromkeys(n for f in self._joint.factors for n in f.design.notes):
            warn(note)
        for name in self._unidentified():
            warn(
                f"The missingness model of {name[0]!r} uses {name[1]!r}, the outcome of the chain. "
                "The data alone do not identify such a model: the answer rests on its form and "
                "its priors. Fix that slope with priors=, and vary it."
            )

    def _unidentified(self) -> list[tuple[str, str]]:
        """Missingness models that read a column on which no other conditional depends."""
        chain = [c for c in self.conditionals if not isinstance(c, Missingness)]
        last = {c.column for c in chain} - {name for c in chain for name in c.parents}
        return [
            (factor.column.name, name)
            for factor in self._joint.factors
            if factor.is_missingness and factor.parents
            for sources, free in zip(factor.design.sources, factor.scaling.free, strict=True)
            for name in sources
            if free and name in last and factor.width > factor.fixed_width
        ]

    @cached_property
    def _mode(self) -> Mode:
        with single_threaded_blas():
            return find_mode(self._joint, self._prior)

    @cached_property
    def _resolution(self) -> Resolution:
        with single_threaded_blas():
            return resolve(self._mode)

    @cached_property
    def _integration(self) -> Integration:
        with single_threaded_blas():
            return (
                integrate(self._mode, self._resolution)
                if self._integrate
                else all_latent(self._mode)
            )

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model as a PyMC graph. Building it finds the mode, to place the missing cells."""
        return build_model(self._integration)

    def fit(
        self,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 2,
        cores: int | None = None,
        target_accept: float = 0.8,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
    ) -> Fit:
        """Sample `pymc_model` with NUTS.

        Without `draws`, the chains go on until they converge, within a limit.
        `cores` limits the threads, here and in `analyze`; the result does not depend on it.
        """
        given = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        for name, count in given.items():
            if count is not None:
                require_count(name, count)
        if not 0 < target_accept < 1:
            raise MiateError(f"target_accept={target_accept!r} must lie between 0 and 1.")
        request = Request(tune, draws, chains, cores, target_accept)
        with single_threaded_blas(), Progress(progressbar) as progress:
            fit = self._sample(request, as_seed(random_seed), progress)
        fit._cores = cores
        fit._warn_unless_converged()
        return fit

    def _sample(self, request: Request, seed: int, progress: Progress) -> Fit:
        progress.stage("Finding the mode and building the graph")
        rng = stream(seed, "sampling")
        found, convergence = sample(self.pymc_model, self._integration, request, rng, progress)
        if not is_accurate(self._integration, found.raw):
            return self._refined(found.raw)._sample(request, seed, progress)
        posterior = to_posterior(self._joint, found.raw).assign_attrs(sampler=found.sampler)
        statistics = xr.Dataset(
            {name: (("chain", "draw"), values) for name, values in found.statistics.items()},
            {name: posterior[name] for name in ("chain", "draw")},
        )
        idata = container({"posterior": posterior, "sample_stats": statistics})
        return Fit._trusted(self, idata, seed, convergence)

    def _refined(self, draws: np.ndarray) -> "JointModel":
        """This model with more nodes, or latent variables, as accuracy across `draws` demands."""
        model = copy.copy(self)
        del model.pymc_model
        model._integration = integrate(self._mode, self._resolution, draws, self._integration.nodes)
        model._integrate = model._integration.nodes > 0
        return model

    @property
    def _not_at_random(self) -> list[str]:
        return [f.column.name for f in self._joint.factors if f.is_missingness and f.parents]

    @property
    def _assumption(self) -> str:
        """What is assumed about the missing cells, as a phrase."""
        incomplete = self._table.incomplete
        not_at_random = self._not_at_random
        if not not_at_random:
            return "missing at random (MAR)" if incomplete else "complete"
        text = f"missing not at random (MNAR) in {', '.join(not_at_random)}"
        unseen = dict.fromkeys(
            p for f in self._joint.factors if f.is_missingness for p in f.parents
        )
        if set(unseen) != set(not_at_random):
            text += f" through unseen values of {', '.join(unseen)}"
        return text + ", and the others at random" * (len(not_at_random) < len(incomplete))

    def _rows(self) -> list[tuple[str, str, str]]:
        """For each conditional: its formula, its family and how much of its column is missing."""
        rows = []
        for factor in self._joint.factors:
            c, name = factor.conditional, formulas.describe((factor.column.name,))
            text = f"{f'observed({name})' if factor.is_missingness else name} ~ "
            text += formulas.describe(c.terms) + ("" if c.by is None else f", by {c.by}")
            missing = 0 if factor.is_missingness else factor.column.missing.sum()
            rows.append((text, repr(c.family), f"{missing:,} missing" if missing else ""))
        return rows

    def __repr__(self) -> str:
        lines = [f"JointModel of {len(self._table):,} rows, {self._assumption}"]
        for text, family, missing in self._rows():
            lines += textwrap.wrap(text, 88, initial_indent="  ", subsequent_indent=" " * 10)
            lines += [f"      {family}{', ' if missing else ''}{missing}"]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        heading = f"A joint model of {len(self._table):,} rows, {self._assumption}."
        table = html.table(pd.DataFrame(self._rows(), columns=["conditional", "family", "cells"]))
        return f"<div>{html.paragraphs([heading])}{table}</div>"


def _as_conditionals(given: Iterable[Conditional]) -> list[Conditional]:
    conditionals = list(given) if isinstance(given, Iterable) else [given]
    if not conditionals or not all(isinstance(c, Conditional) for c in conditionals):
        raise MiateError(
            "conditionals must be a list of one or more Conditional or Missingness, such as "
            "[miate.Conditional('income ~ age + sex')]."
        )
    return conditionals


def _bind(table: Table, conditionals: Sequence[Conditional]) -> Joint:
    read = {name for c in conditionals for name in c.parents}
    hidden, families = {}, []
    for c in conditionals:
        assert c.family is not None
        column, family = table[c.column], c.family
        if not isinstance(c, Missingness):
            family = family._bind(column)
            latent = Hidden.has_latent_value(family) and c.column in read
            if latent or column.missing.any():
                hidden[c.column] = Hidden(column, family, latent)
                family = hidden[c.column].family
        families.append(family)
    factors = [Factor(c, f, table, hidden) for c, f in zip(conditionals, families, strict=True)]
    raise_all([problem for factor in factors for problem in validation.size_problems(factor)])
    require_distinct_names(factors)
    return Joint(table, factors, hidden)
