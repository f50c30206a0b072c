"""Causal effects from incomplete data.

Names are imported on first use, so that the command line starts without PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers, which cannot follow `__getattr__`
    from miate import datasets, diagnostics
    from miate.analyses.custom import EstimatingEquation
    from miate.analyses.descriptive import GLM, Mean, Proportion, Quantile
    from miate.analyses.effects.causal import AIPW, IPW, TMLE, Balancing, Matching, Regression
    from miate.api import analyze, causal_model, estimate, pool
    from miate.data.survival_outcome import Survival
    from miate.diagnostics.tipping import Sensitivity
    from miate.errors import MiateError, MiateWarning
    from miate.imputation.declaring.conditionals import Conditional, Missingness
    from miate.imputation.families import (
        Bernoulli,
        Beta,
        Censored,
        Family,
        Gamma,
        LogNormal,
        NegativeBinomial,
        Nominal,
        Normal,
        Ordinal,
        Poisson,
        Rounded,
        StudentT,
        TruncatedNormal,
        TwoPart,
    )
    from miate.models import Fit, JointModel
    from miate.reading.files import read
    from miate.result import Influence, Result, load
    from miate.simulation import study
    from miate.studies.performance import Study
    from miate.studies.sensitivity import sensitivity

_HOMES = {
    "api": ("analyze", "causal_model", "estimate", "pool"),
    "reading.files": ("read",),
    "data.survival_outcome": ("Survival",),
    "errors": ("MiateError", "MiateWarning"),
    "analyses.effects.causal": ("AIPW", "IPW", "TMLE", "Balancing", "Matching", "Regression"),
    "analyses.custom": ("EstimatingEquation",),
    "analyses.descriptive": ("GLM", "Mean", "Proportion", "Quantile"),
    "imputation.declaring.conditionals": ("Conditional", "Missingness"),
    "imputation.families": (
        *("Bernoulli", "Beta", "Censored", "Family", "Gamma", "LogNormal", "NegativeBinomial"),
        *("Nominal", "Normal", "Ordinal", "Poisson", "Rounded", "StudentT", "TruncatedNormal"),
        "TwoPart",
    ),
    "models": ("Fit", "JointModel"),
    "result": ("Influence", "Result", "load"),
    "studies.performance": ("Study",),
    "studies.sensitivity": ("sensitivity",),
    "simulation": ("study",),
    "diagnostics.tipping": ("Sensitivity",),
}
_SUBMODULES = (
    "datasets",
    "diagnostics",
)
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}

__all__ = sorted([*_MODULE_OF, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"miate.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("miate")
    if name in _MODULE_OF:
        globals()[name] = getattr(import_module(f"miate.{_MODULE_OF[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'miate' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
