"""Split a table by a column, and put the subgroups' estimates side by side."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from miate.analyses.sample import Subgroup
from miate.data.table import Column
from miate.errors import MiateError
from miate.seams.estimates import Estimates, Term, Values
from miate.seams.sampling_design import SamplingDesign

_MOST_LEVELS = 30


class Subgroups:
    """The levels of `column`. Each is analysed alone, so no working model can flatten them."""

    def __init__(self, column: Column, design: SamplingDesign | None) -> None:
        self.column, count = column, len(column.distinct)
        if not 2 <= count <= _MOST_LEVELS:
            fix = "Leave by= out" if count < 2 else "Group its values first, as pandas.cut does"
            raise MiateError(
                f"by={column.name!r} needs from 2 to {_MOST_LEVELS} levels, and has {count:,}. "
                f"{fix}."
            )
        self.labels = [f"{column.name}={column.show(level)}" for level in column.distinct]
        #: In effect, how many sets of clusters the subgroups make: 1 if all cut across them.
        self.cluster_sets = 1.0
        if design is not None:
            shares = design.between_share(1.0 * (column.filled == column.distinct[:, None]))
            self.cluster_sets += (count - 1) * float(shares.mean())

    def split(self, completed: Values) -> list[Subgroup]:
        name, levels = self.column.name, self.column.distinct
        values = completed[name]
        groups = [np.flatnonzero(values == level) for level in levels]
        if sum(map(len, groups)) < len(values):
            raise MiateError(
                f"by={name!r} was imputed as {values[~np.isin(values, levels)][0]:g}, which is not "
                "one of its levels. Make it a category, so that only levels are imputed."
            )
        for label, rows in zip(self.labels, groups, strict=True):
            if len(rows) < 2:
                raise MiateError(f"The subgroup {label} has one row. Merge it with another.")
        return [Subgroup(rows, name, k) for rows, k in zip(groups, self.labels, strict=True)]

    def combine(
        self, parts: Sequence[Estimates], groups: Sequence[np.ndarray | slice]
    ) -> Estimates:
        """Each term in every subgroup, then each main term's differences from the first."""
        n, terms = len(self.column.values), parts[0].terms
        estimate = np.column_stack([part.estimate for part in parts])
        influence = np.zeros((len(terms), len(parts), n))
        for g, (part, rows) in enumerate(zip(parts, groups, strict=True)):
            influence[:, g, rows] = part.influence * (n / part.influence.shape[1])

        results = []
        for k, (term, value, psi) in enumerate(zip(terms, estimate, influence, strict=True)):
            fitted = partial(
                replace,
                coefficients=term.coefficients * len(parts),
                cluster_coefficients=(1 + term.cluster_coefficients) * self.cluster_sets - 1,
            )
            within = tuple(
                _within(fitted(part.terms[k]), label, terms)
                for part, label in zip(parts, self.labels, strict=True)
            )
            results.append(Estimates(within, value, psi))
            if term.primary:
                gaps = tuple(_gap(other, within[0]) for other in within[1:])
                results.append(Estimates(gaps, value[1:] - value[0], psi[1:] - psi[0]))
        doubts = tuple(doubt for part in parts for doubt in part.doubts)
        return replace(Estimates.join(results), doubts=doubts)


def _within(term: Term, label: str, others: Sequence[Term]) -> Term:
    brief = ", ".join(filter(None, [term.brief, label]))
    name = (
        f"{term.quantity}[{brief}]"
        if term.quantity and not term.primary
        else f"{term.term}[{label}]"
    )
    divided = (other for other in others if other.term in term.rests_on)
    rests_on = tuple(_within(other, label, ()).term for other in divided) if term.rests_on else ()
    return replace(term, term=name, rests_on=rests_on, subgroup=label, brief=brief)


def _gap(term: Term, first: Term) -> Term:
    low, high = term.bounds
    sign = "/" if term.log else "-"
    return replace(
        term,
        term=f"{term.term} {sign} {first.term}",
        brief=f"{term.brief} {sign} {first.brief}",
        versus=first.subgroup,
        bounds=(low - high, high - low),
        trials=0.0,
        rests_on=term.rests_on + first.rests_on,
    )
