"""The directive `command-help`, which shows what a subcommand prints for --help."""

import click
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from miate.cli import main


class CommandHelp(SphinxDirective):
    required_arguments = 1

    def run(self):
        (name,) = self.arguments
        text = click.Context(
            main.commands[name], info_name=f"miate {name}", terminal_width=88
        ).get_help()
        return [nodes.literal_block(text, text, language="text")]


def setup(app):
    app.add_directive("command-help", CommandHelp)
