"""The flexible chain: each incomplete column given all complete ones and the earlier incomplete.

A response is a predictor like any other, unless it is incomplete.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas import algebra as formulas
from miate.imputation.declaring.conditionals import Conditional, Missingness
from miate.imputation.families import Bernoulli, Family, Nominal, Ordinal, Poisson
from miate.imputation.families.flexible import Flexible
from miate.seams.needs import Needs

#: The forms in which a column's normal scores enter: straight, curved beyond that, or gently bent.
LINE, CURVE, BEND = "line", "curve", "bend"


class Part(NamedTuple):
    column: str
    form: str = LINE


#: A product of parts of different columns, in sorted order.
Product = tuple[Part, ...]


def product(*parts: Part) -> Product:
    return tuple(sorted(parts))


@dataclass(frozen=True, kw_only=True)
class FlexibleConditional(Conditional):
    """A conditional whose formula only lists its predictors. Its terms are learnt from the data."""

    #: The terms of the linear predictor, each with the standard deviation of its prior.
    mean: Mapping[Product, float] = field(default_factory=dict, repr=False)
    #: The same for the logarithm of the spread. Each of these is in `mean` too.
    spread: Mapping[Product, float] = field(default_factory=dict, repr=False)
    #: Predictors that hold numbers, but are read as unordered levels.
    levels: tuple[str, ...] = field(default=(), repr=False)
    #: The centre of the prior for the logarithm of the transformation's slopes.
    stretch: float = field(default=0.0, repr=False)
    #: Parameters near the mode, from which the search for it sets out.
    start: tuple[float, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        used = {part.column for term in self.mean for part in term}
        if self.priors or self.by is not None or (used and used != set(self.parents)):
            raise MiateError(
                f"The flexible model of {self.column!r} takes no other formula, by= or priors=. "
                'To edit a model, start from causal_model(..., imputation="causal").'
            )


def is_flexible(conditionals: Iterable[Conditional]) -> bool:
    return any(isinstance(c, FlexibleConditional) for c in conditionals)


def learnt_terms(conditional: FlexibleConditional) -> str:
    """What follows the formula in print: the terms beyond its straight lines."""

    def listed(terms: Iterable[Product]) -> str:
        names = ((c if form == LINE else f"{form}({c})" for c, form in term) for term in terms)
        return " + ".join(map(":".join, names))

    more = listed(term for term in conditional.mean if len(term) > 1 or term[0].form != LINE)
    return f" + {more}" * bool(more) + f"; spread ~ {listed(conditional.spread)}" * bool(
        conditional.spread
    )


def flexible_chain(
    table: Table, needs: Needs, causal: Sequence[Conditional], named: Mapping[str, Family]
) -> Iterator[FlexibleConditional]:
    """The conditionals, as yet with no terms, for the columns of the `causal` chain."""
    usual = {c.column: c.family for c in causal if not isinstance(c, Missingness)}
    as_levels = {name for c in causal for name in formulas.categorical_variables(c.terms)}
    as_levels.update(r.status for r in needs.relations if r.status)  # Causes have no order.
    as_levels.update(r.response for r in needs.main if r.family == "multinomial")
    levels = tuple(name for name in table.columns if name in as_levels)

    def order(name: str) -> tuple[bool, int, int]:
        # A cell that no later column reads needs no integration, so the fullest columns lead.
        # Differences between the levels of a split need it as a predictor, and the analysis's own
        # terms need its response last.
        place = needs.responses.index(name) if name in needs.responses else -1
        return name not in needs.splits, place, int(table[name].missing.sum())

    known = [name for name in table.columns if name not in table.incomplete]
    for name in sorted(table.incomplete, key=order):
        # With no analysis in view, any column may become a response.
        is_response = name in needs.responses or not needs.relations
        family = named.get(name) or _flexible(usual[name], len(table[name].distinct), is_response)
        yield FlexibleConditional(formulas.written(name, tuple(known)), family, levels=levels)
        known.append(name)


def _flexible(usual: Family | None, distinct: int, is_response: bool) -> Family:
    if distinct == 2:
        return Bernoulli()
    if isinstance(usual, Nominal):
        return usual
    if isinstance(usual, Ordinal):
        return Flexible("log odds")
    return Flexible("logarithm" if isinstance(usual, Poisson) else "value", is_response)
