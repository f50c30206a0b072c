"""The `miate` command. Nothing heavy is imported until a subcommand runs."""

import click

from miate.cli.estimate import estimate
from miate.cli.regress import regress
from miate.cli.study import study


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="miate")
def main() -> None:
    """Regressions and causal effects from incomplete data."""


main.add_command(estimate)
main.add_command(regress)
main.add_command(study)
