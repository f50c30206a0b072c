"""Settle which imputation model an analysis gets: the causal chain or the flexible one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from miate.data.table import Table
from miate.errors import MiateError, raise_all
from miate.formulas import algebra as formulas
from miate.imputation.choosing.candidates import Tie
from miate.imputation.choosing.comparison import compare
from miate.imputation.choosing.shrinkage import Learnt, learn
from miate.imputation.declaring import congeniality, validation
from miate.imputation.declaring.causal_chain import with_shared_slopes
from miate.imputation.declaring.conditionals import Conditional, Missingness, Stratified
from miate.imputation.declaring.flexible_chain import flexible_chain
from miate.imputation.declaring.relations import matched
from miate.imputation.density.binding import TooFewRows
from miate.imputation.density.set_effects import set_effects
from miate.imputation.families import Family, traits
from miate.imputation.model import Choice, ImputationModel, chain_name
from miate.imputation.workload import points_per_row
from miate.reading.entries import listing
from miate.seams.needs import Needs, Relation, Terms
from miate.support.doubts import Doubt, collecting, warn
from miate.support.threads import single_threaded_blas

IMPUTATIONS = ("auto", "causal", "flexible")
# In the causal chain's points for each row. Up to the first, it is as quick as the other.
# Past the second, it takes many times as long, which no lead would repay.
_QUICK, _TOO_SLOW = 7, 30
# The share of a coefficient that imputing matched sets may cost without a warning.
_MOST_EXCESS = 0.04


@dataclass(frozen=True, eq=False)
class Declaration:
    """An analysis's needs and the user's choices, with the causal chain that follows from them."""

    table: Table
    needs: Needs
    chain: tuple[Conditional, ...]
    #: The families that the user named.
    named: Mapping[str, Family]
    imputation: str
    integrate: bool
    #: What was warned of on the way here.
    doubts: Sequence[Doubt] = ()

    def extended(self, wanted: Mapping[str, Terms]) -> "Declaration":
        """With these terms for each column; the same object if it has them.

        A design column that they make redundant is left out with no warning, since the user did
        not write it.
        """
        chain = congeniality.extended(self.table, self.chain, self.needs, wanted)
        return self if chain == self.chain else replace(self, chain=chain)

    def warn_of_doubts(self) -> None:
        is_ruled_out = self.imputation == "flexible" or self._is_too_slow
        if not is_ruled_out and isinstance(self._causal, ImputationModel):
            self._causal.warn_of_doubts()

    def warn_of_lost_matching(self) -> None:
        if not (isinstance(first := self.chain[0], Stratified) and first.is_matched):
            return
        read = formulas.variables(self._main_terms)
        weakened = {e.column for e in set_effects(first, self.table) if e.excess > _MOST_EXCESS}
        if names := [name for name in read if name in weakened]:
            warn(
                "lost_matching",
                f"The rows of a matched set are alike in {listing(names)}, and too few of them "
                "have a value to show how. Imputing then pulls such a column's coefficient towards "
                "zero. Give the variables that were matched on as auxiliary=, and compare with "
                "complete cases.",
                columns=names,
            )

    @cached_property
    def model(self) -> ImputationModel:
        with collecting() as found, single_threaded_blas():
            model, reason = self._choose()
        for loser in ("_causal", "_flexible", "_learnt"):  # Their matrices may be large.
            vars(self).pop(loser, None)
        model.doubts = (*self.doubts, *found)
        guarded = [name for name in self.table.incomplete if name not in self.named]
        if self.imputation != "auto":
            return model.with_choice(Choice(reason, ()))
        is_timed = any(relation.status for relation in self.needs.relations)
        chain = self.chain if model.is_flexible and self.needs.splits and not is_timed else ()
        return model.with_choice(Choice(reason, tuple(guarded), self._main_terms, chain))

    def terms_of(self, relation: Relation) -> str:
        """Its terms in the causal chain."""
        return next(c.terms for c in self.chain if c.column == relation.response)

    @property
    def _main_terms(self) -> str:
        return formulas.describe(formulas.join(*map(self.terms_of, self.needs.main)))

    def _choose(self) -> tuple[ImputationModel, str]:
        if not self.integrate and self.table.weights is not None:
            raise MiateError("integrate=False cannot be combined with weights=. Leave it out.")
        obstacle, chain = self._obstacle(), chain_name(self.needs)
        if self.imputation == "flexible" and self.table.incomplete:
            if obstacle:
                raise MiateError(f'imputation="flexible" cannot be used: {obstacle}. Use "auto".')
            return self._flexible, 'imputation="flexible" was asked for'
        is_free = self.imputation == "auto" and not obstacle
        if is_free and self.table.incomplete and not self.needs.relations:
            return self._flexible, "no analysis was named whose form the imputations must keep"
        if self._is_too_slow:
            return self._flexible, f"the missing values are too many for the {chain} to sum over"
        causal = self._causal
        if self.imputation == "causal" or obstacle or not self.table.incomplete:
            if isinstance(causal, TooFewRows):
                raise causal
            if self.imputation == "causal":
                return causal, 'imputation="causal" was asked for'
            return causal, obstacle or "no value is missing"
        if isinstance(causal, TooFewRows):
            return self._flexible, f"the rows are too few for the {chain}, which has no shrinkage"
        # A regression reports those very terms, which the flexible model would only approximate.
        if not self.needs.splits and (self._has_curve_in_a_gap or self._has_product_in_a_gap):
            return causal, "it keeps the curves and interactions of the incomplete columns"
        leads, error = compare(causal.joint, causal.prior, self._flexible.joint, self._learnt)
        # A tie goes to the model that keeps a declared curve exactly, and else to the quicker.
        keeps_chain = self._has_curve_in_a_gap or self._points_per_row <= _QUICK
        lead, as_well = sum(leads.values()), "it predicts the observed values as well as the"
        if lead <= 2 * error * (self._has_curve_in_a_gap if keeps_chain else -1):
            return causal, f"{as_well} flexible model does"
        if lead <= 0:
            return self._flexible, f"{as_well} {chain} does, and is quicker"
        better = sorted((name for name in leads if leads[name] > 0), key=lambda name: -leads[name])
        return self._flexible, (
            f"it predicts the observed values of {listing(better)} better than the {chain}"
        )

    @cached_property
    def _points_per_row(self) -> float:
        return points_per_row(self.table, self.chain)

    @property
    def _is_too_slow(self) -> bool:
        """Whether "auto" passes the causal chain over for its cost, so that it is never built."""
        if self.imputation != "auto" or self._obstacle() or self._has_curve_in_a_gap:
            return False
        return self._points_per_row > _TOO_SLOW

    @property
    def _ties(self) -> list[Tie]:
        ties = (
            Tie(relation, frozenset(formulas.variables(term)))
            for relation in self.needs.main
            for term in formulas.each(self.terms_of(relation))
            if isinstance(term, str)
        )
        return list(dict.fromkeys(ties))

    @property
    def _has_curve_in_a_gap(self) -> bool:
        numbers = {name for name in self.table.incomplete if self.table[name].kind == "numeric"}
        numbers -= set(formulas.categorical_variables(self._main_terms))
        return any(tie.columns & numbers for tie in self._ties)

    @property
    def _has_product_in_a_gap(self) -> bool:
        gaps = set(self.table.incomplete)
        return any(len(tie.columns) > 1 and tie.columns & gaps for tie in self._ties)

    def _obstacle(self) -> str:
        """What only the causal chain can do, if the declaration has any such thing."""
        chain = chain_name(self.needs)
        if any(isinstance(c, Missingness) for c in self.chain):
            return f"a model of values missing not at random (MNAR) needs the {chain}"
        if sets := matched(self.needs):
            return f"only the {chain} knows the matched sets of {listing(sets.strata)}"
        if not self.integrate:
            return f"integrate=False is a setting of the {chain}"
        modelled = {c.column for c in self.chain}
        for name, family in self.named.items():
            if traits.has_latent_value(family):
                return f"only the {chain} has the latent value of {name!r}"
            if name in modelled and name not in self.table.incomplete:
                return f"families= names {name!r}, a complete column that only the {chain} models"
        return ""

    @cached_property
    @single_threaded_blas()
    def _causal(self) -> ImputationModel | TooFewRows:
        rows_per_parameter = 2 if self.imputation == "auto" else 1
        chain = with_shared_slopes(self.table, self.needs, self.chain, rows_per_parameter)
        try:
            return ImputationModel(self.table, chain, self.needs, self.integrate)
        except TooFewRows as error:
            return error

    @cached_property
    def _learnt(self) -> Learnt:
        table, needs = self.table, self.needs
        terms = [c.terms for c in self.chain]
        raise_all(
            [
                problem
                for c in self.chain
                if c.family is not None
                and (c.column in self.named or len(table[c.column].distinct) < 2)
                for problem in validation.family_problems(table[c.column], c.family, terms)
            ]
        )
        return learn(table, flexible_chain(table, needs, self.chain, self.named), needs, self._ties)

    @cached_property
    def _flexible(self) -> ImputationModel:
        return ImputationModel(self.table, self._learnt.conditionals, self.needs)
