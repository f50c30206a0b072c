"""Priors as numbers, or as PyMC distributions by name and constant parameters."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import NotConstantValueError
from pymc.pytensorf import constant_fold

from miate.storage.json_values import pack_named, unpack_named

# The arguments of `dist`, in the order in which the random variable holds them. "1/x" is held as
# its reciprocal, and "-" is not an argument.
DISTRIBUTIONS = {
    "AsymmetricLaplace": "b kappa mu",
    "Cauchy": "alpha beta",
    "ExGaussian": "mu sigma nu",
    "Exponential": "1/lam",
    "Flat": "",
    "Gamma": "alpha 1/beta",
    "Gumbel": "mu beta",
    "HalfCauchy": "beta",
    "HalfFlat": "",
    "HalfNormal": "- sigma",
    "HalfStudentT": "nu sigma",
    "InverseGamma": "alpha beta",
    "Laplace": "mu b",
    "LogNormal": "mu sigma",
    "Logistic": "mu s",
    "Moyal": "mu sigma",
    "Normal": "mu sigma",
    "SkewNormal": "mu sigma alpha",
    "SkewStudentT": "a b mu sigma",
    "StudentT": "nu mu sigma",
    "TruncatedNormal": "mu sigma lower upper",
    "Wald": "mu lam alpha",
    "Weibull": "alpha beta",
}


@dataclass(frozen=True)
class AbsentPrior:
    """Stands for a prior that could not be saved."""

    text: str


def describe_prior(prior: Any) -> Any:
    if isinstance(prior, Real):
        return float(prior)
    if isinstance(prior, AbsentPrior):
        return {"absent": prior.text}
    for name, arguments in DISTRIBUTIONS.items():
        if isinstance(prior.owner.op, getattr(pm, name)) and (held := _held(prior)) is not None:
            parameters = {
                argument.removeprefix("1/"): 1 / value if argument.startswith("1/") else value
                for argument, value in zip(arguments.split(), held, strict=False)
                if argument != "-"
            }
            spec = {"distribution": name, "parameters": pack_named(parameters)}
            # PyMC may come to hold them in another way, which must not pass unseen.
            again = _held(build_prior(spec)) or []
            if len(again) == len(held) and np.allclose(again, held, rtol=1e-6, atol=0):
                return spec
    return {"absent": str(getattr(prior.owner.op, "name", None) or prior.owner.op)}


def build_prior(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    if spec.get("distribution") not in DISTRIBUTIONS:
        return AbsentPrior(spec["absent"])
    return getattr(pm, spec["distribution"]).dist(**unpack_named(spec["parameters"]))


def _held(prior: Any) -> list[float] | None:
    """The parameters of a random variable, if all are constant."""
    try:
        return list(map(_constant, prior.owner.op.dist_params(prior.owner)))
    except NotConstantValueError:
        return None


def _constant(parameter: Any) -> float:
    # PyTensor would invert a small whole number in single precision.
    if parameter.owner is not None and parameter.owner.op == pt.reciprocal:
        return 1 / _constant(parameter.owner.inputs[0])
    return float(constant_fold([parameter])[0])
