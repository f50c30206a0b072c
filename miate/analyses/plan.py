"""An analysis checked against a table, ready to run on each of its completions."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from miate.analyses.analysis import Analysis
from miate.analyses.few_clusters import cluster_doubts, require_clusters
from miate.analyses.part import Part
from miate.analyses.sample import Sample, Subgroup
from miate.analyses.subgroups import Subgroups
from miate.analyses.training import Training
from miate.data.encode import including
from miate.data.follow_up import with_follow_up
from miate.data.table import Table
from miate.data.treatment import with_arms
from miate.errors import MiateError, raise_all
from miate.formulas.derived import Derivation, with_passive
from miate.seams.estimates import Estimates, Term, Values
from miate.support.doubts import collecting, give, unannounced
from miate.support.threads import single_threaded_blas

Kind = TypeVar("Kind", bound=Part)


class Plan:
    """Call it with the imputed columns of a completed table.

    The incomplete columns of `source` are taken to be the ones that will be imputed. The
    constructor rehearses on a copy with its gaps filled from observed values, so most errors come
    before any sampling. Nothing changes after that, so calls may come in any order from any thread.

    Attributes:
        table: `source`, with the columns that the analysis reads, as it codes them.
        parts: By label, the part that each estimator is in.
        terms: What each call estimates.
        description: A phrase that says what is estimated.
        doubts: The warnings that were given here, which hold however the gaps are filled.
    """

    def __init__(self, analysis: Analysis, source: Table) -> None:
        source = with_passive(source)
        self.analysis, self.source, self._imputed = analysis, source, frozenset(source.incomplete)
        self._training = Training()
        self.thread_safe = not any(map(analysis.reads_any_column, analysis.estimators))
        # No estimator lists its strata, since the names of matched sets are not encoded.
        self._strata = [n for r in analysis.relations for n in r.strata if n in source.columns]
        self.columns = tuple(dict.fromkeys([*analysis.columns, *self._strata]))
        with collecting() as doubts, single_threaded_blas():
            self.table = table = _encoded(analysis, source)
            by = analysis.by
            self.subgroups = None if by is None else Subgroups(table[by], table.design)
            made: dict[str, Part] = {}
            self.parts: dict[str, Part] = {}
            for label, estimator in analysis.estimators.items():
                if (kind := estimator._part_key or f"only {label}") not in made:
                    made[kind] = estimator._part(label, analysis, table)
                self.parts[label] = made[kind]
            self._rehearse()
            for doubt in self.own_doubts:
                give(doubt)
        self.doubts = tuple(doubts)
        for part in self.distinct_parts:
            self.analysis = part.settled(self.analysis)
        self.description = "; ".join(dict.fromkeys(p.description for p in self.distinct_parts))
        self.description += "" if by is None else f", for each level of {by}"

    def _rehearse(self) -> None:
        analysis, design = self.analysis, self.table.design
        self._rehearsals: dict[tuple[Part, str], Sample] = {}
        filled = {name: self.table[name].filled for name in self._imputed}
        with suppress(MiateError):  # A donor need not suit its new row, as in log(high - low).
            filled = Derivation(self.table)(filled)
        samples = self._samples(self._filled(filled))
        every = [sample for own in samples.values() for sample in own]
        require_clusters(every, design)
        rehearsed = {label: self._run(label, samples) for label in self.parts}
        self.terms = tuple(term for found in rehearsed.values() for term in found.terms)
        fitted = max(term.cluster_coefficients for term in self.terms)
        if self.subgroups:
            fitted = (1 + fitted) / self.subgroups.cluster_sets - 1
        #: Those of `doubts` that concern the estimates, and not the reading of the table.
        self.own_doubts = list(cluster_doubts(every, design, fitted))
        for part, own in samples.items():
            self.own_doubts += part.doubts(own)
            self._rehearsals |= {(part, sample.where): sample.as_rehearsal() for sample in own}
        self._fixed = {
            label: rehearsed[label]
            for label, estimator in analysis.estimators.items()
            if not estimator._learners
            and self._imputed.isdisjoint(
                [*(estimator._columns(analysis) or self._imputed), *self._strata, analysis.by]
            )
        }

    @property
    def distinct_parts(self) -> list[Part]:
        return list(dict.fromkeys(self.parts.values()))

    @property
    def carriers(self) -> np.ndarray | None:
        own = [self.parts[term.estimator].carriers(term.estimator) for term in self.terms]
        if all(rows is None for rows in own):
            return None
        return np.array([np.arange(len(self.table)) if rows is None else rows for rows in own])

    def rehearsals(self, part: Part) -> list[Sample]:
        return [sample for (own, _), sample in self._rehearsals.items() if own is part]

    def part(self, kind: type[Kind]) -> Kind | None:
        return next((part for part in self.parts.values() if isinstance(part, kind)), None)

    def but(self, source: Table | None = None, **changes: Any) -> "Plan":
        """With another table or other options. Nobody asked for it, so it gives no warning."""
        with unannounced():
            plan = Plan(
                replace(self.analysis, **changes), self.source if source is None else source
            )
        plan._training = self._training if source is None else Training(self._training.seed)
        return plan

    def trained_on(self, tables: Callable[[int], Iterable[Values]], seed: int) -> "Plan":
        """With the imputed tables that its learners, if it has any, will be fitted to."""
        if not self.analysis.learns:
            return self
        plan = copy(self)
        plan._training = Training(seed, tables)
        return plan

    def _learnt(self, part: Part, place: int, key: Hashable, m: int, learn: Any) -> Any:
        training, key = self._training, (key, self.analysis.by, place)
        if key not in training.learnt:
            samples = [self.samples(table)[part][place] for table in training.tables(m)]
            training.learnt[key] = learn(samples, training.seed)
        return training.learnt[key]

    def __call__(self, imputed: Values) -> Estimates:
        samples = self.samples(imputed)
        found = Estimates.join([self._fixed.get(k) or self._run(k, samples) for k in self.parts])
        _require_same_terms(found, self.terms)
        return found

    def leverage(self, imputed: Values) -> dict[str, np.ndarray]:
        samples, found = self.samples(imputed), {}
        for label, part in self.parts.items():
            found[label] = np.empty(len(self.table))
            fitted = max(term.coefficients for term in self.terms if term.estimator == label)
            for sample in samples[part]:
                own = part.leverage(label, sample)
                equal = max(fitted / len(samples[part]), 1) / len(sample.weights)
                found[label][sample.rows] = equal if own is None else own
        return found

    def samples(self, imputed: Values) -> Mapping[Part, Sequence[Any]]:
        """For each part, the subgroups of the table that `imputed` completes."""
        recoded = (name for name in self._imputed if self.table[name] is not self.source[name])
        samples = self._samples(
            self._filled({**imputed, **{n: self._recoded(n, imputed[n]) for n in recoded}})
        )
        for part, own in samples.items():
            for place, sample in enumerate(own):
                sample.learnt = partial(self._learnt, part, place)
        return samples

    def _recoded(self, name: str, values: np.ndarray) -> np.ndarray:
        """From the imputation model's codes of a column's levels to those of the analysis."""
        column = self.table[name]
        firsts = [np.argmax(column.values == level) for level in column.distinct]
        matches = values == self.source[name].values[firsts][:, None]
        if len(matches) > 2 and not matches.any(axis=0).all():
            raise MiateError(
                f"Column {name!r} was imputed with values that are not among its levels. "
                "Give it the family miate.Nominal()."
            )
        return column.distinct[matches.argmax(axis=0)]

    def _filled(self, imputed: Values) -> Values:
        values = {name: self.table[name].values for name in self.columns}
        for name in self._imputed:
            if name in imputed:
                values[name] = np.asarray(imputed[name], dtype=float)
            if name in values and not (
                values[name].shape == (len(self.table),) and np.isfinite(values[name]).all()
            ):
                raise MiateError(f"The imputed data lack a value of {name!r} for some rows.")
        return values

    def _samples(self, values: Values) -> dict[Part, list[Sample]]:
        subgroups = self.subgroups.split(values) if self.subgroups else [Subgroup()]
        return {
            part: [
                part.sample(self.table, values, group, self._rehearsals.get((part, group.where)))
                for group in subgroups
            ]
            for part in self.distinct_parts
        }

    def _run(self, label: str, samples: Mapping[Part, Sequence[Sample]]) -> Estimates:
        part = self.parts[label]
        found = [part.estimate(label, sample) for sample in samples[part]]
        for own, sample in zip(found, samples[part], strict=True):
            _require_same_terms(own, found[0].terms)
            for values in own.influence:
                values -= values.sum() / len(values) * sample.weights
        result = found[0]
        if self.subgroups:
            result = self.subgroups.combine(found, [sample.rows for sample in samples[part]])
        if not np.isfinite(result.estimate.sum() + np.vdot(result.influence, result.influence)):
            raise MiateError(
                f"The estimator {label!r} overflowed. Look for extreme values in its columns; for "
                'an effect, try trim=0.1 or estimand="ATO".'
            )
        return result

    def methods(self, findings: Any) -> Iterator[str]:
        """What was done, for a paper."""
        told = {part: list(part.methods(findings)) for part in self.distinct_parts}
        yield from (sentence for sentences in told.values() for sentence in sentences)
        for label, estimator in self.analysis.estimators.items():
            if not told[self.parts[label]]:
                yield f"The estimator {label} was {estimator._spoken}."
        if self.subgroups:
            yield "Each of these models was fitted separately in each subgroup."


def _encoded(analysis: Analysis, source: Table) -> Table:
    table = source
    if roles := analysis.roles:
        table = with_follow_up(table, roles.survival) if roles.survival else table
        table = including(table, [roles.outcome, roles.treatment])
        if roles.arms:
            table = with_arms(table, roles.arms, analysis.treated, analysis.reference)
    table = including(table, analysis.columns)
    raise_all(
        [
            f"Column {name!r} has missing values and is not in the imputation model. Add it, as a "
            "confounder or an auxiliary column, and fit again."
            for name in table.incomplete
            if name not in source.columns
        ]
    )
    return table


def _require_same_terms(found: Estimates, expected: tuple[Term, ...]) -> None:
    if found.terms != expected:
        odd = next(iter(set(found.terms) ^ set(expected)), expected[0])
        raise MiateError(
            f"The estimator {odd.estimator!r} must return the same terms, in the same order, for "
            f"every data set and subgroup, but {odd.term!r} differs."
        )
