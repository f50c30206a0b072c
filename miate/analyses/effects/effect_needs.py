"""What the effect of a treatment needs of the imputation model."""

from dataclasses import replace

from miate.data.roles import Roles
from miate.formulas.algebra import join, within_levels
from miate.seams.needs import Needs, Relation


def effect_needs(roles: Roles) -> Needs:
    """The treatment given the confounders, then the outcome in each arm."""
    propensity = roles.propensity_formula or ()
    treatment = Relation(roles.treatment, propensity, family="multinomial", link=roles.link)
    outcome = Relation(
        roles.outcome,
        within_levels(roles.outcome_formula or (), roles.treatment),
        within=roles.treatment,
        # Weighting or matching on a term is of use only if the imputed outcomes depend on it too.
        implied=join(propensity, roles.confounders, roles.censoring_formula or ()),
    )
    if survival := roles.survival:
        outcome = replace(
            outcome, status=str(survival.status), event=survival.event, censored=survival.censored
        )
    return Needs((treatment, outcome), roles.confounders, roles.by, purpose=roles)
