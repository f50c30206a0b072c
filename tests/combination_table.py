"""Write the table of docs/combinations.md, by making each call. Run this file."""

import re
import warnings
from itertools import combinations
from pathlib import Path

import mixes

import miate

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
MADE = re.compile(r"(?<=<!-- made -->\n).*(?=<!-- end -->)", re.DOTALL)
ANALYSES = [name for name in mixes.ANALYSES if name != "PyMC model"]
FEATURES = [name for name in mixes.FEATURES if name != "causal"]
YES, NO, NO_PLACE = "yes", "**no**", ""


def is_taken(analysis, *features):
    features = {*features, "missing covariate", *["by"] * ("missing subgroup" in features)}
    # Choosing the imputation model takes time, and refuses nothing.
    if "flexible" not in features and analysis not in mixes.TRIALS:
        features.add("causal")
    mix = mixes.Mix(analysis, frozenset(features))
    try:
        mixes.planned(mix, mixes.with_gaps(mix, mixes.complete_table(mix)))
    except miate.MiateError:
        return False
    return True


def cell(analysis, feature):
    if not mixes.can_be_asked(analysis, feature):
        return NO_PLACE
    return YES if is_taken(analysis, feature) else NO


def merged(lines):
    """Names whose cells are the same share a line."""
    names = {}
    for name, cells in lines.items():
        names.setdefault(tuple(cells), []).append(name)
    return {"; ".join(own): cells for cells, own in names.items()}


def text():
    columns = merged({f: [cell(analysis, f) for analysis in ANALYSES] for f in FEATURES})
    always = next(name for name, cells in columns.items() if set(cells) == {YES})
    del columns[always]
    rows = merged(dict(zip(ANALYSES, zip(*columns.values(), strict=True), strict=True)))
    lines = [["Analysis", *columns], *([name, *cells] for name, cells in rows.items())]
    table = [f"| {' | '.join(line)} |" for line in lines]
    table.insert(1, "|---" * len(lines[0]) + "|")
    pairs = (pair for pair in combinations(FEATURES, 2) if not is_taken("aipw", *pair))
    return "\n\n".join(
        [
            f"\nEvery analysis in the table takes: {always}.",
            "\n".join(table),
            f"These exclude each other: {'; '.join(map(' with '.join, pairs))}.\n\n",
        ]
    )


def read(made):
    """By analysis and feature, the cell that `text` wrote; and the pairs that it excludes."""
    always, table, pairs = made.strip().split("\n\n")
    header, _, *rows = (
        [own.strip() for own in line.split("|")[1:-1]] for line in table.splitlines()
    )
    always, pairs = (own.split(": ")[1].rstrip(".") for own in (always, pairs))
    cells = {
        (analysis, feature): own
        for names, *row in rows
        for features, own in zip([always, *header[1:]], [YES, *row], strict=True)
        for analysis in names.split("; ")
        for feature in features.split("; ")
    }
    return cells, [pair.split(" with ") for pair in pairs.split("; ")]


if __name__ == "__main__":
    warnings.simplefilter("ignore", miate.MiateWarning)
    PAGE.write_text(MADE.sub(text(), PAGE.read_text("utf-8")), "utf-8")
