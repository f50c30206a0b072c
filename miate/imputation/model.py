"""A joint model for the incomplete columns of a table."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm

from miate.data.table import Table
from miate.errors import raise_all
from miate.formulas import algebra as formulas
from miate.imputation.chain_deltas import chain_delta
from miate.imputation.contract import DeclaredModel, Delta
from miate.imputation.declaring import validation
from miate.imputation.declaring.conditionals import (
    Conditional,
    Missingness,
    Stratified,
    in_chain_order,
)
from miate.imputation.declaring.flexible_chain import FlexibleConditional, is_flexible, learnt_terms
from miate.imputation.density.binding import bind_chain
from miate.imputation.density.priors import Prior
from miate.imputation.families import Family
from miate.imputation.families.defaults import infer_family
from miate.imputation.families.flexible import Flexible
from miate.imputation.sampling.graph import build_model
from miate.imputation.sampling.integration import (
    Integration,
    Resolution,
    all_latent,
    integrate,
    resolve,
)
from miate.imputation.sampling.mode import Mode, find_mode
from miate.seams.needs import Needs, Terms
from miate.support.doubts import Gravity, warn
from miate.support.threads import single_threaded_blas


@dataclass(frozen=True)
class Choice:
    """How a `Declaration` came to a model."""

    #: A clause, to follow "because".
    reason: str
    #: The columns whose imputations are kept to possible values.
    guarded: tuple[str, ...]
    #: The main relations' terms in the causal chain, if the two models were compared.
    compared: Terms = ()
    #: The causal chain, if "auto" passed it over in a question about arms. `fit.idata` shows it.
    passed_over: tuple[Conditional, ...] = ()


def chain_name(needs: Needs | None) -> str:
    return "causal chain" if needs is None or needs.splits else "parametric chain"


class ImputationModel(DeclaredModel):
    """A chain of conditionals, checked and bound to an encoded table.

    `problems` are those found so far, to be raised in one error with any of the chain's own.
    """

    choice: Choice | None = None

    def __init__(
        self,
        table: Table,
        conditionals: Sequence[Conditional],
        needs: Needs | None,
        integrate: bool = True,
        problems: Sequence[str] = (),
    ) -> None:
        self.table, self.needs, self.integrate = table, needs, integrate
        problems = [*problems, *validation.structure_problems(table, conditionals)]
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
        self.joint = bind_chain(table, self.conditionals)
        self.prior = Prior(self.joint)

    def warn_of_doubts(self) -> None:
        dropped = (pair for f in self.joint.factors for pair in f.design.dropped.items())
        for column, text in dict.fromkeys(dropped):
            warn("dropped_term", text, Gravity.NOTICE, [column])
        for name in self._unidentified():
            warn(
                "unidentified_missingness",
                f"The missingness model of {name[0]!r} uses {name[1]!r}, the end of the chain. "
                "The data alone do not identify such a model: the answer rests on its form and "
                "its priors. Fix that slope with priors=, and vary it.",
            )

    def _unidentified(self) -> list[tuple[str, str]]:
        """Missingness models that read a column on which no other conditional depends."""
        chain = [c for c in self.conditionals if not isinstance(c, Missingness)]
        last = {c.column for c in chain} - {name for c in chain for name in c.parents}
        return [
            (factor.column.name, name)
            for factor in self.joint.factors
            if factor.is_missingness and factor.parents
            for sources, free in zip(factor.design.sources, factor.scaling.free, strict=True)
            for name in sources
            if free and name in last and factor.width > factor.fixed_width
        ]

    @cached_property
    def mode(self) -> Mode:
        with single_threaded_blas():
            return find_mode(self.joint, self.prior)

    @cached_property
    def resolution(self) -> Resolution:
        with single_threaded_blas():
            return resolve(self.mode)

    @cached_property
    def integration(self) -> Integration:
        with single_threaded_blas():
            return (
                integrate(self.mode, self.resolution) if self.integrate else all_latent(self.mode)
            )

    @cached_property
    def pymc_model(self) -> pm.Model:
        return build_model(self.integration)

    def refined(self, draws: np.ndarray) -> "ImputationModel":
        """This model with more nodes, or latent variables, as accuracy across `draws` demands."""
        model = copy.copy(self)
        del model.pymc_model
        model.integration = integrate(self.mode, self.resolution, draws, self.integration.nodes)
        model.integrate = model.integration.nodes > 0
        return model

    def with_choice(self, choice: Choice | None) -> "ImputationModel":
        model = copy.copy(self)
        model.choice = choice
        return model

    def family_of(self, name: str) -> Family | None:
        own = (c for c in self.conditionals if c.column == name and not isinstance(c, Missingness))
        return next((c.family for c in own if not isinstance(c.family, Flexible)), None)

    def delta(self, name: str) -> Delta:
        return chain_delta(self.joint, name)

    @property
    def is_flexible(self) -> bool:
        return is_flexible(self.conditionals)

    @property
    def explanation(self) -> str:
        if self.choice is None:
            return ""
        name = "flexible model" if self.is_flexible else chain_name(self.needs)
        return f"The {name} is used, because {self.choice.reason}." + "".join(
            f" One level of {split!r} is too small for slopes of its own, so all share theirs."
            for split in self.shares_slopes
        )

    @property
    def shares_slopes(self) -> list[str]:
        """The splits for all of whose levels miate wrote one conditional of a causal chain."""
        if self.choice is None or self.is_flexible or self.needs is None:
            return []
        by = {c.column: c.by for c in self.conditionals if not isinstance(c, Missingness)}
        return [r.within for r in self.needs.relations if r.within and by[r.response] is None]

    @property
    def not_at_random(self) -> list[str]:
        return [f.column.name for f in self.joint.factors if f.is_missingness and f.parents]

    @property
    def assumption(self) -> str:
        incomplete = self.table.incomplete
        not_at_random = self.not_at_random
        if not not_at_random:
            return "missing at random (MAR)" if incomplete else "complete"
        text = f"missing not at random (MNAR) in {', '.join(not_at_random)}"
        unseen = dict.fromkeys(p for f in self.joint.factors if f.is_missingness for p in f.parents)
        if set(unseen) != set(not_at_random):
            text += f" through unseen values of {', '.join(unseen)}"
        return text + ", and the others at random" * (len(not_at_random) < len(incomplete))

    def printed(self) -> list[tuple[str, str, str]]:
        rows = []
        for factor in self.joint.factors:
            c, name = factor.conditional, formulas.describe((factor.column.name,))
            text = f"{f'observed({name})' if factor.is_missingness else name} ~ "
            text += formulas.describe(c.terms) + ("" if c.by is None else f", by {c.by}")
            if isinstance(c, Stratified):
                how = "given the other rows of each" if c.is_matched else "stratified by"
                text += f", {how} {' and '.join(c.strata)}"
            text += learnt_terms(c) if isinstance(c, FlexibleConditional) else ""
            missing = 0 if factor.is_missingness else factor.column.missing.sum()
            rows.append((text, repr(c.family), f"{missing:,} missing" if missing else ""))
        return rows

    def methods(self) -> Iterator[str]:
        yield "a Bayesian joint model: the chain of conditional models in the table below"
        if self.explanation:
            yield self.explanation.replace(" is used", " was used")
        if self.is_flexible:
            yield (
                "It regressed each incomplete column on all the other columns in use, "
                "on the scale of normal scores, with splines (curve and bend in the table), "
                "interactions and a varying spread under empirical Bayes shrinkage."
            )
        if self.needs and any(relation.status for relation in self.needs.relations):
            by_arm = ", by arm" * bool(self.needs.splits)
            yield (
                f"The outcome entered as the status and a curve in the follow-up time{by_arm}."
                if self.is_flexible
                else "The outcome entered through proportional-hazards models."
            )
