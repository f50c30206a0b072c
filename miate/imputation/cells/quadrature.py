"""Rules for an expectation over standard normal z, and their use on components."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np
from scipy import special

from miate.imputation.cells.components import Components, positions_within
from miate.imputation.density.joint import IMPOSSIBLE, Density, Points, Segments

#: Rows with more continuous cells than this are drawn instead.
MOST_INTEGRATED = 2
#: In `Cover.which`, a component that has nodes of its own.
OWN = -1


@dataclass(frozen=True, eq=False)
class Rule:
    nodes: np.ndarray
    log_weights: np.ndarray

    def __len__(self) -> int:
        return len(self.nodes)


def _product_rule(nodes: np.ndarray, weights: np.ndarray, d: int) -> Rule:
    index = np.array(list(product(range(len(nodes)), repeat=d)), dtype=int)
    return Rule(nodes[index], np.log(weights / weights.sum())[index].sum(axis=1))


@cache
def hermite(d: int, size: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(size)
    return _product_rule(nodes, weights, d)


@cache
def grid(d: int, size: int) -> Rule:
    """The trapezoid rule, fine in the middle and reaching far out: for any smooth shape."""
    t = np.linspace(-2.4, 2.4, size) if d == 1 else np.linspace(-2.1, 2.1, size)
    nodes = 2 * np.sinh(t)
    return _product_rule(nodes, np.cosh(t) * np.exp(-(nodes**2) / 2), d)


@cache
def scatter(d: int) -> Rule:
    """A few points with the first three moments of a normal: a rough rule for many dimensions."""
    half = np.random.default_rng(d).normal(size=(max(16, 2 * d), d))
    nodes = np.linalg.qr(half)[0] * np.sqrt(len(half))
    return Rule(np.concatenate([nodes, -nodes]), np.full(2 * len(half), -np.log(2 * len(half))))


def rough_rule(d: int) -> Rule:
    return hermite(d, 3) if d <= MOST_INTEGRATED else scatter(d)


def fine_rule(d: int, curved: bool, halved: bool = False) -> Rule:
    """The reference rule. A `curved` design can give a cell several narrow modes."""
    if d > MOST_INTEGRATED:
        return scatter(d)
    size = ((33, 161), (21, 41))[d > 1][curved]
    return grid(d, size // 2 + 1 if halved else size)


@dataclass(frozen=True)
class Cover:
    """Components with a rule for each: `rules[which]`, or their row of `own`."""

    components: Components
    rules: Sequence[Rule]
    which: np.ndarray
    #: One-dimensional nodes and their log-weights, each (component, node).
    own: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def counts(self) -> np.ndarray:
        own = 0 if self.own is None else self.own[0].shape[1]
        return np.array([*map(len, self.rules), own])[self.which]

    def take(self, index: np.ndarray | slice) -> "Cover":
        own = None if self.own is None else (self.own[0][index], self.own[1][index])
        return Cover(self.components.take(index), self.rules, self.which[index], own)

    def points(self) -> Points:
        rules, width = list(self.rules), self.components.width
        if self.own is not None:
            rules.append(Rule(self.own[0].reshape(-1, 1), self.own[1].ravel()))
        sizes = [len(rule) for rule in rules]
        nodes, firsts = np.zeros((sum(sizes), width)), np.cumsum(sizes) - sizes
        for first, rule in zip(firsts, rules, strict=True):
            nodes[first : first + len(rule), : rule.nodes.shape[1]] = rule.nodes[:, :width]
        each = np.arange(len(self.components))
        starts = firsts[self.which] + (self.which == OWN) * each * self.counts
        index = np.repeat(each, self.counts)
        node = starts[index] + positions_within(self.counts)
        log_weights = np.concatenate([rule.log_weights for rule in rules])
        return self.components.place(index, nodes[node], log_weights[node])

    def densities(self) -> Iterator[Density]:
        """The density at the points, a few rows at a time."""
        for chunk in self.components.chunks(self.counts):
            yield self.components.joint.density(self.take(chunk).points())

    def log_likelihood(self, raws: Sequence[np.ndarray]) -> np.ndarray:
        """The total over these rows, for each parameter vector."""
        totals = np.zeros(len(raws))
        for density in self.densities():
            totals += [density.log_likelihood(raw) for raw in raws]
        return totals


def rough_cover(components: Components) -> Cover:
    rules = [rough_rule(d) for d in range(components.width + 1)]
    return Cover(components, rules, components.dimension)


def fine_cover(components: Components, curved: bool) -> Cover:
    rules = [fine_rule(d, curved) for d in range(components.width + 1)]
    return Cover(components, rules, components.dimension)


def at_nodes(components: Components, rule: Rule, raw: np.ndarray) -> Iterator[np.ndarray]:
    """The weighted log-density, (component, node), for a few components at a time."""
    for density in Cover(components, [rule], np.zeros(len(components), int)).densities():
        yield density(raw).reshape(-1, len(rule))


def moments(components: Components, rule: Rule, raw: np.ndarray) -> np.ndarray:
    """For each component: the log of its mass, then the mean of z and of z z', flattened."""
    z = rule.nodes
    powers = np.column_stack([z, (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)])
    parts = []
    for log_values in at_nodes(components, rule, raw):
        peak = log_values.max(axis=1, keepdims=True)
        weights = np.exp(log_values - peak)
        total = weights.sum(axis=1, keepdims=True)
        parts.append(np.column_stack([peak + np.log(total), weights @ powers / total]))
    return np.concatenate(parts)


def by_dimension(components: Components) -> Iterator[tuple[int, np.ndarray]]:
    dimension = components.dimension
    return ((int(d), np.flatnonzero(dimension == d)) for d in np.unique(dimension))


def shares(components: Components, raw: np.ndarray, curved: bool) -> np.ndarray:
    """Each component's probability within its row."""
    log_mass = np.zeros(len(components))
    alone = np.bincount(components.row)[components.row] == 1
    for d, index in by_dimension(components):
        if len(index := index[~alone[index]]):
            rule = fine_rule(d, curved, halved=True) if curved else rough_rule(d)
            log_mass[index] = moments(components.take(index), rule, raw)[:, 0]
    return Segments(components.row).normalise(log_mass)[1]


@cache
def _stencil(d: int) -> tuple[Rule, np.ndarray]:
    """Points that determine a quadratic, and the map from values there to its coefficients."""
    axes = np.eye(d)
    steps = [*axes, *((a + b) / np.sqrt(2) for a, b in combinations(axes, 2))]
    z = 1.2 * np.array([np.zeros(d), *steps, *(-step for step in steps)])
    squares = -0.5 * (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
    # Each product of two coordinates stands twice. Rounding must not pass for a difference.
    solver = np.linalg.pinv(np.column_stack([np.ones(len(z)), z, squares]), rtol=1e-8)
    return Rule(z, -0.5 * (z**2).sum(axis=1)), solver[1:].T


def follow_curvature(components: Components, raw: np.ndarray) -> Components:
    """Move each component towards the normal that a quadratic through a few points gives."""
    for d, index in by_dimension(components):
        if d == 0:
            continue
        rule, solver = _stencil(d)
        values = np.concatenate(list(at_nodes(components.take(index), rule, raw)))
        values -= values.max(axis=1, keepdims=True)
        fitted = np.where(values < IMPOSSIBLE / 2, -50.0, values) @ solver
        curvature, axes = np.linalg.eigh(fitted[:, d:].reshape(-1, d, d))
        # Limits on each step keep a poor quadratic from throwing a component far off.
        slope = np.einsum("ijk,ij->ik", axes, fitted[:, :d])
        shift = np.clip(slope / np.maximum(curvature, 0.25), -3, 3)
        covariance = axes / np.clip(curvature, 0.25, 100)[:, None] @ axes.transpose(0, 2, 1)
        components = components.moved(index, np.einsum("ijk,ik->ij", axes, shift), covariance)
    return components


def match_moments(components: Components, raw: np.ndarray, curved: bool) -> Components:
    """Give each component its true mean and covariance, where the fine rule can find them."""
    for d, index in by_dimension(components):
        if not 1 <= d <= MOST_INTEGRATED:
            continue
        if curved:
            components = components.at_marginals(index)
        for _ in range(2 if curved else 1):
            found = moments(components.take(index), fine_rule(d, curved, halved=curved), raw)
            mean, square = found[:, 1 : 1 + d], found[:, 1 + d :].reshape(-1, d, d)
            covariance = square - mean[:, :, None] * mean[:, None, :] + 0.005 * np.eye(d)
            components = components.moved(index, mean, covariance)
    return components


def is_curved(components: Components) -> bool:
    """Whether any design column is more than linear in the continuous cells of a row."""
    rows = np.flatnonzero(components.dimension > 0)
    index = rows[:: max(1, len(rows) // 200)]
    if not len(index):
        return False
    joint = components.joint
    spread = components.take(index).at_marginals(np.arange(len(index)))
    low, high = (
        spread.place(np.arange(len(index)), np.full((len(index), spread.width), z)) for z in (-1, 1)
    )
    middle = Points(low.rows, {k: (low.values[k] + high.values[k]) / 2 for k in low.values})
    for a, b, c in zip(*(joint.density(p).pieces for p in (low, middle, high)), strict=True):
        scale = a.factor.design.reference[:, a.factor.design.fixed.shape[1] :].std(axis=0)
        if not np.all(np.abs(a.varying - 2 * b.varying + c.varying) <= 1e-6 * scale[:, None]):
            return True
    return False
