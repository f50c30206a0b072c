"""Names as a paper prints them: "race: white" for `race[T.white]`, and columns by their labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from miate.data.table import Table

_COLUMN = re.compile(r"(?<![\w.'])[\w.]+(?![\w.(])")
_SQUARE = re.compile(r"\bI\((\w+) ?\*\* ?2\)")


def shown_labels(table: Table) -> dict[str, str]:
    """Of the columns in use. Those that share a label keep their names beside it."""
    known, derived = table.labels, table.encoding.derived
    labels = {name: known[name] for name in {*table.columns, *derived} if name in known}
    for name in (name for name in derived if name == derived[name]):  # such as log(sbp)
        labels.setdefault(name, _COLUMN.sub(lambda hit: known.get(hit[0], hit[0]), name))
    counts = Counter(labels.values())
    return {name: text + f" ({name})" * (counts[text] > 1) for name, text in labels.items()}


def plain_names(table: Table, *, labelled: bool = True) -> Callable[[object], str]:
    """Only the table's own columns are rewritten, so that a name like `dose[mg]` stays whole.

    Advice is not `labelled`: the user has to type the names that it gives.
    """
    labels = shown_labels(table) if labelled else {}
    names = _any_of(table.columns)
    # A name is no function, option or level: not log in log(x), nor df in df=4.
    parts = re.compile(
        rf"(?<![\w.])(?:C\(`?(?P<coded>{names})`?(?:,[^\[]*)?\)|`?(?P<plain>{names})`?)"
        r"\[(?:T\.)?(?P<level>.*?)\](?P<next>:|$|(?=[ \[]))"
        rf"|\[.*?\]|'.*?'|{_shown(labels)}|(?<![\w.=])`?(?P<alone>{names})`?(?![\w.(=\[])"
        rf"|(?P<crossed>(?<=[\w)`]):(?=`?(?:{names})|\w+\())",
        re.DOTALL,
    )

    def worded(found: re.Match[str]) -> str:
        if found["crossed"]:
            return " by "
        if not (name := found["coded"] or found["plain"]):
            return labels.get(found["alone"], found[0])
        level = found["level"] if table[name].levels else found["level"].removesuffix(".0")
        return f"{labels.get(name, name)}: {level}" + " by " * bool(found["next"])

    def plain(term: object) -> str:
        if (text := str(term)) in table.columns:
            return labels.get(text, text)
        return parts.sub(worded, _SQUARE.sub(r"\1 squared", text))

    return plain


def with_labels_in(text: str, table: Table) -> str:
    """A title or a caption, with labels where such phrases name a column: "of x", "x=1"."""
    labels = shown_labels(table)
    names = _any_of(labels)
    lead = rf"\b(?:of|on|imputed|missing|where) |(?<![\w.])(?=(?:{names})(?: ?=|: ))"
    phrase = rf"({lead})(?!{_shown(labels)})({names})(?!\.?\w)|{_shown(labels)}"
    return re.sub(phrase, lambda hit: hit[1] + labels[hit[2]] if hit[2] else hit[0], text)


def _shown(labels: Mapping[str, str]) -> str:
    """A label that is there already, such as "Duration of diabetes", stays as it is."""
    return rf"(?<!\w)(?:{_any_of(set(labels.values()) - set(labels))})(?!\w)"


def _any_of(names: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
