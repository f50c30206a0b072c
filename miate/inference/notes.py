"""Which of the warnings that single tables gave speak for the result."""

from collections import ChainMap, Counter
from collections.abc import Sequence

# These turn on a figure that varies between tables, so in under this share they are an accident.
_WEIGHTS, _MATCHES, _RECURS = ("Extreme weights", "Poor overlap"), "Inexact matches", 0.2


def recurring(notes: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """One note of each kind, from the notes of each table."""
    tables = [{note.partition(":")[0]: note for note in table} for table in notes]
    counts, least = Counter(kind for table in tables for kind in table), _RECURS * len(tables)
    rare = {kind for kind in (*_WEIGHTS, _MATCHES) if counts[kind] < least}
    # One lack of overlap may show as either kind, from table to table.
    if sum(not table.keys().isdisjoint(_WEIGHTS) for table in tables) >= least:
        rare.discard(max(_WEIGHTS, key=counts.__getitem__))
    examples = ChainMap(*tables)
    return tuple(examples[kind] for kind in counts if kind not in rare)
