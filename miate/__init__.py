"""Causal effects from incomplete data.

Names are imported on first use, so that the command line starts without PyMC.
"""

from importlib import import_module
from typing import Any

from miate import imports as _imports

_HOMES = {
    "api": ("analyze", "estimate", "pool"),
    "data.files": ("read",),
    "errors": ("MiateError", "MiateWarning"),
    "estimators.causal": ("AIPW", "IPW", "Matching", "Regression"),
    "estimators.custom": ("EstimatingEquation",),
    "estimators.descriptive": ("GLM", "Mean", "Proportion", "Quantile"),
    "imputation.causal": ("causal_model",),
    "imputation.conditionals": ("Conditional", "Missingness"),
    "imputation.families": (
        *("Bernoulli", "Beta", "Censored", "Family", "Gamma", "LogNormal", "NegativeBinomial"),
        *("Nominal", "Normal", "Ordinal", "Poisson", "Rounded", "StudentT", "TruncatedNormal"),
        "TwoPart",
    ),
    "imputation.fit": ("Fit",),
    "imputation.model": ("JointModel",),
    "inference.influence": ("Influence",),
    "result": ("Result",),
    "storage.results": ("load",),
    "studies.performance": ("Study",),
    "studies.sensitivity": ("sensitivity",),
    "studies.simulation": ("study",),
    "studies.tipping": ("Sensitivity",),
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
        with _imports.collector_paused():
            return getattr(import_module(f"miate.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'miate' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
