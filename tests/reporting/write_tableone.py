"""Write tableone.csv: Table 1 of NHEFS by the package tableone.

Run it with: pip install tableone causaldata; python tests/reporting/write_tableone.py
"""

import re
from pathlib import Path

import pandas as pd
from causaldata import nhefs
from tableone import TableOne

NUMBERS, LEVELS = ["age", "wt71", "smokeintensity"], ["sex", "education"]


def rows():
    data = nhefs.load_pandas().data.astype(float)
    data = data.astype(dict.fromkeys(["qsmk", *LEVELS], int))
    # tableone gives one difference for all of a column's levels, so each level gets a column.
    flags = {f"{c}={k}": (data[c] == k).astype(int) for c in LEVELS for k in sorted(set(data[c]))}
    data = data.assign(**flags)

    def table(**options):
        columns, settings = [*NUMBERS, *flags], {"decimals": 8, "smd": True, "missing": False}
        return TableOne(data, columns, list(flags), groupby="qsmk", **settings, **options)

    plain = table()
    for found, statistics in (
        (plain, ["mean", "sd"]),
        (table(nonnormal=NUMBERS), ["median", "q1", "q3"]),
    ):
        for (label, level), cells in found.tableone.droplevel(0, axis=1).iterrows():
            # A column's difference stands on its first row.
            gap = found.tableone.loc[label].iloc[0, -1]
            name, _, value = label.partition(",")[0].partition("=")
            if name == "n" or (value and (level != "1" or found is not plain)):
                continue
            numbers = [re.findall(r"[\d.]+", cells[arm]) for arm in ("Overall", "0", "1")]
            for statistic, *values in zip(
                ["count", "percent"] if value else statistics, *numbers, strict=True
            ):
                smd = gap if statistic in ("mean", "percent") else ""
                yield name, value, statistic, *values, smd


if __name__ == "__main__":
    header = ["variable", "level", "statistic", "all", "control", "treated", "smd"]
    pd.DataFrame(rows(), columns=header).to_csv(
        Path(__file__).with_name("tableone.csv"), index=False
    )
