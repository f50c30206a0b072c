"""Which of the doubts that single tables gave speak for the result."""

from collections import ChainMap, Counter
from collections.abc import Sequence

from miate.support.doubts import Doubt

# In under this share of the tables, a sign is an accident.
_RECURS = 0.2


def recurring(doubts: Sequence[Sequence[Doubt]]) -> tuple[Doubt, ...]:
    """One doubt of each kind, from those of each table."""
    tables = [{doubt.kind: doubt for doubt in table} for table in doubts]
    examples, least = ChainMap(*tables), _RECURS * len(tables)
    counts = Counter(kind for table in tables for kind in table)

    def recurs(doubt: Doubt) -> bool:
        if not doubt.sign_of or counts[doubt.kind] >= least:
            return True
        # One cause may show by one sign or another, from table to table.
        signs = sorted(kind for kind in counts if examples[kind].sign_of == doubt.sign_of)
        seen = sum(not table.keys().isdisjoint(signs) for table in tables)
        return seen >= least and doubt.kind == max(signs, key=counts.__getitem__)

    return tuple(filter(recurs, map(examples.__getitem__, counts)))
