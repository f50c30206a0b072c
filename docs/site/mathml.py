"""Render mathematics as MathML during the build, so that a page needs no script and no web font."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def _write(translator, node, display):
    markup = convert(node.astext(), display=display)
    if "\\" in markup:  # The converter passes on a command that it does not know.
        logging.getLogger(__name__).warning("unknown LaTeX in %s", node.astext(), location=node)
    translator.body.append(markup if display == "inline" else f'<div class="math">{markup}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer(
        "mathml",
        inline_renderers=(lambda translator, node: _write(translator, node, "inline"), None),
        block_renderers=(lambda translator, node: _write(translator, node, "block"), None),
    )
