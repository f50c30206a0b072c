"""The posterior mode and the curvature there, which place the cells and precondition NUTS."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress

import numpy as np
from scipy import linalg

from miate.errors import MiateError
from miate.imputation.cells import quadrature
from miate.imputation.cells.components import Components, lay_out
from miate.imputation.cells.drawing import equally_weighted
from miate.imputation.cells.gauss_rules import tailored
from miate.imputation.cells.gibbs_rows import GibbsDraws, curvature_draws
from miate.imputation.density.joint import IMPOSSIBLE, Density, Joint
from miate.imputation.density.priors import Prior
from miate.imputation.density.scores import Information, gradient, information
from miate.imputation.sampling.expansion import Expansion, exact_in_gibbs_rows, expand_gibbs

_MOST_ITERATIONS, _LONGEST_STEP = 30, 1.5
_MOST_MISSING, _LEAST_CURVATURE = 0.98, 0.04
_DRAWS = 8
# A scale or shape this many e-folds from the column's own means that nothing is left to chance.
_DEGENERATE = 9
_MOST_KEPT_POINTS, _MOST_KEPT_SCORES = 2_000_000, 50_000_000
# Past that many scores, a curvature costs so much that it serves several steps.
_STEPS_PER_CURVATURE = 4


@dataclass(frozen=True)
class Mode:
    raw: np.ndarray
    #: A square root of the covariance of the normal approximation.
    root: np.ndarray
    summed: Components
    gibbs: Components
    curved: bool
    #: The likelihood of the Gibbs rows, if there are any.
    expansion: Expansion | None = None

    def recentred(self, raw: np.ndarray) -> "Mode":
        """The same layout, with the cells placed for the parameters `raw`."""
        return replace(self, raw=raw, summed=_placed(self.summed, raw, self.curved))


def _placed(summed: Components, raw: np.ndarray, curved: bool) -> Components:
    summed = quadrature.follow_curvature(summed, raw)
    return quadrature.match_moments(summed, raw, curved) if curved else summed


def find_mode(joint: Joint, prior: Prior) -> Mode:
    """Newton's method on the integrated likelihood, moving the nodes along at each step."""
    summed, gibbs = lay_out(joint)
    curved = quadrature.is_curved(summed)
    # The search is part of building the graph, which must not depend on the user's seed.
    source = GibbsDraws(gibbs, np.random.default_rng(0))
    raw = np.concatenate([factor.start for factor in joint.factors])
    count = min(_DRAWS, curvature_draws(gibbs))
    # Drawn rows leave noise in the gradient, which no step can remove.
    enough = 0.5 + 0.01 * joint.size + 3 * joint.size / count * (len(gibbs) > 0)
    is_large = len(gibbs) * count * joint.size > _MOST_KEPT_SCORES

    for iteration in range(_MOST_ITERATIONS):
        summed = _placed(summed, raw, curved)
        drawn = partial(equally_weighted, joint, source.take(raw, count), raw)
        if len(gibbs):
            source.sampler.adapt(raw)
        cover = tailored(
            quadrature.rough_cover(summed), raw, 5 if curved else 3, curved, rough=True
        )
        everywhere = _Densities(cover, drawn if len(gibbs) else tuple, keeps_drawn=not is_large)
        if is_large and iteration % _STEPS_PER_CURVATURE:
            slope = gradient(joint, everywhere, raw)
            height = sum(density.log_likelihood(raw) for density in everywhere)
        else:
            found = information(joint, everywhere, raw)
            _require_possible(found, joint)
            root = covariance_root(found.complete + prior.precision(raw), found.missing)
            slope, height = found.gradient, found.log_likelihood
            del found  # With thousands of parameters, each matrix counts.
        direction = root.T @ (slope + prior.gradient(raw))
        step, distance = root @ direction, float(direction @ direction)
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
        height += prior.logp(raw)
        for _ in range(12):
            reached = sum(density.log_likelihood(raw + step) for density in everywhere)
            if reached + prior.logp(raw + step) >= height:
                raw = raw + step
                break
            step /= 2
        _require_noise(joint, raw)
        if distance < enough:
            break

    summed = quadrature.match_moments(quadrature.follow_curvature(summed, raw), raw, curved)
    mode = Mode(raw, root, summed, source.sampler.components, curved)
    return _with_expansion(mode, expand_gibbs(source, raw), prior) if len(gibbs) else mode


def _with_expansion(mode: Mode, expansion: Expansion, prior: Prior) -> Mode:
    """The mode and curvature of the density that NUTS will meet, free of the search's noise."""
    joint, raw = mode.summed.joint, mode.raw
    cover = quadrature.rough_cover(mode.summed)
    densities = chain(cover.densities(), exact_in_gibbs_rows(mode.gibbs))
    found = information(joint, densities, raw)
    found.complete += expansion.information + prior.precision(raw)
    root = covariance_root(found.complete, found.missing)
    step = root @ ((found.gradient + expansion.gradient + prior.gradient(raw)) @ root)
    step *= min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
    moved = replace(expansion, gradient=expansion.gradient - expansion.information @ step)
    return replace(mode, raw=raw + step, root=root, expansion=moved)


class _Densities:
    """The densities of a cover and of drawn rows, to go through more than once."""

    def __init__(
        self, cover: quadrature.Cover, drawn: Callable[[], Iterable[Density]], keeps_drawn: bool
    ) -> None:
        keeps_cover = cover.counts.sum() <= _MOST_KEPT_POINTS
        self._sources = [
            list(make()).copy if keeps else make
            for make, keeps in ((cover.densities, keeps_cover), (drawn, keeps_drawn))
        ]

    def __iter__(self) -> Iterator[Density]:
        return chain.from_iterable(make() for make in self._sources)


def inverse_root(precision: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(linalg.cholesky(precision))[0]


def covariance_root(complete: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A root of the inverse of `complete - missing`, made positive definite where it is not."""
    with suppress(linalg.LinAlgError):  # Where neither limit binds, this is ten times as quick.
        least = np.full(len(complete), _LEAST_CURVATURE)
        linalg.cholesky(complete - missing / _MOST_MISSING - np.diag(least))
        return inverse_root(complete - missing)
    curvature, axes = np.linalg.eigh(complete)
    whiten = axes / np.sqrt(np.maximum(np.abs(curvature), _LEAST_CURVATURE))
    fraction, turn = np.linalg.eigh(whiten.T @ missing @ whiten)
    return whiten @ turn / np.sqrt(np.maximum(np.abs(1 - fraction), 1 - _MOST_MISSING))


def _require_possible(found: Information, joint: Joint) -> None:
    finite = np.isfinite(found.complete).all() and np.isfinite(found.missing).all()
    if found.log_likelihood > IMPOSSIBLE / 2 and finite:
        return
    formulas = "; ".join(f"{f.conditional.formula} with {f.family!r}" for f in joint.factors)
    raise MiateError(
        "The model gives some rows no probability, so it cannot be fitted. Check that each "
        f"family's logp is finite on its column, and each term on what is imputed: {formulas}."
    )


def _require_noise(joint: Joint, raw: np.ndarray) -> None:
    for factor in joint.factors:
        runs = raw[joint.slices[factor]].reshape(-1, factor.run)
        extreme = np.abs(runs[:, factor.predictors * factor.width :]).max(axis=0) > _DEGENERATE
        if any(kind != "real" for kind in compress(factor.family.parameters.values(), extreme)):
            raise MiateError(
                f"Column {factor.column.name!r} is an exact function of its terms in "
                f"{factor.conditional.formula!r}, so it has no distribution to fit. Leave it out, "
                "or leave out a column that it is computed from."
            )
