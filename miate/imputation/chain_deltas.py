"""What a sensitivity analysis's delta moves in a chain of conditionals."""

from miate.imputation.contract import Delta
from miate.imputation.density.joint import Joint
from miate.imputation.families import Bernoulli, Ordinal
from miate.imputation.families.flexible import Flexible


def chain_delta(joint: Joint, column: str) -> Delta:
    factor = next(factor for factor in joint.factors if factor.response == column)
    is_discrete = joint.missing[column].shifts_predictor
    scale: str = factor.family.delta_scale if isinstance(factor.family, Flexible) else "value"
    is_own_scale, refusal = scale == "value" and not is_discrete, ""
    if is_discrete and factor.predictors > 1:
        refusal = (
            f"The levels of {column!r} have no order, so delta has no direction to move them "
            "in. Use slope= with category=."
        )
    if isinstance(factor.family, Bernoulli):
        scale = "log odds" if factor.family.link == "logit" else "probit"
        second = factor.column.show(factor.column.distinct[1])
        moved = f"the {scale} that a missing {column} is {second}"
    elif isinstance(factor.family, Ordinal) or scale == "log odds":
        moved = f"the log odds that a missing {column} is at a higher level"
    elif scale == "logarithm":
        moved = f"the logarithm of each imputed {column}"
    elif is_discrete:
        moved = f"the linear predictor of a missing {column}"
    else:
        moved = f"each imputed {column}"
    spreads = is_discrete and any(column in other.parents for other in joint.factors)
    return Delta(moved, is_own_scale, spreads, refusal)
