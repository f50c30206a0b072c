"""What the effect of a treatment needs of the imputation model."""

from dataclasses import replace

from miate.data.exposures import Dose
from miate.data.roles import Roles
from miate.formulas.algebra import join, restrict, within_levels
from miate.formulas.covariates import after_baseline, covariates, curve, history
from miate.seams.needs import Needs, Relation


def effect_needs(roles: Roles) -> Needs:
    """The treatment given the confounders, what follows it, then the outcome in each arm."""
    propensity, timed = roles.propensity_formula or (), join(*(own for _, own in roles.times))
    relations, earlier = list[Relation](), list(covariates(roles))
    for name in (*after_baseline(roles), *roles.mediators):
        if name in roles.treatments:
            family = None if isinstance(roles.exposure, Dose) else "multinomial"
            terms = restrict(join(propensity, timed), earlier) if roles.times else propensity
            relations.append(Relation(name, terms, family=family, link=family and roles.link))
        else:
            relations.append(Relation(name, restrict(timed, earlier), within=roles.arms))
        earlier.append(name)
    if visits := roles.visits:
        within = roles.arms if visits.asked.covariance == "by_arm" else None
        relations += [
            Relation(name, within=within, implied=roles.confounders) for name in visits.modelled
        ]
        return Needs(tuple(relations), roles.confounders, roles.by, purpose=roles)
    dose = curve(roles.exposure) if isinstance(roles.exposure, Dose) else ()
    outcome = Relation(
        roles.outcome,
        join(within_levels(roles.outcome_formula or (), roles.arms), dose, timed, roles.mediators),
        within=roles.arms,
        # Weighting or matching on a term is of use only if the imputed outcomes depend on it too.
        implied=join(propensity, history(roles), roles.censoring_formula or ()),
    )
    if survival := roles.survival:
        outcome = replace(
            outcome, status=str(survival.status), event=survival.event, censored=survival.censored
        )
    return Needs((*relations, outcome), roles.confounders, roles.by, purpose=roles)
