"""What an estimator of an effect must say of itself. It supplies each arm's mean."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.arms import Arms
from miate.analyses.survival.hazards import Hazards
from miate.data.roles import Roles
from miate.errors import MiateError
from miate.formulas.algebra import join, split, variables
from miate.formulas.covariates import history
from miate.formulas.expressions import hide
from miate.seams.needs import Relation, Terms
from miate.seams.sampling_design import SamplingDesign
from miate.support.doubts import Doubt


class Formulas(NamedTuple):
    outcome: Terms
    propensity: Terms
    #: The confounders, as matching compares them.
    covariates: Terms


def formulas(roles: Roles, outcome: Any = None, propensity: Any = None) -> Formulas:
    """Those of the question, unless an estimator has its own."""

    def choose(what: str, response: str, *candidates: Terms | None) -> Terms:
        terms = next(terms for terms in (*candidates, history(roles)) if terms is not None)
        if not isinstance(terms, str | tuple | list):
            raise MiateError(f"The {what} must be a formula or column names, not {terms!r}.")
        if isinstance(terms, str) and "~" in hide(terms):
            left, terms = split(terms)
            if left != response:
                raise MiateError(f"The {what} must describe {response!r}, not {left!r}.")
        terms = terms if isinstance(terms, str) else tuple(map(str, terms))
        barred = {roles.outcome} if roles.times else {roles.outcome, response}
        for name in barred & set(variables(terms)):
            role = "outcome" if name == roles.outcome else "treatment"
            raise MiateError(f"The {what} cannot use the {role} {name!r} as a term. Remove it.")
        return terms

    return Formulas(
        choose("outcome formula", roles.outcome, outcome, roles.outcome_formula),
        choose("propensity formula", roles.treatment, propensity, roles.propensity_formula),
        choose("confounders", roles.treatment),
    )


class Method(Estimator):
    _part_key, _is_causal = "effect", True
    #: For "outcome" and "propensity", if it fits that model: the field with its own formula.
    _own: ClassVar[Mapping[str, str]] = {}
    #: Whose weights it has: "propensity" for the inverse probabilities, "own", or None.
    _weighting: ClassVar[str | None] = "propensity"
    #: Whether it balances the propensity model's terms directly, and does without that model.
    _balances: ClassVar[bool] = False

    def _mean(self, sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
        raise NotImplementedError

    def _did(self, own: Formulas) -> str:
        """What follows its name in a paper's methods."""
        return f"was {self._as_code()}"

    @property
    def _rests_on(self) -> tuple[str, ...]:
        """The fields of `Formulas` on which its estimate depends."""
        return tuple(self._own)

    @property
    def _fits(self) -> tuple[str, ...]:
        """The models whose coefficients cost it degrees of freedom."""
        return tuple(model for model in self._own if model not in self._learners)

    def _require(self, label: str, arms: Arms, design: SamplingDesign | None) -> None:
        """Refuse what it cannot be combined with."""

    def _doubts(
        self, sample: ArmSample, designs: Designs, means: Sequence[ArmMean]
    ) -> Iterable[Doubt]:
        return ()

    def _weights(self, sample: ArmSample, designs: Designs) -> np.ndarray:
        """Each row's weight within its own arm, its sampling weight included."""
        return sample.propensity(designs.propensity).population.inverse_probability[0]

    def _alternatives(self) -> Sequence["Method | None"]:
        """What to try in its place where balance fails, the mildest change first."""
        return ()

    # For a time to an event.

    #: Whether it has `_loss`.
    _allows_censoring: ClassVar[bool] = False

    @property
    def _has_hazard_ratio(self) -> bool:
        return False

    def _loss(self, hazards: Hazards, designs: Designs, arm: int) -> ArmMean:
        """The arm's risk by each time, or the time that it loses."""
        raise NotImplementedError

    def _censoring(self, given: Terms | None, confounders: Terms) -> Terms | None:
        """The terms of its model of censoring, if it has one."""
        return None

    def _did_over_time(self, curve: str, models_censoring: bool) -> str:
        """`_did`, where that differs. `curve` names the product-limit estimator."""
        return ""

    # What follows from the above.

    def _as_code(self) -> str:
        own: Any = self
        return f'"{self._label}"' if own == type(own)() else super()._as_code()

    def _formulas(self, roles: Roles) -> Formulas:
        return formulas(roles, **{model: getattr(self, f) for model, f in self._own.items()})

    def _adjustment(self, roles: Roles) -> Formulas:
        """`_formulas`, without those on which its estimate does not rest."""
        own = self._formulas(roles)
        return Formulas((), (), ())._replace(**{k: getattr(own, k) for k in self._rests_on})

    def _with_formula(self, model: str, terms: Terms | None) -> Any:
        own: Any = self
        return replace(own, **{self._own[model]: terms})

    def _has_formula(self, model: str) -> bool:
        return model in self._own and getattr(self, self._own[model]) is not None

    def _columns(self, analysis: Analysis) -> tuple[str, ...]:
        roles = analysis.roles_for(self)
        terms = (*self._formulas(roles), *formulas(roles), roles.censoring_formula or ())
        return (*roles.outcome_columns, roles.treatment, *(n for t in terms for n in variables(t)))

    def _relations(self, analysis: Analysis) -> Iterator[Relation]:
        if roles := analysis.roles:
            own, treatment = self._adjustment(roles), roles.treatment
            is_pooled = self._weighting is None and treatment in variables(own.outcome)
            # A propensity term removes confounding only if it also bears on the outcome.
            yield Relation(roles.outcome, join(*own), within=None if is_pooled else treatment)
            confounders = tuple(name for name in variables(join(*own)) if name != treatment)
            yield Relation(treatment, own.propensity, implied=confounders)
