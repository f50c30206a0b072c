"""Which rows are integrated out, on how many nodes, and whether that is accurate enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import special

from miate.formulas.algebra import compared_variables
from miate.imputation.cells import quadrature
from miate.imputation.cells.components import Components
from miate.imputation.cells.gauss_rules import tailored
from miate.imputation.cells.quadrature import MOST_INTEGRATED, Cover
from miate.imputation.density.joint import Joint
from miate.imputation.density.scores import gradient
from miate.imputation.sampling.expansion import (
    Expansion,
    expand_continuous,
    expand_summed,
    positive_part,
)
from miate.imputation.sampling.mode import Mode

_HERMITE_SIZES = (3, 5, 9)
# Attempts in turn: the fewest nodes allowed, and the error allowed in a component's moments.
_ATTEMPTS = ((3, 0.05), (5, 0.005), (9, 0.0005))
# A curve can give a cell two modes, between which NUTS cannot pass. So a grid is tried before it.
_ON_A_GRID = (17, 0.0005)
# By dimension, the error of the halved fine rule past which the whole one is in doubt. Halving the
# spacing takes a trapezoid rule's error to about its fourth power.
_UNRESOLVED = np.array([0.5, 0.5, 0.15])
_MOST_FINE_POINTS = 4_000_000
_PROBES_BEFORE, _PROBES_AFTER, _PROBES_REWEIGHTED = 6, 16, 200
# The spread of the error in the log-posterior bounds the shift of a posterior mean, in standard
# deviations. What is left after the correction is of second order, and shifts it far less.
_TOLERANCE = 0.1
# The most rows times parameters, the most points, and the fewest and most rows.
_EXACT_WORK, _EXACT_POINTS, _EXACT_ROWS = 1_000_000, 15_000, (300, 10_000)
_MOST_EXACT_PARAMETERS = 300
# As many as a component is likely to need. With more cells it is expanded in any case.
_NODES_BY_DIMENSION = np.array([1, 9, 25, 0])


@dataclass(frozen=True)
class Integration:
    """The rows of `cover` are summed and integrated out. NUTS samples the cells of `latent`."""

    mode: Mode
    cover: Cover
    latent: Components
    #: The gradient that the nodes miss at the mode. As a linear term, it cancels their error.
    correction: np.ndarray
    #: The fewest nodes that a continuous cell has, or 0 if all are latent.
    nodes: int = 0
    #: The likelihood of the rows that are in neither.
    expansion: Expansion | None = None
    #: Which rows of the table are not expanded for their sheer number. None is all.
    exact: np.ndarray | None = None

    @property
    def expanded_rows(self) -> int:
        unexpanded = np.union1d(self.cover.components.row, self.latent.row)
        return len(self.latent.joint.table) - len(unexpanded)

    def error(self, raws: Sequence[np.ndarray]) -> float:
        """The spread over `raws` of the log-likelihood's error, against the fine rule."""
        return float(np.std(self.errors(raws), ddof=1))

    def errors(self, raws: Sequence[np.ndarray]) -> np.ndarray:
        components = self.cover.components
        cover = self.cover.take(components.any_in_row(components.dimension > 0))
        fine = quadrature.fine_cover(cover.components, self.mode.curved)
        linear = (np.array(raws) - self.mode.raw) @ self.correction
        return (cover.log_likelihood(raws) + linear - fine.log_likelihood(raws)) / _hundreds(self)


@dataclass(frozen=True)
class Resolution:
    """How well each rule finds each component's moments, against the fine rule."""

    #: (rule, component): Hermite rules in order, then the fine rule at half its resolution.
    errors: np.ndarray
    #: The components of rows that no rule here can be trusted on.
    unresolved: np.ndarray


def resolve(mode: Mode) -> Resolution:
    summed = mode.summed
    errors = np.zeros((len(_HERMITE_SIZES) + 1, len(summed)))
    dimension = summed.dimension
    pairs = np.sum(dimension == 2) * len(quadrature.fine_rule(2, mode.curved))
    too_many = dimension > (MOST_INTEGRATED if pairs <= _MOST_FINE_POINTS else 1)
    skipped = summed.any_in_row(too_many)
    # A component that hardly counts in its row may be integrated more roughly.
    weight = np.sqrt(quadrature.shares(summed, mode.raw, mode.curved))
    for d, index in quadrature.by_dimension(summed):
        if d == 0 or not len(index := index[~skipped[index]]):
            continue
        rules = [quadrature.hermite(d, size) for size in _HERMITE_SIZES]
        rules.append(quadrature.fine_rule(d, mode.curved, halved=True))
        exact = quadrature.moments(
            summed.take(index), quadrature.fine_rule(d, mode.curved), mode.raw
        )
        for k, rule in enumerate(rules):
            found = quadrature.moments(summed.take(index), rule, mode.raw)
            errors[k, index] = np.abs(found - exact).max(axis=1) * weight[index]
            still_off = errors[k, index] > _ATTEMPTS[-1][1]
            index, exact = index[still_off], exact[still_off]
            if not len(index):
                break
    doubtful = errors.min(axis=0) > _UNRESOLVED[np.minimum(dimension, MOST_INTEGRATED)]
    return Resolution(errors, skipped | summed.any_in_row(doubtful))


def integrate(
    mode: Mode, resolution: Resolution, draws: np.ndarray | None = None, beyond: int = 0
) -> Integration:
    """The cheapest choice of over `beyond` nodes that is accurate across the posterior `draws`, or
    without them across the normal approximation."""
    joint, unresolved = mode.summed.joint, resolution.unresolved
    exact_rows = _exact_rows(mode.summed)
    kept = exact_rows[mode.summed.row] & ~unresolved
    summed, errors = mode.summed.take(kept), resolution.errors[:, kept]
    ladder = len(errors) + 1
    rules = [
        rule
        for d in range(MOST_INTEGRATED + 1)
        for rule in (
            *(quadrature.hermite(d, size) for size in _HERMITE_SIZES),
            quadrature.fine_rule(d, mode.curved, halved=True),
            quadrature.fine_rule(d, mode.curved),
        )
    ]
    integrated = summed.any_in_row(summed.dimension > 0)
    fine = quadrature.fine_cover(summed.take(integrated), mode.curved)
    exact = gradient(joint, fine.densities(), mode.raw)
    normal = np.random.default_rng(0).standard_normal((_PROBES_BEFORE, joint.size))
    probes = list(mode.raw + normal @ mode.root.T) if draws is None else _spread(draws)

    attempts = (*_ATTEMPTS, _ON_A_GRID) if mode.curved else _ATTEMPTS
    for fewest, allowed in (attempt for attempt in attempts if attempt[0] > beyond):
        good = np.vstack([errors <= allowed, np.ones(len(summed), dtype=bool)])
        good[: np.searchsorted(_HERMITE_SIZES, fewest)] = False
        cover = Cover(summed, rules, summed.dimension * ladder + good.argmax(axis=0))
        if fewest in _HERMITE_SIZES:
            cover = tailored(cover, mode.raw, fewest + mode.curved, mode.curved)
        correction = exact - gradient(joint, cover.take(integrated).densities(), mode.raw)
        integration = Integration(mode, cover, mode.summed.take(unresolved), correction, fewest)
        if integration.error(probes) <= _TOLERANCE:
            if exact_rows.all():
                return _expanded(integration)
            rest = mode.summed.take(~kept & ~unresolved)
            gibbs = mode.gibbs.take(~exact_rows[mode.gibbs.row])
            expansion = expand_summed(rest, gibbs, mode.raw, mode.curved)
            return _expanded(replace(integration, exact=exact_rows), [expansion])
    # NUTS cannot follow a cell across a jump in its density.
    return all_latent(mode, may_sample=not _has_jump(joint))


def _has_jump(joint: Joint) -> bool:
    compared = (compared_variables(factor.conditional.terms) for factor in joint.factors)
    return any(not joint.missing.keys().isdisjoint(names) for names in compared)


def _exact_rows(summed: Components) -> np.ndarray:
    """A long table's posterior is all but normal, so only a sample of its rows enters exactly.

    Under MNAR it may be far from normal however long the table is. A large flexible model's is
    held near normal by its shrinkage, and even a few exact rows would cost a matrix at every step.
    """
    joint, n = summed.joint, len(summed.joint.table)
    if any(factor.is_missingness for factor in joint.factors):
        return np.ones(n, dtype=bool)
    if joint.is_flexible and joint.size > _MOST_EXACT_PARAMETERS:
        return np.zeros(n, dtype=bool)
    points_per_row = _NODES_BY_DIMENSION.take(summed.dimension, mode="clip").sum() / n
    affordable = min(_EXACT_WORK / joint.size, _EXACT_POINTS / max(points_per_row, 1))
    most = int(np.clip(affordable, *_EXACT_ROWS))
    return np.random.default_rng(0).permutation(n) < most


def all_latent(mode: Mode, may_sample: bool = True) -> Integration:
    """The plain path: discrete cells are summed out, and NUTS samples every continuous one."""
    summed = mode.summed
    continuous = summed.any_in_row(summed.dimension > 0)
    cover = quadrature.rough_cover(summed.take(~continuous))
    integration = Integration(mode, cover, summed.take(continuous), np.zeros(summed.joint.size))
    # A weight would temper a latent cell's own density, and not only its row's likelihood.
    return _expanded(integration, keeps_latent=may_sample and summed.joint.table.weights is None)


def _expanded(
    integration: Integration, others: Sequence[Expansion] = (), keeps_latent: bool = False
) -> Integration:
    """With one expansion for the Gibbs rows, any `others`, and the rows of its latent cells."""
    mode, latent = integration.mode, integration.latent
    parts = [*filter(None, [mode.expansion]), *others]
    if len(latent) and not keeps_latent:
        parts.append(expand_continuous(latent, mode.raw, mode.curved))
        integration = replace(integration, latent=latent.take(slice(0)))
    if not parts:
        return integration
    total = reduce(add, parts)
    # A direction that curves upwards here would do so without end.
    total = replace(total, information=positive_part(total.information, mode.root, latent.joint))
    return replace(integration, expansion=total)


def is_accurate(integration: Integration, raw: np.ndarray) -> bool:
    """Whether the nodes are accurate across the posterior draws `raw`, wherever these went."""
    if not integration.cover.components.dimension.any():
        return True
    probes, errors = _spread(raw), list[float]()
    # Few probes will do for a small error. The last limit is looser than the choice of nodes, so
    # that noise in the probes does not decide.
    for some, limit in ((probes[::4], 0.25), (probes[2::4], 0.75), (probes[1::2], 1.5)):
        errors += list(integration.errors(some))
        if np.std(errors, ddof=1) <= limit * _TOLERANCE:
            return True
    return False


def distortion(integration: Integration, raw: np.ndarray) -> float:
    """The most that the nodes' error moves a posterior mean or standard deviation, in standard
    deviations. `is_accurate` only bounds this; here the draws are reweighted to the fine rule."""
    probes = _spread(raw, _PROBES_REWEIGHTED)
    errors = integration.errors(probes) * _hundreds(integration)
    if not np.isfinite(errors).all():
        return np.inf
    weights, draws = special.softmax(-errors), np.array(probes)
    z = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-12)
    mean = weights @ z
    spread = np.sqrt(weights @ (z - mean) ** 2) - z.std(axis=0)
    return float(np.abs([mean, spread]).max())


def _hundreds(integration: Integration) -> float:
    """Of parameters. In a large model the error is shared among many directions."""
    return max(1, len(integration.correction) / 100)


def _spread(raw: np.ndarray, count: int = _PROBES_AFTER) -> list[np.ndarray]:
    draws = raw.reshape(-1, raw.shape[-1])
    return list(draws[np.linspace(0, len(draws) - 1, count).astype(int)])
