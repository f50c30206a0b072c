"""Share a model out among independent units, the rows or the clusters, or say why it cannot be.

A free variable is *latent* if each of its elements bears on one unit alone, as missing values and
random effects do. The others are the parameters. Who reads what is found by trial: a graph shows
which variables a term reads, but not which elements.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from miate.data.table import Table
from miate.errors import MiateError, raise_all
from miate.imputation.own.flat import FlatModel
from miate.imputation.own.recording import Source, imputed_by_pymc, known_rows

_NONE, _MANY = -1, -2


class Slot(NamedTuple):
    """Discrete elements of a point that can change at once, being in different blocks."""

    at: np.ndarray
    blocks: np.ndarray
    #: As in `FlatModel.levels`.
    levels: int


class Units:
    """`of_row`, `of_term` and `of_value` give units. What all of them share has unit `count`."""

    def __init__(self, flat: FlatModel, table: Table, sources: Mapping[str, Source]) -> None:
        self._flat, self._rows, design = flat, known_rows(flat, table), table.design
        self._cluster = table.survey and table.survey.columns.cluster
        self.of_row = np.arange(len(table)) if design is None else design.cluster
        self.count = int(self.of_row.max()) + 1
        self.of_term = np.full(flat.term_count, self.count)
        self.of_value = np.full(len(flat.start), self.count)

        rng, evaluate = np.random.default_rng(0), flat.evaluator()
        base = flat.near_start(rng, 0.3)
        self._pair = base, flat.stepped(base, rng)
        for name in flat.discrete:
            if flat.shapes[name][:1] == (len(table),):
                self._rows.setdefault(name, np.arange(len(table)))
        raise_all(list(self._share_out(rng)))
        self.latent = [k for k, at in flat.places.items() if self.of_value[at][0] < self.count]
        self.parameters = [name for name in flat.free if name not in self.latent]
        self.is_parameter = flat.mask(self.parameters)
        raise_all([*self._verify(lambda point: evaluate(point)[0]), *self._verify_columns(sources)])
        if not self.parameters:
            raise MiateError("The model has no parameter that rows share. Give it one to estimate.")
        #: For each term, the group of discrete elements that it reads: its row's, or its unit's.
        self.block_of_term, self.slots = self._slots(lambda point: evaluate(point)[0])

    def _share_out(self, rng: np.random.Generator) -> Iterator[str]:
        flat = self._flat
        for name, rows in self._rows.items():
            if name in flat.free:
                _fill(self.of_value[flat.places[name]], self.of_row[rows])
            if flat.term_shapes[name][:1] == rows.shape:
                _fill(self.of_term[flat.term_places[name]], self.of_row[rows])
            elif 0 not in flat.term_shapes[name]:
                yield self._unsplit(name)
        for name in set(flat.factors) - {*flat.free, *self._rows}:
            self.of_term[flat.term_places[name]] = _NONE
        # From the last, since a latent variable's own terms may make an earlier one latent too.
        for name in (name for name in reversed(flat.free) if name not in self._rows):
            if name in flat.discrete:
                yield (
                    f"{name!r} is discrete, and is neither a missing value nor has one element for "
                    "each row. The variance needs continuous parameters: sum it out, as pm.Mixture "
                    "does, or fix it."
                )
            elif (owners := self._owners(name, rng)) is not None:
                terms = self.of_term[flat.term_places[name]]
                owners = owners.reshape(len(terms), -1)
                own = owners.max(axis=1)
                if ((owners != own[:, None]) & (owners != _NONE)).any():
                    yield self._unsplit(name)
                # An element that nothing reads may go with any unit.
                terms[:] = np.where(own == _NONE, np.arange(len(own)) % self.count, own)
                _fill(self.of_value[flat.places[name]], terms)

    def _owners(self, name: str, rng: np.random.Generator) -> np.ndarray | None:
        """The unit whose terms read each element, if there is only one.

        Weighting the terms by their unit then multiplies the element's gradient by that unit.
        """
        flat, evaluate = self._flat, self._flat.evaluator()
        weights = rng.uniform(1, 2, flat.term_count) * (self.of_term != _NONE)
        weights[flat.term_places[name]] = 0
        marks = rng.uniform(1, 2, self.count + 1)
        plain, numbered, marked = (
            sum(_finite(evaluate(p, weights * by)[1][flat.places[name]]) for p in self._pair)
            for by in (1, self.of_term, marks[self.of_term])
        )
        is_read = np.asarray(plain != 0)
        owners = np.rint(numbered / np.where(is_read, plain, 1)).clip(0, self.count).astype(int)
        is_alone = np.isclose(marked, marks[owners] * plain, 1e-7, 0) & (owners < self.count)
        return np.where(is_read, owners, _NONE) if is_alone.all() and is_read.sum() > 1 else None

    def _read(
        self, function: Callable[[np.ndarray], np.ndarray], labels: np.ndarray, among: np.ndarray
    ) -> np.ndarray:
        """For each output, the label of the elements that it reads `among` these of a point.

        Each binary digit of the label is found by moving the elements that have it, then the rest.
        """
        found = np.full(len(function(self._pair[0])), _NONE)
        for here, there in (self._pair, self._pair[::-1]):
            before = _finite(function(here))
            label, is_read, is_many = (np.zeros(len(found), kind) for kind in (int, bool, bool))
            for digit in range(max(int(labels[among].max()).bit_length(), 1)):
                on, off = (
                    _finite(function(np.where(among & (labels >> digit & 1 == k), there, here)))
                    != before
                    for k in (1, 0)
                )
                label += on << digit
                is_read |= on | off
                is_many |= on & off
            is_many |= is_read & (found != _NONE) & (found != label)
            found = np.where(is_many, _MANY, np.where(is_read, label, found))
        return found

    def _verify(self, terms: Callable[[np.ndarray], np.ndarray]) -> Iterator[str]:
        """A term whose row was not known takes that of the latent values which it reads."""
        flat = self._flat
        for cause in self.latent:
            found = self._read(terms, self.of_value, flat.mask([cause]))
            self.of_term = np.where((self.of_term == _NONE) & (found >= 0), found, self.of_term)
            is_tied = (found != _NONE) & (found != self.of_term)
            if tied := [name for name, place in flat.term_places.items() if is_tied[place].any()]:
                name = tied[0]
                is_summed = not flat.term_shapes[name] and name not in flat.named
                yield _unknown_rows(flat, name) if is_summed else self._tied(name, cause)
                return
        for name, place in flat.term_places.items():
            if (self.of_term[place] == _NONE).any():
                if not self._is_prior(name):
                    yield _unknown_rows(flat, name)
                self.of_term[place] = self.count

    def _is_prior(self, name: str) -> bool:
        """Whether it is a Potential of the parameters, with no more data than it has of those."""
        flat = self._flat
        read = flat.reads(flat.terms[name])
        if name in flat.named or not read.isdisjoint(self.latent):
            return False
        leaves = graph_inputs([flat.factors[name]], list(flat.free.values()))
        data = (v.data if isinstance(v, Constant) else flat.data.get(v, 0) for v in leaves)
        return max(map(np.size, data), default=0) <= max(flat.mask(list(read)).sum(), 1)

    def _verify_columns(self, sources: Mapping[str, Source]) -> Iterator[str]:
        for name, source in sources.items():
            if not self._flat.reads(source.graph):
                continue
            function = self._flat.function([source.graph])
            found = self._read(
                lambda point, f=function: f(point)[0],  # type: ignore[misc]
                self.of_value,
                np.ones(len(self.of_value), bool),
            )
            if ((found != _NONE) & (found != self.of_row)).any():
                yield (
                    f"The imputed values of {name!r} are computed from parameters or from other "
                    "rows, so the variance cannot follow them. Give the values themselves a "
                    f"distribution, with fixed bounds, as pm.Normal({name!r}, ..., observed=) does."
                )

    def _slots(self, terms: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, list[Slot]]:
        flat, n = self._flat, len(self.of_row)
        of_value, of_term = np.full(len(flat.start), n), np.full(flat.term_count, n)
        if not flat.discrete:
            return of_term, []
        for name, rows in self._rows.items():
            _fill(of_term[flat.term_places[name]], rows)
            if name in flat.free:
                _fill(of_value[flat.places[name]], rows)
        found = self._read(terms, of_value, ~flat.is_continuous)
        if ((found != _NONE) & (found != of_term)).any():
            of_value, of_term = self.of_value, self.of_term
        slots = []
        for name in flat.discrete:
            left = np.arange(len(of_value))[flat.places[name]]
            while len(left):
                blocks, first = np.unique(of_value[left], return_index=True)
                slots.append(Slot(left[first], blocks, flat.levels[name]))
                left = np.delete(left, first)
        return of_term, slots

    def informative(self) -> np.ndarray:
        """1 for each term, but 0 for missing values that nothing reads: their score is noise."""
        flat, weights = self._flat, np.ones(self._flat.term_count)
        for _, name in imputed_by_pymc(flat).values():
            is_read = any(name in flat.reads(t) for k, t in flat.terms.items() if k != name)
            weights[flat.term_places[name]] = is_read or flat.may_be_confined(name)
        return weights

    def _unsplit(self, name: str) -> str:
        units = "row" if not self._cluster else f"cluster of {self._cluster!r}"
        return (
            f"The density of {_whole(name)!r} cannot be split into a term for each {units}, as the "
            "variance needs. Write it with rows that are independent given a random effect of "
            "their group, and name the groups' column in cluster=."
        )

    def _tied(self, name: str, cause: str) -> str:
        units = "row" if not self._cluster else f"cluster of {self._cluster!r}"
        return (
            f"The density of {_whole(name)!r} cannot be split by {units}: it reads the unseen "
            f"values of {_whole(cause)!r} in another. If they are centred or scaled, do that with "
            "fixed numbers. If rows depend on each other within groups, name those in cluster=."
        )


def _unknown_rows(flat: FlatModel, name: str) -> str:
    if name in flat.named:
        return (
            f"The rows of the observed variable {_whole(name)!r} are unknown. Give it one value "
            "for each row of the data, with NaN in the gaps. State outside evidence as a prior."
        )
    return (
        f"The rows of the Potential {name!r} are unknown. Do not sum it: give it one element for "
        "each row of the data, with 0 where it does not apply."
    )


def _whole(name: str) -> str:
    return name.removesuffix("_unobserved").removesuffix("_observed")


def _fill(elements: np.ndarray, along_first_axis: np.ndarray) -> None:
    elements[:] = np.repeat(along_first_axis, len(elements) // len(along_first_axis))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values * 1.0, nan=0, posinf=0, neginf=0)
