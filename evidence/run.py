"""Run the studies behind docs/evidence.md, then write their summaries and the page.

With no STUDY, all are run. Finished repeats are kept, so the same command resumes. Those of miate
are used again only while its source is unchanged. The peers need R, with mice and rpart.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import fits
import harness
import measures
import page
import peers
from regression.cases import DESIGNS, TABLES


class Study(NamedTuple):
    repeats: int
    fit: Callable = fits.simulated
    measure: Callable = measures.performance
    peer: Callable | None = None


# The repeats are sized so that miate's side takes about 90 minutes of processor time.
SIMULATED = {
    **{"paper_a": 450, "paper_b": 180, "paper_d": 150, "scenario_e": 300, "mixed": 75},
    **{"selected": 150, "strata": 120, "cluster_trial": 250, "poor_overlap": 200, "learners": 60},
    **dict.fromkeys(["survival", "three_arms", "dose", "mediation", "over_time"], 100),
}
STUDIES = {
    **dict.fromkeys(peers.REAL, Study(25, fits.real_effect, measures.real_effect, peers.effect)),
    **{name: Study(repeats) for name, repeats in SIMULATED.items()},
    **{
        name: Study(
            100, fits.regression, partial(measures.regression, case.truth), peers.regression
        )
        for name, case in DESIGNS.items()
    },
    **dict.fromkeys(TABLES, Study(12, fits.regression, measures.real_regression, peers.regression)),
    **dict.fromkeys(["trial_null", "trial_effect"], Study(500, fits.trial)),
    "own_model": Study(60, fits.own_model),
    "small_samples": Study(360, fits.small_sample, measures.small_samples),
    "sound": Study(75, fits.checked, measures.alarms),
    "faulty": Study(30, fits.checked, measures.alarms),
}


def jobs_of(repeats, ours, theirs, only):
    for name, number in harness.in_turns(repeats):
        study = STUDIES[name]
        if only != "peers":
            yield harness.Job(partial(fits.attempt, study.fit), name, number, ours)
        if only != "miate" and study.peer:
            yield harness.Job(study.peer, name, number, theirs)


def summarise(name, jobs, source):
    rows = harness.finished([job for job in jobs if job.study == name])
    if rows is None or rows.repeat.nunique() < 2:
        click.echo(f"{name}: under two repeats are finished, so its summary is unchanged.")
        return
    table = measures.summary(rows, STUDIES[name].measure).assign(source=source)
    table.to_csv(page.SUMMARIES / f"{name}.csv", index=False, float_format="%.4g")
    first = table.iloc[0]
    click.echo(f"{name}: {first.repeats} repeats, {first.cpu_seconds / first.repeats:.2f} s each")
    if "failure" in rows:
        for (method, failure), count in rows.value_counts(["method", "failure"]).items():
            click.echo(f"  {method} failed {count} times: {failure}")


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)), metavar="[STUDY ...]")
@click.option("--minutes", type=float, help="Start no repeat after so long, and summarise.")
@click.option("--scale", default=1.0, help="Multiplies every study's repeats.")
@click.option("--repeats", type=int, help="So many for every study, in place of its own number.")
@click.option("--workers", default=2, show_default=True, help="Processes, each on one core.")
@click.option("--only", type=click.Choice(["miate", "peers"]), help="Run just this side.")
@click.option("--reuse", is_flag=True, help="Go on with miate's latest repeats, of any source.")
@click.option(
    "--kept", type=Path, default=Path(__file__).parent / "repeats", help="For finished repeats."
)
def main(names, minutes, scale, repeats, workers, only, reuse, kept):
    counts = {name: repeats or round(scale * STUDIES[name].repeats) for name in names or STUDIES}
    ours = harness.miate_folder(kept, reuse)
    jobs = partial(jobs_of, counts, ours, kept / "peers")
    harness.run(list(jobs(only)), workers, minutes)
    if only != "peers":
        both_sides = list(jobs(None))
        for name in counts:
            summarise(name, both_sides, ours.name.removeprefix("miate-"))
        page.write()


if __name__ == "__main__":
    main()
