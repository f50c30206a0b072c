"""Sphinx's settings. The source is the whole clone, so that a link works there and in the site."""

import logging
import sys
import tomllib
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

# Or the theme, on import, turns on every library's chatter.
logging.basicConfig(level=logging.WARNING)

project = "miate"
release = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text("utf-8"))["project"][
    "version"
]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "plain_markdown",
    "mathml",
    "command_help",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # A price is not mathematics.
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only: a quoted value must stay as it is typed.
nb_execution_mode = "off"  # tests/test_manual.py runs them, and `make notebooks` stores the output.
nb_render_markdown_format = "myst"

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"miate {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_domain_indices = False
