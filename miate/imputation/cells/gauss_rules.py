"""Gauss rules made to measure, for a cell with a bound or under a curved design.

Such a cell is far from normal on the real line, so Hermite nodes suit it badly. A few nodes that
share the first moments of its own conditional density do better than many of those.
"""

from dataclasses import replace

import numpy as np

from miate.imputation.cells.components import CONTINUOUS, Components
from miate.imputation.cells.quadrature import OWN, Cover, Rule, at_nodes, fine_rule
from miate.imputation.families.special import HALF_LOG_TAU

_BATCH_POINTS = 100_000
_WIDEST = 10.0


def tailored(cover: Cover, raw: np.ndarray, size: int, curved: bool, rough: bool = False) -> Cover:
    """`cover` with `size` nodes of its own for each component that has one such cell."""
    components, grid = cover.components, fine_rule(1, curved, halved=rough)
    nodes, log_weights = np.zeros((2, len(components), size))
    which, single = cover.which.copy(), components.dimension == 1
    for k, missing in enumerate(components.columns):
        index = np.flatnonzero(single & (components.choice[:, k] == CONTINUOUS))
        if len(index) and not curved:
            index = index[missing.is_bounded(components.row[index])]
        for part in np.array_split(index, 1 + len(index) * len(grid) // _BATCH_POINTS):
            if len(part):
                nodes[part], log_weights[part] = _rules(components.take(part), k, raw, grid, size)
        which[index] = OWN
    return replace(cover, which=which, own=(nodes, log_weights)) if OWN in which else cover


def _rules(
    components: Components, k: int, raw: np.ndarray, grid: Rule, size: int
) -> tuple[np.ndarray, np.ndarray]:
    missing, rows = components.columns[k], components.row
    log_values = np.concatenate(list(at_nodes(components, grid, raw)))
    peak = log_values.max(axis=1, keepdims=True)
    weights = np.exp(log_values - peak)
    total = weights.sum(axis=1, keepdims=True)
    mean, scale = components.mean[:, :1], components.root[:, 0, :1]
    u = mean + scale * grid.nodes.T
    # The rule is exact for polynomials, so it is built on the scale where the score is one.
    if missing.is_normal:
        stretched = missing.stretch(u.ravel(), np.repeat(rows, len(grid)))[0].reshape(u.shape)
        found, shares = _gauss(stretched, weights / total, size)
        found = missing.unstretch(found, rows[:, None])
    else:
        found, shares = _gauss(u, weights / total, size)
    nodes = (found - mean) / scale

    unweighted = Cover(components, [], np.full(len(rows), OWN), (nodes, np.zeros_like(nodes)))
    there = np.concatenate([density(raw) for density in unweighted.densities()])
    log_weights = peak + np.log(total * shares) - there.reshape(nodes.shape)
    # A node in the valley between two modes would need a vast weight, and would then swamp its row
    # as soon as the parameters raised the valley. No node may stand for more than a wide stretch.
    return nodes, np.minimum(log_weights, np.log(_WIDEST) - nodes**2 / 2 - HALF_LOG_TAU)


def _gauss(x: np.ndarray, weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Golub and Welsch's nodes and weights for each row's discrete distribution."""
    jacobi = np.zeros((len(x), size, size))
    previous, current, link = np.zeros_like(x), np.sqrt(weights), np.zeros((len(x), 1))
    for j in range(size):
        jacobi[:, j, j] = np.einsum("ij,ij,ij->i", x, current, current)
        if j + 1 < size:
            following = (x - jacobi[:, j, j, None]) * current - link * previous
            link = np.linalg.norm(following, axis=1, keepdims=True) + 1e-300
            jacobi[:, j + 1, j] = link[:, 0]
            previous, current = current, following / link
    nodes, vectors = np.linalg.eigh(jacobi)
    return np.clip(nodes, x[:, :1], x[:, -1:]), np.maximum(vectors[:, 0] ** 2, 1e-100)
