"""Each arm's mean outcome by entropy balancing.

An arm's weights are the sampling weights times exp(linear predictor), with the coefficients at
which the arm's weighted total of every term is the population's.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.causal import Causal
from miate.analyses.effects.method import Formulas
from miate.analyses.effects.overlap import remedy, weight_shares
from miate.errors import MiateError
from miate.formulas.algebra import describe
from miate.formulas.design_matrix import Design
from miate.seams.needs import Terms
from miate.support.doubts import Doubt, headed
from miate.working_models.orthonormal import Basis

# The imbalance that counts as none, in the arm's standard deviations.
_EXACT = 1e-9
_MAX_STEPS = 100
# Keeps the Hessian invertible where the weights of some rows must fall to zero.
_RIDGE = 1e-13
_MOST_NAMED = 3


class Balance(NamedTuple):
    """One arm's solution. The arrays cover that arm's rows."""

    basis: Basis
    #: What multiplies each row's weight in the tilted sample.
    factor: np.ndarray
    weight: np.ndarray
    inverse_hessian: np.ndarray


def _balance(sample: ArmSample, designs: Designs, arm: int) -> Balance:
    design, rows = designs.propensity, sample.arm_rows[arm]

    def make() -> Balance:
        target, matrix = sample.target(designs)[0], sample.matrix(design)
        base = sample.weights[rows]
        if sample.estimand.tilted:
            base = base * sample.propensity(design).population.tilt[0][rows]
        basis, size = Basis(matrix.take(rows, axis=1)), target.sum()
        means = matrix @ target / size
        if (unseen := basis.outside(means[:, None], exactly=True)[:, 0]).any():
            raise _no_weights(sample, design, arm, basis.redundant[unseen])
        wanted = basis.total(matrix, target) / size
        coefficients, inverse = _solve(basis.coordinates, base / base.sum(), wanted)
        if inverse is None:
            raise _no_weights(
                sample, design, arm, _blamed(basis, matrix[:, rows], means, coefficients)
            )
        factor = np.exp(np.minimum(coefficients @ basis.coordinates, 700)) * (size / base.sum())
        return Balance(basis, factor, base * factor, inverse / size)

    return sample.once(("balance", id(design), arm), design.inputs, make)


def _solve(
    design: np.ndarray, base: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Newton's method on the dual. With no solution, the coefficients show the way that it ran."""
    coefficients, ridge = np.zeros(len(design)), _RIDGE * np.eye(len(design))
    weight, value = base, 1.0
    # No weights that sum to 1 are further from the base than those that put it all on one row.
    lowest = 1 + np.log(base[base > 0].min()) - 1e-6
    for _ in range(_MAX_STEPS):
        gap, inverse = wanted - design @ weight, np.linalg.inv((design * weight) @ design.T + ridge)
        if np.abs(gap).max() < _EXACT:
            return coefficients, inverse
        step, length = inverse @ gap, 1.0
        while length > 1e-20:
            tried = coefficients + length * step
            weight = base * np.exp(np.minimum(tried @ design, 300))
            if (new := weight.sum() - tried @ wanted) <= value - 0.1 * length * (
                step @ gap
            ) + 1e-14:
                break
            length /= 2
        coefficients, value = tried, new
        if value < lowest:
            break
    return coefficients, None


def _blamed(
    basis: Basis, own: np.ndarray, means: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """Terms whose mean no row of the arm reaches, or else those that the search ran along."""
    slack = _EXACT * basis.scale
    beyond = (means < own.min(axis=1) - slack) | (means > own.max(axis=1) + slack)
    if beyond[1:].any():
        return 1 + np.flatnonzero(beyond[1:])
    push = np.abs(basis.original(coefficients) * basis.scale)[1:]
    return 1 + np.argsort(-push)[: max(2, np.count_nonzero(push > push.max() / 3))]


def _no_weights(sample: ArmSample, design: Design, arm: int, columns: np.ndarray) -> MiateError:
    names = [repr(design.names[j - 1]) for j in columns]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return MiateError(
        f"No balancing weights exist: however the {sample.arms.spoken[arm]} rows"
        f"{sample.where} are weighted, they cannot have the population's mean of "
        f"{', '.join(names[:_MOST_NAMED])}{more}{' at once' * (len(names) > 1)}. Merge rare "
        "levels, correct any wild value, or give Balancing a formula with fewer terms. "
        f"{remedy(sample.estimand)}"
    )


def _balanced(sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
    (target, target_slope), rows = sample.target(designs), sample.arm_rows[arm]
    basis, factor, weight, inverse_hessian = _balance(sample, designs, arm)
    outcome, size = sample.outcome[rows], target.sum()
    estimate = weight @ outcome / weight.sum()
    # The weights cancel whatever part of the outcome is linear in the terms.
    slopes = inverse_hessian @ (basis.coordinates @ (weight * (outcome - estimate)))
    deviation = basis.original(slopes) @ sample.matrix(designs.propensity)
    residual = np.zeros(len(target))
    residual[rows] = factor * sample.weights[rows] * (outcome - estimate - deviation[rows])
    if target_slope is None:
        terms = target * deviation + residual
    else:
        propensity = sample.propensity(designs.propensity)
        tilt, tilt_slope = propensity.population.tilt
        terms = target * deviation + tilt * residual
        terms += propensity.influence(target_slope * deviation + tilt_slope * residual)
    return ArmMean(estimate, terms * (len(terms) / size))


@dataclass(frozen=True)
class Balancing(Causal):
    """Entropy balancing: weights that give each arm the population's mean of every term.

    The terms are those of `formula`, or else of the propensity model.
    """

    formula: Terms | None = None
    _: KW_ONLY
    name: str | None = None

    _own: ClassVar = {"propensity": "formula"}
    _title, _weighting, _balances = "Entropy balancing", "own", True
    _mean = staticmethod(_balanced)

    def _weights(self, sample: ArmSample, designs: Designs) -> np.ndarray:
        weight = np.empty(len(sample.arm))
        for arm, rows in enumerate(sample.arm_rows):
            weight[rows] = _balance(sample, designs, arm).weight
        return weight

    def _doubts(self, sample: ArmSample, designs: Designs, means: Sequence[ArmMean]) -> list[Doubt]:
        population = sample.propensity(designs.propensity).population
        for arm, rows in enumerate(sample.arm_rows):
            if found := weight_shares(_balance(sample, designs, arm).weight, population.size(rows)):
                text = (
                    f"one row has {found[0]:.0%} of the {sample.arms.spoken[arm]} arm's weight"
                    f"{sample.where}, and its {len(rows):,} rows count as {found[1]:.0f}. The "
                    f"interval may be too short. {remedy(sample.estimand)}"
                )
                return [headed("extreme_balancing_weights", text)]
        return []

    def _did(self, own: Formulas) -> str:
        return f"weighted each arm to the population's means of {describe(own.propensity)}"
