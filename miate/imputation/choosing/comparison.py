"""Which of two models better predicts the observed values of the incomplete columns.

Each value is predicted from the rest of its row, so only one dimension has to be summed over
however many are missing. The score is the log-probability of the value's bin. That puts densities,
piles and counts on one scale.
"""

from collections.abc import Iterator
from itertools import starmap

import numpy as np
from scipy import linalg, special

from miate.imputation.choosing.shrinkage import Learnt, training_rows
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Joint, Points
from miate.imputation.density.missing_cells import MissingCells
from miate.imputation.density.normal_scores import NormalScores
from miate.imputation.density.priors import Prior
from miate.imputation.density.scores import information
from miate.imputation.families.flexible import Flexible
from miate.imputation.sampling.mode import covariance_root

_MOST_ROWS, _MOST_SCORED, _NODES_PER_BIN = 3000, 3000, 3
_REDRAWS, _MOST_STEPS, _LONGEST_STEP = 3, 15, 1.5
# No single value may decide: a score is at worst this.
_WORST = np.log(1e-5)


def compare(
    causal: Joint, prior: Prior, flexible: Joint, learnt: Learnt
) -> tuple[dict[str, float], float]:
    """By column, the flexible model's lead in log-probability, net of what fitting flatters; and
    the standard error of their sum."""
    table, everyone = causal.table, np.ones(len(causal.table), dtype=bool)
    fitted = training_rows(everyone, everyone, _MOST_ROWS)
    raw = _fit_by_redrawing(causal, prior, fitted, learnt.filled)
    start = np.concatenate([factor.start for factor in flexible.factors])
    whole, leads = ~np.any([cells.needed for cells in flexible.missing.values()], axis=0), {}
    whole &= ~np.any([cells.needed for cells in causal.missing.values()], axis=0)
    variance = 0.0
    for name in table.incomplete:
        seen = ~table[name].missing
        rows = training_rows(seen, seen & whole, _MOST_SCORED // len(table.incomplete))
        points = Points(rows, {k: values[rows] for k, values in learnt.filled.items()})
        lead = _scores(flexible, start, name, points) - _scores(causal, raw, name, points)
        own = sum(_parameters_for(name, factor) for factor in causal.factors)
        optimism = learnt.optimism[name] - own / seen[fitted].sum().clip(own)
        weights = causal.weights(rows)
        leads[name] = float(weights @ lead - weights @ weights * optimism)
        variance += weights @ weights * lead.var()
    return leads, float(np.sqrt(variance))


def _parameters_for(name: str, factor: Factor) -> int:
    if factor.response == name:
        return factor.size
    columns = sum(name in sources for sources in factor.design.sources)
    return columns * factor.predictors * len(factor.groups)


def _fit_by_redrawing(
    joint: Joint, prior: Prior, rows: np.ndarray, filled: dict[str, np.ndarray]
) -> np.ndarray:
    """Stochastic EM from the flexible model's values: rough, but it integrates nothing."""
    rng, points = np.random.default_rng(0), Points(rows, {k: x[rows] for k, x in filled.items()})
    raw = _maximised(joint, prior, points, np.zeros(joint.size))
    needed = {name: np.flatnonzero(missing.needed[rows]) for name, missing in joint.missing.items()}
    for _ in range(_REDRAWS if any(map(len, needed.values())) else 0):
        for name, at in needed.items():
            if len(at):
                some = Points(rows[at], {k: x[at] for k, x in points.values.items()})
                nodes, log_mass = _at_nodes(joint, raw, name, some)
                points.values[name][at] = nodes[rng.gumbel(log_mass).argmax(axis=1)]
        raw = _maximised(joint, prior, points, raw)
    return raw


def _maximised(joint: Joint, prior: Prior, points: Points, raw: np.ndarray) -> np.ndarray:
    density = joint.density(points)
    for _ in range(_MOST_STEPS):
        found = information(joint, [density], raw)
        curvature = np.nan_to_num(found.complete) + prior.precision(raw)
        # With every cell filled in, no factor's parameters bear on another's.
        blocks = ((curvature[own, own], found.missing[own, own]) for own in joint.slices.values())
        root = linalg.block_diag(*starmap(covariance_root, blocks))
        direction = root.T @ (found.gradient + prior.gradient(raw))
        step = root @ direction
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
        for _ in range(12):
            if density.log_likelihood(raw + step) + prior.logp(raw + step) >= (
                found.log_likelihood + prior.logp(raw)
            ):
                raw = raw + step
                break
            step /= 2
        if direction @ direction < 25:
            break
    return raw


def _scores(joint: Joint, raw: np.ndarray, name: str, points: Points) -> np.ndarray:
    nodes, log_mass = _at_nodes(joint, raw, name, points)
    edges = _edges(joint.missing[name])
    inside = edges.searchsorted(nodes) == edges.searchsorted(points.values[name])[:, None]
    own = special.logsumexp(np.where(inside, log_mass, -np.inf), axis=1)
    return np.logaddexp(own - special.logsumexp(log_mass, axis=1), _WORST)


def _at_nodes(
    joint: Joint, raw: np.ndarray, name: str, points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """Values of a column, and (point, value): the logarithm of the mass that each stands for."""
    nodes, widths = np.array(list(_nodes(joint.missing[name]))).T
    values = {k: np.repeat(x, len(nodes)) for k, x in points.values.items()}
    values[name] = np.tile(nodes, len(points))
    grid = Points(np.repeat(points.rows, len(nodes)), values, np.tile(np.log(widths), len(points)))
    factors = [factor for factor in joint.factors if name in factor.reads]
    return nodes, joint.density(grid, factors)(raw).reshape(len(points), -1)


def _edges(missing: MissingCells) -> np.ndarray:
    """Between bins: where the flexible model's transformation bends, so that it gains nothing
    from knowing the observed values more finely than its parameters do."""
    scores = NormalScores.of(missing.column)
    cuts = (
        scores.knots if len(scores.values) > 2 * len(scores.knots) else np.arange(len(scores.cuts))
    )
    return (scores.values[cuts] + scores.values[cuts + 1]) / 2


def _nodes(missing: MissingCells) -> Iterator[tuple[float, float]]:
    """Values, each with the multiple of its density or probability that it stands for."""
    scores, edges = NormalScores.of(missing.column), _edges(missing)
    if isinstance(missing.family, Flexible):
        for members in np.split(np.arange(len(scores.values)), scores.values.searchsorted(edges)):
            for part in np.array_split(members, min(len(members), _NODES_PER_BIN)):
                middle = part[len(part) // 2]
                yield scores.values[middle], scores.counts[part].sum() / scores.counts[middle]
        return
    yield from ((atom, 1.0) for atom in missing.support.atoms)
    if missing.support.interval is not None:
        margin = 2 * missing.column.observed.std()
        ends = np.clip([edges[0] - margin, *edges, edges[-1] + margin], *missing.support.interval)
        for low, width in zip(ends, np.diff(ends) / _NODES_PER_BIN, strict=False):
            yield from ((low + (k + 0.5) * width, width) for k in range(_NODES_PER_BIN) if width)
