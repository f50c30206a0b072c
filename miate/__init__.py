"""Inference from incomplete data.

Names are imported on first use, so that the command line starts without PyMC.
"""

import ast
from importlib import import_module
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from miate.support.guest import guest

if TYPE_CHECKING:  # The list of public names, for editors and for `__getattr__`.
    from miate import datasets, diagnostics
    from miate.analyses.custom import EstimatingEquation
    from miate.analyses.descriptive import Mean, Proportion, Quantile
    from miate.analyses.effects.balancing import Balancing
    from miate.analyses.effects.estimators import AIPW, IPW, Regression
    from miate.analyses.effects.matching import Matching
    from miate.analyses.effects.targeting import TMLE
    from miate.analyses.interventions.mediation import Mediation
    from miate.analyses.regression.estimator import GLM
    from miate.api import analyze, causal_model, estimate, impute, pool, regress
    from miate.data.exposures import Dose, OverTime
    from miate.data.survival_outcome import Survival
    from miate.data.visit_outcome import Visits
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


def _homes() -> dict[str, str]:
    """The module of each public name, as the imports above have it."""
    lines = ast.walk(ast.parse(files("miate").joinpath("__init__.py").read_text("utf-8")))
    (block,) = (line.body for line in lines if isinstance(line, ast.If) and line.col_offset == 0)
    imports = (line for line in block if isinstance(line, ast.ImportFrom))
    return {alias.name: str(line.module) for line in imports for alias in line.names}


_HOMES = _homes()
__all__ = sorted(_HOMES)


@guest  # Libraries swap the warning filters while they are imported, too.
def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("miate")
    if name not in _HOMES:
        raise AttributeError(f"module 'miate' has no attribute {name!r}")
    if _HOMES[name] == "miate":
        return import_module(f"miate.{name}")
    return globals().setdefault(name, getattr(import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return __all__
