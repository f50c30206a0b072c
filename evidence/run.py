"""Run simulation designs and write their summaries: python evidence/run.py att

Finished repeats are kept, so the same command resumes, and a larger --repeats adds to them.
"""

import zlib
from pathlib import Path

import click
import designs
from intervention_designs import INTERVENTION_DESIGNS
from survey_designs import SURVEY_DESIGNS

import miate

HERE = Path(__file__).parent
DESIGNS = designs.DESIGNS | SURVEY_DESIGNS | INTERVENTION_DESIGNS
REPEATS = {
    "small_sample": 400,
    "skewed_2000": 300,
    "poor_overlap_steady": 400,
} | dict.fromkeys(SURVEY_DESIGNS, 400)
REPEATS |= dict.fromkeys(INTERVENTION_DESIGNS, 300) | {"mediation": 450, "learners": 150}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(DESIGNS)))
@click.option("--repeats", type=int, help="By default, as many as the evidence page has.")
@click.option("--workers", type=int, help="Processes; by default one for each core.")
@click.option(
    "--kept", type=Path, default=HERE / "repeats", help="The folder for finished repeats."
)
def main(names, repeats, workers, kept):
    for name in names or DESIGNS:
        design = DESIGNS[name]()
        if not callable(analysis := design.get("analysis", {})):
            design["analysis"] = {"imputation": "causal"} | analysis
        study = miate.study(
            **{"m": 10} | design,
            repeats=repeats or REPEATS.get(name, 500),
            random_seed=zlib.crc32(name.encode()),
            workers=workers,
            folder=kept / name,
        )
        tables = {name: study.summary()}
        if name == "paper_a":
            tables["paper_a_congeniality"] = study.congeniality()
        for stem, table in tables.items():
            table.to_csv(HERE / "summaries" / f"{stem}.csv", index=False, float_format="%.5g")
        click.echo(f"{name}\n{study}\n")


if __name__ == "__main__":
    main()
