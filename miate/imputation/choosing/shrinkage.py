"""Learn each flexible conditional's terms, and how far to shrink them, by empirical Bayes.

This fits one conditional at a time to filled-in rows, which is rough but quick. It only sets
priors and a start: the parameters themselves come from the joint model's posterior.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg

from miate.data.table import Table
from miate.imputation.choosing.candidates import (
    BY_LEVEL,
    DECLARED,
    KEY,
    LINES,
    SHAPES,
    Candidates,
    Term,
    Tie,
    evidence,
    has_the_rows,
    is_nearly_fixed_by,
)
from miate.imputation.declaring.flexible_chain import FlexibleConditional
from miate.imputation.density.binding import bind_conditional
from miate.imputation.density.cumulative import CumulativeFactor
from miate.imputation.density.flexible_factors import FlexibleFactor
from miate.imputation.density.joint import Density, Joint, Points
from miate.imputation.density.missing_cells import MissingCells
from miate.imputation.density.scores import information
from miate.imputation.families import traits
from miate.seams.needs import Needs

_MOST_ROWS, _ENOUGH_ROWS = 10_000, 300
_ROUNDS, _MOST_STEPS, _LONGEST_STEP = 3, 12, 1.5
#: By kind of term, the least typical size of a coefficient, in residual standard deviations.
_LEAST_SIZE = {KEY: 1.0, LINES: 0.1, BY_LEVEL: 0.03, SHAPES: 0.06, DECLARED: 0.1}
_CHOSEN_SIZE = 0.07
# For the mean, then for the spread. A freer spread would shrink to nothing around repeated rows.
_LARGEST_SIZE, _ROWS_PER_COLUMN = (5.0, 0.2), (6, 50)
# A term's own size counts beside that of its kind as its coefficients do beside this many.
_WEIGHT_OF_KIND = 2.0
_SMALL_FAMILY, _MOST_UNEQUAL, _COST_OF_CHOICE = 6, 30, 1.5


@dataclass(frozen=True)
class Learnt:
    conditionals: tuple[FlexibleConditional, ...]
    #: The incomplete columns, each gap filled by a draw given the earlier columns.
    filled: dict[str, np.ndarray]
    #: By column, how far its mean log-likelihood in the rows that it was fitted to flatters it.
    optimism: dict[str, float]


def learn(
    table: Table,
    chain: Iterable[FlexibleConditional],
    needs: Needs,
    ties: Collection[Tie],
) -> Learnt:
    rng, whole = np.random.default_rng(0), np.ones(len(table), dtype=bool)
    conditionals, filled, optimism = [], dict[str, np.ndarray](), {}
    for conditional in chain:
        column = table[name := conditional.column]
        whole &= ~column.missing
        filled[name] = column.values.copy()
        rows = training_rows(~column.missing, whole, _MOST_ROWS)
        fit = _Fit(table, conditional, Points(rows, {k: x[rows] for k, x in filled.items()}))
        fit.grow(Candidates(name, fit.factor.design, needs, ties))
        gaps = Points(np.arange(len(table)), filled)
        for piece in fit.joint.pieces(fit.factor, gaps, column.missing):
            filled[name][piece.rows] = piece.draw(fit.joint.scaled(fit.raw), rng)
        conditionals.append(replace(fit.conditional(), start=tuple(map(float, fit.raw))))
        optimism[name] = fit.freedom / len(rows)
    return Learnt(tuple(conditionals), filled, optimism)


def training_rows(usable: np.ndarray, whole: np.ndarray, most: int) -> np.ndarray:
    """The `whole` rows if they are enough, since filled-in values weaken every tie."""
    enough = whole.sum() >= min(usable.sum() / 2, max(_ENOUGH_ROWS, usable.sum() / 4))
    rows = np.flatnonzero(whole if enough else usable)
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


class _Fit:
    """One conditional at fixed points, with the prior standard deviation of each term."""

    def __init__(self, table: Table, conditional: FlexibleConditional, points: Points) -> None:
        self._table, self._declared, self._points = table, conditional, points
        assert conditional.family is not None
        self._family = traits.bind(conditional.family, table[conditional.column])
        self._missing = MissingCells(table[conditional.column], self._family, latent=False)
        self._sizes, self._kinds = dict[Term, float](), dict[Term, str]()
        self._typical = dict(_LEAST_SIZE) | {LINES: 0.3}
        self._stretch, self._determined, self._chosen = 0.0, np.zeros(0), set[Term]()
        self.factor, self.raw = self._bound(), np.zeros(0)

    @property
    def freedom(self) -> float:
        """The effective number of parameters, with a charge for each term that the data chose.

        A term counts again for each incomplete column in it, which it also helps to predict.
        """
        total = self._determined[self._in_no_term()].sum()
        for term in self._sizes:
            columns = 1 + sum(part.column in self._points.values for part in term.product)
            charge = _COST_OF_CHOICE * (term in self._chosen)
            total += columns * (self._determined[self._place(term)].sum() + charge)
        return float(total)

    def conditional(self) -> FlexibleConditional:
        mean, spread = (
            {term.product: size for term, size in self._sizes.items() if term.of_spread == wanted}
            for wanted in (False, True)
        )
        return replace(self._declared, mean=mean, spread=spread, stretch=self._stretch)

    def grow(self, candidates: Candidates) -> None:
        has_spread = isinstance(self.factor, CumulativeFactor)
        design, values = self.factor.design, self._points.values
        codes = {name: design.scores[name].codes(values[name]) for name in design.inputs}
        self._features = cache(design.features(codes, self._points.rows))
        standing = candidates.standing(has_spread).items()
        self._kinds = {term: kind for term, kind in standing if has_the_rows(term, self._features)}
        new = {term: self._typical[kind] for term, kind in self._kinds.items()}
        families = list(candidates.optional(has_spread and not self._is_nearly_fixed()))
        for attempt in range(_ROUNDS + 1):
            self._add(new)
            self._climb()
            if attempt == _ROUNDS or not (
                new := self._called_for(families, candidates.least_evidence)
            ):
                return
            self._chosen.update(new)

    def _is_nearly_fixed(self) -> bool:
        rows, filled = self._points.rows, self._points.values
        own = self._table[self._declared.column].values[rows]
        return any(
            is_nearly_fixed_by(
                own, filled[name] if name in filled else self._table[name].values[rows]
            )
            for name in self._declared.parents
        )

    def _bound(self) -> FlexibleFactor:
        factor = bind_conditional(
            self.conditional(), self._family, self._table, self._points.values
        )
        assert isinstance(factor, FlexibleFactor)
        return factor

    def _place(self, term: Term) -> np.ndarray:
        return (self.factor.spread_at if term.of_spread else self.factor.mean_at)[term.product]

    def _in_no_term(self) -> np.ndarray:
        places = [np.empty(0, dtype=int), *map(self._place, self._sizes)]
        return np.delete(np.arange(self.factor.size), np.concatenate(places))

    def _add(self, new: dict[Term, float]) -> None:
        """Bind the conditional with more terms, and keep the parameters that it had."""
        raw = self.raw if len(self.raw) else np.zeros(self.factor.size)
        kept, rest = {term: raw[self._place(term)] for term in self._sizes}, raw[self._in_no_term()]
        self._sizes = {Term(term.product): _CHOSEN_SIZE for term in new} | self._sizes | new
        self.factor = self._bound()
        self.raw = np.zeros(self.factor.size)
        self.raw[self._in_no_term()] = rest
        for term, values in kept.items():
            self.raw[self._place(term)] = values
        missing = dict.fromkeys(self._points.values, self._missing)
        self.joint = Joint(self._table, [self.factor], missing)
        pieces = self.joint.pieces(self.factor, self._points, np.ones(len(self._table), bool))
        self._density = Density(self.joint, self._points, list(pieces))

    def _climb(self) -> None:
        """Newton steps, each followed by MacKay's update of the priors."""
        factor, tilt = self.factor, np.zeros(self.factor.size)

        def height(raw: np.ndarray) -> float:
            return (
                self._density.log_likelihood(raw)
                + tilt @ raw
                - 0.5 * np.sum((raw / factor.prior_sd) ** 2)
            )

        for _ in range(_MOST_STEPS):
            found, precision = (
                information(self.joint, [self._density], self.raw),
                factor.prior_sd**-2,
            )
            covariance = _inverse(found.complete + np.diag(precision))
            determined = (1 - np.diag(covariance) * precision).clip(0, 1)
            self._determined = determined
            if isinstance(factor, CumulativeFactor):
                # As in restricted likelihood, so that fitting more does not pass for less noise.
                rows = np.diff(np.cumsum(factor.scores.counts)[factor.scores.knots])
                tilt[factor.slopes] = (
                    -determined[: factor.width].sum() * rows / factor.scores.counts.sum()
                )
            gradient = found.gradient + tilt - precision * self.raw
            step = covariance @ gradient
            distance, before = step @ gradient, height(self.raw)
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
            for _ in range(10):
                if height(self.raw + step) >= before:
                    self.raw = self.raw + step
                    break
                step /= 2
            self._update_priors(determined)
            if distance < 1 + 0.02 * factor.size:
                return

    def _update_priors(self, determined: np.ndarray) -> None:
        factor, sizes = self.factor, self._sizes
        squares = {term: np.sum(self.raw[self._place(term)] ** 2) for term in sizes}
        counts = {term: determined[self._place(term)].sum() for term in sizes}
        for kind in (LINES, BY_LEVEL):
            if terms := [term for term in self._kinds if self._kinds[term] == kind]:
                seen = sum(squares[term] / sizes[term] ** 2 for term in terms)
                ratio = (seen + 0.5) / (sum(counts[term] for term in terms) + 0.5)
                self._typical[kind] = max(self._typical[kind] * ratio**0.5, _LEAST_SIZE[kind])
        for term in sizes:
            typical = self._typical[self._kinds[term]] if term in self._kinds else _CHOSEN_SIZE
            variance = (squares[term] + _WEIGHT_OF_KIND * typical**2) / (
                counts[term] + _WEIGHT_OF_KIND
            )
            factor.prior_sd[self._place(term)] = sizes[term] = min(
                float(variance**0.5), _LARGEST_SIZE[term.of_spread]
            )
        if isinstance(factor, CumulativeFactor):
            shift = float(self.raw[factor.slopes].mean())
            self._stretch += shift
            self.raw[factor.slopes] -= shift
            self.joint.origin[factor.slopes] = factor.origin[factor.slopes] = self._stretch

    def _called_for(self, families: list[list[Term]], least_evidence: float) -> dict[Term, float]:
        """The optional terms for which there is evidence, the best first, as far as rows allow."""
        factor, (piece,) = self.factor, self._density.pieces
        slopes = np.nan_to_num(factor.derivatives(piece, self.joint.scaled(self.raw), second=False))
        slopes *= self.joint.weights(piece.rows)
        design, features, found = factor.design, self._features, []
        of_spread = sum(design.width(term.product) for term in self._sizes if term.of_spread)
        room = len(piece.rows) / np.array(_ROWS_PER_COLUMN) - [self._determined.sum(), of_spread]
        for family in families:
            needed = least_evidence + np.log(max(1, len(family) / _SMALL_FAMILY))
            for term in family:
                if (
                    term not in self._sizes
                    and design.width(term.product) <= room[int(term.of_spread)]
                ):
                    own = slopes[1:2] if term.of_spread else slopes[: factor.predictors]
                    strength, size = evidence(term.product, features, own)
                    if strength > needed and has_the_rows(term, features):
                        found.append((strength - needed, term, size))
        chosen = {}
        for strength, term, size in sorted(found, reverse=True):
            # Strong terms stand in for each other, and for weak ones. Those get another round.
            left = room[k := int(term.of_spread)] - design.width(term.product) * factor.predictors
            if left >= 0 and strength >= max(found)[0] / _MOST_UNEQUAL:
                chosen[term], room[k] = min(size, _LARGEST_SIZE[k]), left
        return chosen


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse, made positive definite where it is not, as happens far from the mode."""
    try:
        return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix)))
    except linalg.LinAlgError:
        curvature, axes = linalg.eigh(matrix)
        return axes / np.maximum(np.abs(curvature), 1.0) @ axes.T
