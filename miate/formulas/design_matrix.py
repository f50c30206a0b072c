"""A design matrix whose columns can be recomputed from imputed values."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from miate.data.roles import Terms
from miate.data.table import Column, Table
from miate.errors import MiateError, raise_all, suggest
from miate.formulas.algebra import Monomial, parse, variables
from miate.formulas.collinearity import redundant
from miate.formulas.splines import Array
from miate.formulas.transforms import Transform, fit_transform
from miate.support.limits import MAX_DESIGN_COLUMNS

# Factors to multiply, each with whether it leaves out its reference level.
_Coding = tuple[tuple[Transform, bool], ...]


class _Product(NamedTuple):
    """A design column: the product of one column from each of some factors."""

    name: str
    parts: tuple[tuple[Transform, int], ...]
    sources: tuple[str, ...]
    #: The formula's term that it comes from.
    term: str = ""


class Design:
    """The columns that `terms` make from `table`, with knots, centres and levels fixed once.

    `varying` names the columns whose values are supplied later. Incomplete ones always are.

    Attributes:
        names: The design columns without the intercept: fixed ones, then varying ones.
        sources: The table columns behind each of `names`.
        terms: The formula's term behind each of `names`.
        order: The places of `names`, in the order of the formula.
        variables: All the table columns behind `names`.
        inputs: Those of `variables` that vary.
        fixed: The design columns that use no varying column, shaped (rows, columns).
        reference: All design columns, with missing cells filled from observed ones.
        dropped: By name, a warning of each constant or exactly collinear column, for the caller.
            These are not among `names`.
    """

    def __init__(self, terms: Terms, table: Table, varying: Collection[str] | None = None) -> None:
        self._arguments: tuple[Any, ...] = (
            terms,
            table,
            None if varying is None else tuple(varying),
        )
        self._table = table
        products, single_level = _expand(terms, table)
        later = {name for name in variables(terms) if table[name].missing.any()}
        later.update(varying or ())
        products.sort(key=lambda column: not later.isdisjoint(column.sources))

        reference, observed = _fill(products, table)
        causes = redundant(reference, observed, [column.name for column in products])
        dropped = [(name, "it has only one level") for name in single_level]
        dropped += [(products[j].name, cause + _hint(products[j])) for j, cause in causes.items()]
        self.dropped = {n: f"{n!r} is left out of the design: {why}." for n, why in dropped}

        keep = [j for j in range(len(products)) if j not in causes]
        products = [products[j] for j in keep]
        self.names = tuple(column.name for column in products)
        self.sources = tuple(column.sources for column in products)
        self.terms = tuple(column.term for column in products)
        written = [_label(term) for term in parse(terms)]
        self.order = sorted(range(len(products)), key=lambda j: written.index(self.terms[j]))
        used = {name for sources in self.sources for name in sources}
        self.variables = tuple(name for name in variables(terms) if name in used)
        self.inputs = tuple(name for name in self.variables if name in later)
        self._main = _transforms([column for column in products if len(column.parts) == 1])
        self._products = [column for column in products if not later.isdisjoint(column.sources)]
        self.reference = reference[:, keep] if causes else reference
        self.fixed = self.reference[:, : len(products) - len(self._products)]

        self._live = [t for t in _transforms(self._products) if later & set(t.factor.variables)]
        self._complete = {
            name: table[name].values
            for transform in self._live
            for name in transform.factor.variables
            if name not in later
        }
        known = {name: table[name].values for name in self.variables}
        self._known = {
            transform: transform.columns(known, np)
            for transform in _transforms(self._products)
            if transform not in self._live
        }

    def __reduce__(self) -> tuple[Any, ...]:
        # Transforms are closures, which cannot be pickled; building them again is quick.
        return type(self), self._arguments

    def varying(
        self, values: Mapping[str, Array], rows: np.ndarray | slice, xp: Any = np
    ) -> list[Array]:
        """The varying design columns at any points, with `xp` NumPy or `pytensor.tensor`.

        `values` has the encoded value of each of `inputs` at each point, and `rows` the table row
        that gives each point its other values. A plain column is returned as given, not copied.
        """
        if self._complete:
            values = {**values, **{name: x[rows] for name, x in self._complete.items()}}
        live = {transform: transform.columns(values, xp) for transform in self._live}
        columns = []
        for column in self._products:
            result = None
            for transform, i in column.parts:
                part = live[transform][i] if transform in live else self._known[transform][i][rows]
                result = part if result is None else result * part
            columns.append(result)
        return columns

    def matrix(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The whole design, intercept first, given a full-length array for each of `inputs`."""
        values = {name: np.asarray(values[name], dtype=float) for name in self.inputs}
        for transform in self._live:
            if transform.contrasts is not None:
                column = self._table[transform.factor.variables[0]]
                _require_levels(transform, column, values[column.name])
        start = 1 + self.fixed.shape[1]
        matrix = np.empty((len(self.fixed), 1 + len(self.names)), order="F")
        matrix[:, 0], matrix[:, 1:start] = 1.0, self.fixed
        with np.errstate(all="ignore"):
            for j, result in enumerate(self.varying(values, slice(None)), start):
                matrix[:, j] = result
        finite = np.isfinite(matrix[:, start:])
        if not finite.all():
            row, j = np.argwhere(~finite)[0]
            name, _, sources, _ = self._products[j]
            where = " and ".join(f"{s!r} is {values[s][row]:g}" for s in sources if s in values)
            raise MiateError(
                f"The term {name} is not finite where {where}. Choose a distribution that keeps "
                "imputed values where the term is defined, or change the term."
            )
        return matrix

    @property
    def references(self) -> dict[str, str]:
        """By term, for a factor that stands alone, the name of the level that it leaves out."""
        return {
            transform.factor.label: name
            for transform in self._main
            for i, name in enumerate(transform.names)
            if transform.contrasts is not None and i not in transform.contrasts
        }

    @property
    def bases(self) -> set[str]:
        """The terms that are a spline's or a polynomial's several columns."""
        return {t.factor.label for t in self._main if t.contrasts is None and len(t.names) > 1}

    def reference_levels(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The indicator that each factor of three or more levels leaves out, given `variables`."""
        return {
            name: transform.columns(values, np)[i]
            for transform in self._main
            if transform.contrasts is not None and len(transform.names) > 2
            for i, name in enumerate(transform.names)
            if i not in transform.contrasts
        }


def _require_levels(transform: Transform, column: Column, values: np.ndarray) -> None:
    # Any other value would pass for the reference level.
    unknown = values[~np.isin(values, column.distinct)]
    if len(unknown):
        raise MiateError(
            f"The term {transform.factor.label} has no level for the value {unknown[0]:g} of "
            f"{column.name!r}. Choose a distribution that imputes only observed levels."
        )


def _hint(column: _Product) -> str:
    codes = [transform.factor.code for transform, _ in column.parts]
    free = any(code.startswith("cr(") and "constraints" not in code for code in codes)
    return " (the columns of cr() sum to one unless it has constraints='center')" if free else ""


def _transforms(products: Sequence[_Product]) -> list[Transform]:
    return list(dict.fromkeys(transform for column in products for transform, _ in column.parts))


def _expand(terms: Terms, table: Table) -> tuple[list[_Product], list[str]]:
    """The design columns in formulaic's order, and the terms that have none."""
    problems = []
    for name in variables(terms):
        if name not in table.columns:
            known = [*table.columns, *(label for label in table.frame.columns if label != name)]
            problems.append(f"The terms use {name!r}, which is not a column.{suggest(name, known)}")
        elif table[name].missing.all():
            problems.append(f"Column {name!r} has no observed value. Leave it out of the terms.")
    raise_all(problems)
    parsed = sorted(parse(terms), key=len)
    fitted = {}
    for factor in dict.fromkeys(factor for term in parsed for factor in term):
        try:
            fitted[factor] = fit_transform(factor, table)
        except MiateError as error:
            problems.append(str(error))
    raise_all(problems)

    products: list[_Product] = []
    empty = []
    spanned: set[frozenset[tuple[Transform, bool]]] = {frozenset()}
    for term in parsed:
        transforms = [fitted[factor] for factor in term]
        label = _label(term)
        _require_room(math.prod(len(transform.names) for transform in transforms) - 1, label)
        before = len(products)
        for coding in _codings(transforms, spanned):
            products.extend(column._replace(term=label) for column in _products(coding))
            _require_room(len(products), label)
        if len(products) == before:
            empty.append(label)
    # A column may be called just what a level or an expression is.
    counts = Counter(column.name for column in products)
    for j, column in enumerate(products):
        if counts[column.name] > 1 and column.sources == (column.name,):
            products[j] = column._replace(name=f"`{column.name}`")
    return products, empty


def _label(term: Monomial) -> str:
    return ":".join(factor.label for factor in term)


def _require_room(columns: int, label: str) -> None:
    if columns > MAX_DESIGN_COLUMNS:
        raise MiateError(
            f"With the term {label} the design has at least {columns:,} columns, and the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Use fewer interactions, or merge levels."
        )


def _codings(
    transforms: list[Transform], spanned: set[frozenset[tuple[Transform, bool]]]
) -> list[_Coding]:
    """Code a term so that it adds just what earlier terms do not span, by formulaic's rule.

    A categorical factor spans its contrasts and a constant, so a term is a sum of pieces, each
    with or without each such factor. The new pieces are then merged where they can be.
    """
    choices = [[(t, False)] if t.contrasts is None else [(t, True), None] for t in transforms]
    pieces = [tuple(filter(None, choice)) for choice in product(*choices)]
    pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
    spanned.update(map(frozenset, pieces))
    return _merge(pieces)


def _merge(pieces: list[_Coding]) -> list[_Coding]:
    merged: list[_Coding] = []
    for piece in sorted(pieces, key=len):
        for other in merged:
            extra = set(piece) - set(other)
            if len(piece) == len(other) + 1 and [reduced for _, reduced in extra] == [True]:
                full = tuple((t, reduced and (t, True) not in extra) for t, reduced in piece)
                merged = _merge([*(kept for kept in merged if kept != other), full])
                break
        else:
            merged.append(piece)
    return merged


def _products(coding: _Coding) -> Iterator[_Product]:
    sources = tuple(dict.fromkeys(name for t, _ in coding for name in t.factor.variables))
    choices = [
        [(t, i, name) for i, name in ((t.contrasts or {}).items() if less else enumerate(t.names))]
        for t, less in coding
    ]
    for backwards in product(*choices[::-1]):  # the first factor changes fastest
        chosen = backwards[::-1]
        parts = tuple((transform, i) for transform, i, _ in chosen)
        yield _Product(":".join(name for *_, name in chosen), parts, sources)


def _fill(products: Sequence[_Product], table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The design after a hot deck, and which of its cells are observed."""
    values = {name: table[name].filled for name in {s for c in products for s in c.sources}}
    matrix = np.ones((len(table), len(products)), order="F")
    observed = np.ones(matrix.shape, dtype=bool, order="F")
    with np.errstate(all="ignore"):
        factors = {t: t.columns(values, np) for t in _transforms(products)}
        for column, x, seen in zip(products, matrix.T, observed.T, strict=True):
            for transform, i in column.parts:
                x *= factors[transform][i]
            for name in column.sources:
                seen &= ~table[name].missing
            bad = ~np.isfinite(x)
            if bad.any():
                if bad.all() or seen[bad].any():
                    raise MiateError(f"The term {column.name} overflows. Rescale its columns.")
                # A donor need not suit the rest of its new row, as in log(high - low).
                x[bad] = np.median(x[~bad])
    return matrix, observed
