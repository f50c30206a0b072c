"""Time miate beside mice, and write the tables of docs/speed.md. Use an otherwise idle machine.

With no GROUP, it runs those that results.csv lacks, so it resumes; delete that file to start again.
It needs R with mice. The groups rhc and trials read their files from --data.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import click
import pandas as pd
from cases import GROUPS

HERE = Path(__file__).parent
RESULTS, PAGE = HERE / "results.csv", HERE.parent / "docs" / "speed.md"
NAMES = [name for groups in GROUPS.values() for name in groups]


def rounded(value):
    return f"{value:.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def markdown(rows):
    cells = {"Case": rows.case + rows.converged.map({1: "", 0: " (not converged)"})}
    cells["Seconds"] = rows.seconds.map(rounded)
    if "peer" in rows and rows.peer.notna().all():
        cells |= {
            "mice's": rows.peer.map(rounded),
            "Ratio": (rows.seconds / rows.peer).map(rounded),
        }
    cells |= {"GB": rows.gigabytes.map("{:.1f}".format)}
    cells |= {"MC error": rows.monte_carlo.map("{:.0%}".format)}
    head, *body = (
        f"| {' | '.join(line)} |\n" for line in (cells, *zip(*cells.values(), strict=True))
    )
    return "".join([head, "|" + "---|" * len(cells) + "\n", *body])


def with_tables(text, results):
    """Each table follows a comment that names it."""
    return re.sub(
        r"<!-- (\w+) -->\n(?:\n(?:\|.*\n)+)?",
        lambda found: f"<!-- {found[1]} -->\n\n{markdown(results[results.table == found[1]])}",
        text,
    )


@click.command(help=__doc__)
@click.argument("groups", nargs=-1, type=click.Choice(NAMES), metavar="[GROUP]...")
@click.option("--data", type=Path, default=HERE.parents[1] / "shared" / "data")
def main(groups, data):
    results = pd.read_csv(RESULTS) if RESULTS.exists() else pd.DataFrame({"group": []})
    for group in groups or [name for name in NAMES if name not in set(results.group)]:
        printed = subprocess.check_output([sys.executable, HERE / "cases.py", group, data])
        click.echo(found := pd.DataFrame(map(json.loads, printed.splitlines())))
        results = pd.concat([results[results.group != group], found])
        results = results.sort_values("group", key=lambda x: x.map(NAMES.index), kind="stable")
        results.to_csv(RESULTS, index=False, float_format="%.4g")
    PAGE.write_text(with_tables(PAGE.read_text("utf-8"), pd.read_csv(RESULTS)), "utf-8")


if __name__ == "__main__":
    main()
