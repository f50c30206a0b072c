"""What other rooms may know of a family beyond its public contract.

These are functions, not members, so that no name in a user's subclass can collide with them.
"""

import numpy as np

from miate.data.table import Column
from miate.imputation.families import Censored, Family
from miate.imputation.families.base import Start, Support


def predictors(family: Family) -> tuple[str, ...]:
    return family._predictors


def is_coded(family: Family) -> bool:
    return family._coded


def bind(family: Family, column: Column) -> Family:
    return family._bind(column)


def support(family: Family, observed: np.ndarray) -> Support:
    return family._support(observed)


def holds(family: Family, y: np.ndarray) -> np.ndarray:
    return family._holds(y)


def start(family: Family, y: np.ndarray) -> Start:
    return family._start(y)


def has_latent_value(family: Family) -> bool:
    """Whether later conditionals read the value before it was censored."""
    return isinstance(family, Censored) and family.latent
