"""Checks of a fit or a result. Each returns a `Check`: a table, a verdict and a plot."""

from miate.analyses.effects.checks.imbalance import balance
from miate.analyses.effects.checks.positivity import overlap
from miate.diagnostics.diagnosis import Diagnosis
from miate.diagnostics.intervals import congeniality, variance
from miate.diagnostics.missing_data import imputations, missingness
from miate.diagnostics.posterior import convergence, identification
from miate.diagnostics.ranks import predictive
from miate.display.check import Check

__all__ = [
    "Check",
    "Diagnosis",
    "balance",
    "congeniality",
    "convergence",
    "identification",
    "imputations",
    "missingness",
    "overlap",
    "predictive",
    "variance",
]
