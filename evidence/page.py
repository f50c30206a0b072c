"""Write every measured figure of docs/evidence.md from the summaries: python evidence/page.py

On the page, what stands between <!--name--> and <!--end--> is made by the function of that name.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from published import SCENARIOS
from real.populations import HELD_OUT, POPULATIONS
from regression.cases import DESIGNS, TABLES

SUMMARIES = Path(__file__).parent / "summaries"
PAGE = Path(__file__).parents[1] / "docs" / "evidence.md"
BLOCK = re.compile(r"^<!--(\w+)-->\n.*?^<!--end-->$", re.MULTILINE | re.DOTALL)
PEERS = {"mice": "mice", "trees": "mice with trees"}
PAPER = ["paper_a", "paper_b", "paper_d", "scenario_e", "mixed"]
OTHERS = [
    *("selected", "strata", "cluster_trial", "own_model", "survival", "three_arms"),
    *("dose", "mediation", "over_time", "learners", "poor_overlap"),
]
#: The coefficient that each simulated regression is about.
FOCUS = {"linear": "I(x ** 2)", "logistic": "x:b", "poisson": "x:z", "cox": "I(x ** 2)"}
#: The design `learners` gives plain AIPW wrong models on purpose.
RIGHT = "not (study == 'learners' and estimator == 'aipw')"


def summaries(*names):
    """The rows of these studies. One in which every repeat failed has none."""
    found = every_summary()
    found = found.dropna(subset=["estimator", "term"], how="all")
    return pd.concat([found[found.study == name] for name in names])


def every_summary():
    files = sorted(SUMMARIES.glob("*.csv"))
    tables = [pd.read_csv(file, dtype={"source": str}).assign(study=file.stem) for file in files]
    return pd.concat(tables, ignore_index=True)


def figure(row, measure, scale=1, digits=2):
    value, error = scale * row[measure], scale * row[f"{measure}_mcse"]
    return f"{value:z.{digits}f}±{error:.{digits}f}"


def percent(row, measure="coverage"):
    return figure(row, measure, 100, 1)


def table(headings, rows):
    """A first cell that repeats the one above is left blank."""
    lines, above = [], None
    for first, *cells in [headings, *rows]:
        lines.append(f"| {' | '.join(['' if first == above else first, *cells])} |")
        above = first
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def span(values):
    low, high = int(values.min()), int(values.max())
    return f"{low}" if low == high else f"{low} to {high}"


def settings(rows):
    return f"Each has {span(rows.repeats)} repeats, and miate has m = {span(rows.m)}."


def study_of(row):
    return f"`{row.study}` ({row.repeats} repeats, m={row.m:.0f})"


def average(rows, measure):
    """Over studies, which are independent."""
    error = np.sqrt((rows[f"{measure}_mcse"] ** 2).sum()) / len(rows)
    return {measure: rows[measure].mean(), f"{measure}_mcse": error}


def geometric_mean(rows, measure):
    value = np.exp(np.log(rows[measure]).mean())
    error = np.sqrt(((rows[f"{measure}_mcse"] / rows[measure]) ** 2).sum()) / len(rows)
    return {measure: value, f"{measure}_mcse": value * error}


def median_and_worst(rows, measure):
    ranked = rows.sort_values(measure, kind="stable")
    return [
        f"{figure(row, measure)} (`{row.study}`)" for row in ranked.iloc[[len(rows) // 2, -1]].iloc
    ]


def extreme(rows, measure):
    return rows.iloc[rows[measure].abs().argmax()]


def lowest(rows):
    return rows.iloc[rows.coverage.argmin()]


def of(rows, estimator):
    return rows[rows.estimator == estimator]


def headlines():
    real, ratio = summaries(*POPULATIONS, *HELD_OUT), "miate_error_ratio"
    versus = []
    for peer, title in PEERS.items():
        median, worst = median_and_worst(of(real, peer), ratio)
        versus.append(f"{median} times that of {title} on the median table, and {worst} at worst")
    covered = [percent(average(of(real, name), "coverage")) for name in ("miate", "mice", "whole")]
    least, paper = lowest(of(real, "miate")), summaries("paper_a")
    rubin = paper.iloc[paper.rubin_over_ours.argmax()]
    models = summaries(*DESIGNS).query("term == 'all'")
    fitted = [percent(average(of(models, name), "coverage")) for name in ("miate", "mice")]
    model, other = lowest(of(models, "miate")), lowest(overall(summaries(*OTHERS)).query(RIGHT))
    small = summaries("small_samples")
    usual = small.query("term == 'default'")
    return (
        f"- **Coverage on real data** averaged {covered[0]}, against {covered[1]} for mice and "
        f"{covered[2]} with nothing hidden. The lowest was {percent(least)}, on `{least.study}`.\n"
        f"- **Error on real data** was {'. It was '.join(versus)}.\n"
        f"- **Simulated regressions** had a coverage of {fitted[0]}, against {fitted[1]} for mice. "
        f"The lowest was {percent(model)}, in `{model.study}`.\n"
        f"- **In Guan and Yang's main scenario,** coverage ran from {percent(lowest(paper))} to "
        f"{percent(extreme(paper, 'coverage'))}. Rubin's variance was up to "
        f"{figure(rubin, 'rubin_over_ours')} times miate's, for `{rubin.estimator}`.\n"
        f"- **In the other designs,** the lowest coverage with right working models was "
        f"{percent(other)}, for `{other.estimator}` in `{other.study}`.\n"
        f"- **In real samples of 150,** coverage ran from {percent(lowest(usual))}, for "
        f"`{lowest(usual).estimator}`, to {percent(extreme(usual, 'coverage'))}. On one table it "
        f"was {percent(lowest(small))}, for `{lowest(small).estimator}`."
    )


def counts():
    studies = every_summary().drop_duplicates("study")
    text = (
        f"The {studies.repeats.sum():,} repeats took {studies.cpu_seconds.sum() / 60:.0f} minutes "
        f"of processor time, R apart. miate gave a warning in {studies.warned.sum():,}."
    )
    for column, who in {"failed": "miate's failures and refusals", "peer_failed": "R's"}.items():
        failed = studies[studies[column] > 0]
        where = ", ".join(f"{row[column]} of {row.repeats} in `{row.study}`" for row in failed.iloc)
        text += f" {who}: {where or 'none'}."
    if (versions := studies.source.nunique()) > 1:
        text += f" **These studies ran on {versions} different versions of miate's source.**"
    return text


def real_tables():
    rows, lines = summaries(*POPULATIONS, *HELD_OUT), []
    for name, own in rows.groupby("study", sort=False):
        own = own.set_index("estimator")
        ours = own.loc["miate"]
        lines.append(
            [f"`{name}`", figure(ours, "bias"), figure(ours, "error")]
            + [figure(own.loc[peer], "miate_error_ratio") for peer in PEERS]
            + [figure(own.loc[method], "coverage", 100, 0) for method in ("miate", "whole")]
        )
    headings = ["Table", "Bias", "Error", "Over mice's", "Over trees'", "Coverage", "Unhidden"]
    return f"{settings(rows)}\n\n{table(headings, lines)}"


def real_ratios():
    lines = []
    for title, names in {"Held out": HELD_OUT, "All": POPULATIONS | HELD_OUT}.items():
        for peer in PEERS:
            if (rows := of(summaries(*names), peer)).empty:
                lines.append([title, peer, "not yet run", "", "", ""])
                continue
            error, score = (
                figure(geometric_mean(rows, measure), measure)
                for measure in ("miate_error_ratio", "miate_score_ratio")
            )
            lines.append([title, peer, error, *median_and_worst(rows, "miate_error_ratio"), score])
    rows = summaries(*POPULATIONS, *HELD_OUT)
    covered = [percent(average(of(rows, peer), "coverage")) for peer in PEERS]
    biases = [extreme(of(rows, name), "bias") for name in ("miate", *PEERS)]
    biases = [f"{figure(row, 'bias')} for {row.estimator}" for row in biases]
    return (
        table(["Tables", "Peer", "Error", "Median table", "Worst table", "Score"], lines)
        + f"\n\nOver all tables, mice's coverage was {covered[0]}, and that of trees {covered[1]}. "
        + f"The largest bias was {', '.join(biases)}."
    )


def simulated_regressions():
    rows, lines = summaries(*DESIGNS), []
    for name, own in rows.groupby("study", sort=False):
        own, focus = own.set_index(["estimator", "term"]), FOCUS.get(name, "x")
        lines.append(
            [f"`{name}`", f"`{focus.replace(' ', '')}`"]
            + [figure(own.loc[method, focus], "bias") for method in ("miate", "mice")]
            + [percent(own.loc[method, "all"]) for method in ("miate", "mice", "complete cases")]
        )
    headings = ["Model", "Term", "Bias", "mice's", "Coverage", "mice's", "Complete cases'"]
    return f"{settings(rows)}\n\n{table(headings, lines)}"


def real_regressions():
    rows, ratio, peers = summaries(*TABLES), "miate_error_ratio", ("mice", "complete cases")
    lines = [
        [f"`{name}`", figure(of(own, "miate").iloc[0], "error")]
        + [figure(of(own, peer).iloc[0], ratio) for peer in peers]
        for name, own in rows.groupby("study", sort=False)
    ]
    means = [figure(geometric_mean(of(rows, peer), ratio), ratio) for peer in peers]
    lines.append(["Geometric mean", "", *means])
    headings = ["Table", "Error", "Over mice's", "Over complete cases'"]
    return f"{settings(rows)}\n\n{table(headings, lines)}"


def scenarios():
    rows = summaries(*PAPER)
    lines = [
        [study_of(row), row.estimator]
        + [figure(row, measure) for measure in ("bias", "variance_ratio", "rubin_over_ours")]
        + [percent(row), figure(row, "mc_share", digits=3)]
        for row in rows.iloc
    ]
    headings = ["Study", "Estimator", "Bias", "Variance", "Rubin's", "Coverage", "Seed"]
    return table(headings, lines)


def published_variances():
    lines = []
    for row in summaries("paper_a").iloc:
        true = SCENARIOS["a", row.estimator][1][row.m]
        ratios = [figure(row, measure, 1e4 / true) for measure in ("variance", "rubin_variance")]
        lines.append([row.estimator, *ratios])
    return table(["Estimator", "miate", "Rubin's rules"], lines)


def trials():
    null, effect = summaries("trial_null"), summaries("trial_effect")
    lines = [
        [one.estimator, figure(other, "bias"), figure(other, "rubin_over_ours")]
        + [percent(row, whose) for row in (one, other) for whose in ("power", "rubin_power")]
        for one, other in zip(null.iloc, effect.iloc, strict=True)
    ]
    headings = ["Rule", "Bias", "Rubin's variance", "Size", "Rubin's", "Power", "Rubin's"]
    return (
        f"{settings(pd.concat([null, effect]))}\n\n{table(headings, lines)}\n\n"
        f"With an effect, coverage ran from {percent(lowest(effect))} to "
        f"{percent(extreme(effect, 'coverage'))}."
    )


def overall(rows):
    """For each estimator, the coverage of all its terms and the largest bias of any."""
    found = []
    for _, own in rows.groupby(["study", "estimator"], sort=False):
        worst = extreme(own.dropna(subset="bias"), "bias")
        found.append({**own.iloc[-1], "bias": worst.bias, "bias_mcse": worst.bias_mcse})
    return pd.DataFrame(found)


def other_designs():
    lines = [
        [study_of(row), row.estimator, figure(row, "bias")]
        + [percent(row, measure) for measure in ("coverage", "rubin_coverage")]
        for row in overall(summaries(*OTHERS)).iloc
    ]
    overlap = summaries("poor_overlap").iloc[0]
    return (
        table(["Study", "Estimator", "Bias", "Coverage", "Rubin's"], lines)
        + f"\n\nIn `poor_overlap`, miate warned in {overlap.warned} of {overlap.repeats} repeats."
    )


def small_samples():
    rows = summaries("small_samples").query("term != 'all'")
    lines = [[term, *map(percent, own.iloc)] for term, own in rows.groupby("term", sort=False)]
    headings = ["Interval", *rows.estimator.unique()]
    return f"Coverage in {span(rows.repeats)} samples:\n\n{table(headings, lines)}"


def false_alarms():
    def told(name):
        rows = summaries(name).set_index("term")
        each = [
            f"`{row.name}` {row.alarms:.0f} of {row.analyses:.0f}"
            for row in rows.drop("any").iloc
            if row.alarms or name == "faulty"
        ]
        total = f"{rows.alarms['any']:.0f} of {rows.analyses['any']:.0f} analyses"
        return f"{total} ({', '.join(each)})" if each else total

    return (
        f"With nothing wrong, some check failed in {told('sound')}. "
        f"With a fault, its check failed in {told('faulty')}."
    )


def filled(text):
    return BLOCK.sub(lambda old: f"<!--{old[1]}-->\n\n{globals()[old[1]]()}\n\n<!--end-->", text)


def write():
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    write()
