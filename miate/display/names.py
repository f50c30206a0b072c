"""Names as a paper prints them: "race: white" for `race[T.white]`."""

import re
from collections.abc import Callable

from miate.data.table import Table

_SQUARE = re.compile(r"\bI\((\w+) ?\*\* ?2\)")


def plain_names(table: Table) -> Callable[[object], str]:
    """Only the table's own columns are rewritten, so that a name like `dose[mg]` stays whole."""
    names = "|".join(map(re.escape, sorted(table.columns, key=len, reverse=True)))
    level = re.compile(
        rf"(?<![\w.])(?:C\(`?(?P<coded>{names})`?(?:,[^\[]*)?\)|`?(?P<plain>{names})`?)"
        r"\[(?:T\.)?(?P<level>.*?)\](?P<next>:|$|(?= ))",
        re.DOTALL,
    )

    def worded(found: re.Match[str]) -> str:
        return f"{found['coded'] or found['plain']}: {found['level']}" + " by " * bool(
            found["next"]
        )

    def plain(term: object) -> str:
        text = str(term)
        return (
            text if text in table.columns else _SQUARE.sub(r"\1 squared", level.sub(worded, text))
        )

    return plain
