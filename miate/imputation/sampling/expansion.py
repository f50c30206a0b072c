"""The likelihood of rows that are too many or have too many cells, expanded to second order.

Its gradient and curvature at the mode come from draws of the cells, by Louis's formula. So NUTS
pays nothing for these cells however many there are. A conditional that reads no missing cell in a
Gibbs row needs no expansion there, and enters exactly.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import linalg

from miate.imputation.cells.components import Components
from miate.imputation.cells.drawing import MetropolisSampler
from miate.imputation.cells.gauss_rules import tailored
from miate.imputation.cells.gibbs_rows import (
    GibbsDraws,
    curvature_draws,
    drawn_gradient,
    drawn_information,
)
from miate.imputation.cells.quadrature import fine_cover, rough_cover
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Density, Joint
from miate.imputation.density.scores import Information, gradient, information

#: The name, in the graph, of an expansion's axes and of its curvature along them.
SPECTRUM = "expansion_spectrum"
_DRAWS, _MOST_ROUNDS, _ROWS_AT_ONCE = 64, 8, 10_000
_FLAT = 1e-9


@dataclass(frozen=True)
class Expansion:
    """The gradient and the observed information of some rows, at the mode."""

    gradient: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, found: Information) -> "Expansion":
        return cls(found.gradient, found.complete - found.missing)

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(self.gradient + other.gradient, self.information + other.information)


def expand_gibbs(source: GibbsDraws, raw: np.ndarray) -> Expansion:
    joint, count = source.sampler.components.joint, curvature_draws(source.sampler.components)
    masks, rounds = _uncertain_rows(joint), min(_DRAWS // count, _MOST_ROUNDS)
    found = drawn_information(joint, source.take(raw, count), raw, count, masks)
    # Noise in the gradient moves the posterior by a share of its width, however many the rows.
    more = chain.from_iterable(source.take(raw, count) for _ in range(rounds - 1))
    found.gradient = (found.gradient + drawn_gradient(joint, more, raw, masks) / count) / rounds
    return Expansion.of(found)


def expand_continuous(components: Components, raw: np.ndarray, curved: bool) -> Expansion:
    """For whole rows whose continuous cells no quadrature can take."""
    rng = np.random.default_rng(0)  # The graph must not depend on the user's seed.
    sampler = MetropolisSampler(components, raw, [raw], curved, rng)
    draws = [sampler.draw(raw, rng) for _ in range(_DRAWS)]
    return Expansion.of(drawn_information(components.joint, draws, raw, _DRAWS))


def expand_summed(
    summed: Components, gibbs: Components, raw: np.ndarray, curved: bool
) -> Expansion:
    """For the rows of `summed`, and for what `expand_gibbs` leaves of those of `gibbs`."""
    joint, has_nodes = summed.joint, summed.any_in_row(summed.dimension > 0)
    rough = tailored(rough_cover(summed.take(has_nodes)), raw, 5, curved, rough=True)
    found = information(joint, rough.densities(), raw)
    # The curvature may be rough, but an error in the gradient adds up over the rows.
    found.gradient = gradient(joint, fine_cover(rough.components, curved).densities(), raw)
    others = rough_cover(summed.take(~has_nodes)).densities()
    plain = information(joint, chain(others, exact_in_gibbs_rows(gibbs)), raw)
    return Expansion.of(found) + Expansion.of(plain)


def positive_part(information: np.ndarray, unit: np.ndarray, joint: Joint) -> np.ndarray:
    """Less its negative part, judged in the units of `unit`, a root of the covariance.

    Finding that part is slow, so it stays if it takes under half of a flexible model's shrinkage.
    """
    shrinkage = np.concatenate([factor.prior_sd for factor in joint.factors]) ** -2.0
    with suppress(linalg.LinAlgError):
        linalg.cholesky(information + np.diag(shrinkage / 2 * joint.is_flexible))
        return information
    curvature, axes = linalg.eigh(
        (unit.T @ information @ unit).T, overwrite_a=True, subset_by_value=(-np.inf, -_FLAT)
    )
    root = information @ (unit @ axes) / np.sqrt(-curvature)
    return information + root @ root.T


def exact_in_gibbs_rows(gibbs: Components) -> Iterator[Density]:
    """What the expansion leaves out of these rows, some at a time."""
    for first in range(0, len(gibbs), _ROWS_AT_ONCE):
        yield certain_density(gibbs.joint, gibbs.row[first : first + _ROWS_AT_ONCE])


def certain_density(joint: Joint, rows: np.ndarray) -> Density:
    """That of the factors that read no missing cell, in each of these rows."""
    masks = {f: joint.active[f] & ~uncertain for f, uncertain in _uncertain_rows(joint).items()}
    return joint.density_in(joint.observed_at(rows), masks)


def _uncertain_rows(joint: Joint) -> dict[Factor, np.ndarray]:
    """The rows in which each factor stays in the likelihood and reads a needed cell."""
    return {
        factor: active & np.any([joint.missing[name].needed for name in factor.reads], axis=0)
        for factor, active in joint.active.items()
    }
