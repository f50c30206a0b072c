"""Draw the missing visits: under MAR until a person leaves, and by their rule after that."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count

import numpy as np

from miate.data.attendance import Attendance
from miate.data.visit_outcome import RULES
from miate.formulas.derived import Derivation
from miate.imputation.trial.normal_equations import Equations, Patterns
from miate.imputation.trial.stacking import Stack
from miate.seams.imputations import Cells, Linearisation
from miate.support.seeds import stream

# What a rule takes of the person's own arm's means, and of the reference arm's: those before
# leaving, those after, and the last one before, carried forward.
_MIXTURES = {
    "MAR": ((1, 1, 0), (0, 0, 0)),
    "J2R": ((1, 0, 0), (0, 1, 0)),
    "CR": ((0, 0, 0), (1, 1, 0)),
    "CIR": ((1, 0, 1), (0, 1, -1)),
    "LMCF": ((1, 0, 1), (0, 0, 0)),
}
_BATCH_NUMBERS, _MOST_IN_BATCH, _DRAWN = 2_000_000, 50, "responses"


class TrialImputer:
    """A table's cells are the standardised responses of those who lack any."""

    def __init__(
        self,
        stack: Stack,
        equations: Equations,
        attendance: Attendance,
        draws: np.ndarray,
        seed: int,
        linearisation: Linearisation,
    ) -> None:
        self.draws, self.row_count = draws, len(stack.values)
        self.has_gaps, self.linearisation = bool(stack.missing.any()), linearisation
        #: By column, what is added to each person's value.
        self.deltas: Mapping[str, np.ndarray] = {}
        self._stack, self._equations, self._seed = stack, equations, seed
        self._derive, self._visits = Derivation(stack.table), len(stack.visits)
        self._rows = rows = np.flatnonzero(stack.missing.any(axis=1) | (not self.has_gaps))
        missing, after, group = stack.missing[rows], attendance.after[rows], stack.group[rows]

        shares = np.array([_MIXTURES[rule] for rule in RULES])[attendance.rule[rows]]
        eye, last = np.eye(self._visits), np.arange(self._visits) == attendance.left[rows, None] - 1
        parts = [eye * ~after[..., None], eye * after[..., None], after[..., None] * last[:, None]]
        #: (own arm or reference, person, visit, visit): from an arm's means to the rule's.
        self._mixing = np.einsum("nak,knij->anij", shares, np.array(parts))
        self._groups = group, np.zeros_like(group)
        self._arm_predictors = stack.predictors(stack.arm)[rows], stack.predictors(0)[rows]
        later = np.pad(after, ((0, 0), (missing.shape[1] - self._visits, 0)))
        self._before = Patterns(group, ~later, missing)
        self._after = Patterns(np.where(shares[:, 1].any(axis=1), 0, group), later, missing)

    def posterior_tables(self) -> Iterator[Cells]:
        return self._tables(stream(self._seed, "order").permutation(self.draws), "posterior tables")

    def reference_tables(self) -> Iterator[Cells]:
        return self._tables(self.draws.mean(axis=0, keepdims=True), "reference tables")

    def recorded(self, cells: Cells) -> Cells:
        responses = np.zeros(self._stack.missing.shape)
        responses[self._rows] = cells[_DRAWN]
        found = self._stack.recorded(responses)
        return self._derive({name: own + self.deltas.get(name, 0) for name, own in found.items()})

    def _tables(self, raws: np.ndarray, purpose: str) -> Iterator[Cells]:
        rng, given = stream(self._seed, purpose), self._stack.values[None, self._rows]
        size = self._equations.shape[1]
        batch = int(np.clip(_BATCH_NUMBERS // (given.size * size), 1, _MOST_IN_BATCH))
        for first in count(0, batch):
            taken = np.arange(first, first + batch) % len(raws) if len(raws) > 1 else [0]
            whitener = self._equations.whitener(raws[taken])
            noise = rng.standard_normal((batch, len(self._rows), size))
            vectors = self._before.filled(whitener, given, noise)
            centre = self._by_rule(self._arm_means(whitener, vectors))
            vectors = centre + self._after.filled(whitener, vectors - centre, noise)
            yield from ({_DRAWN: table} for table in vectors[..., -size:])

    def _arm_means(self, whitener: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        """Each person's vector with the visits at their mean: in their arm, then the reference."""
        visits, people, found = self._visits, np.arange(len(self._rows)), []
        own = whitener[..., -visits:, :]
        slopes = -np.linalg.solve(own[..., -visits:], own[..., :-visits])
        for group, predictors in zip(self._groups, self._arm_predictors, strict=True):
            found.append(means := vectors.copy())
            means[..., : predictors.shape[1]] = predictors
            means[..., -visits:] = (means[:, None, :, :-visits] @ slopes.mT)[:, group, people]
        return found

    def _by_rule(self, arm_means: Sequence[np.ndarray]) -> np.ndarray:
        centre, visits = arm_means[0].copy(), self._visits
        both = np.array([means[..., -visits:] for means in arm_means])
        centre[..., -visits:] = np.einsum("anij,aknj->kni", self._mixing, both)
        return centre

    def weighted_scores(self, tables: Sequence[Cells], weights: np.ndarray) -> np.ndarray:
        """The scores are those of the law that drew the cells, which after leaving is the rule's.

        Those of the MAR likelihood would give a plausible variance, near to Rubin's, and wrong.
        """
        equations, visits, people = self._equations, self._visits, np.arange(len(self._rows))
        whitener = equations.whitener(self.draws.mean(axis=0, keepdims=True))
        weights = weights.reshape(len(weights), len(tables), -1)[..., self._rows]
        vectors = self._stack.values[None, self._rows].repeat(len(tables), axis=0)
        vectors[..., -equations.shape[1] :] = [table[_DRAWN] for table in tables]
        total = np.zeros((len(weights), *equations.shape))

        def add(group: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
            for g in np.unique(group):
                own = group == g
                weighted = weights[..., own, None] * left[:, own]
                total[:, g, -left.shape[-1] :] -= np.tensordot(
                    weighted, right[:, own], ([1, 2], [0, 1])
                )

        add(self._before.group, self._before.residuals(whitener, vectors), vectors)
        arm_means, after = self._arm_means(whitener, vectors), self._after
        drawn = vectors - self._by_rule(arm_means)
        # Values that were seen after leaving are conditioned on, so the score of those goes.
        expected = after.filled(whitener, drawn)
        residuals = [after.residuals(whitener, own) for own in (drawn, expected)]
        add(after.group, residuals[0], drawn)
        add(after.group, -residuals[1], expected)
        square = whitener[0, :, -visits:, -visits:]
        moved = (residuals[0] - residuals[1])[:, None, :, -visits:]
        in_mean = (moved @ square)[:, after.group, people]
        for group, mixing, means in zip(self._groups, self._mixing, arm_means, strict=True):
            in_arm = np.einsum("nij,kni->knj", mixing, in_mean)
            add(group, (in_arm[:, None] @ np.linalg.inv(square))[:, group, people], means)
        return equations.pulled(whitener, total)
