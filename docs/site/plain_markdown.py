"""Make a site of pages that hold no Sphinx directive, and so read as well in a repository."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

GROUP = re.compile(r"^\| ([^|]+) \|(.*\]\(.*)\|$", re.MULTILINE)


def add_navigation(app, name, source):
    """Each row of the README's table of pages becomes a group in the sidebar."""
    if name == app.config.root_doc:
        for caption, links in GROUP.findall(source[0].partition("\n## Manual\n")[2]):
            pages = "\n".join(re.findall(r"\]\(([^)]+)\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def unlink_folders(app, doctree):
    """A repository can show a folder, and the site can only name it."""
    page = Path(app.env.doc2path(app.env.docname))
    for link in list(doctree.findall(addnodes.pending_xref)):
        target = link["reftarget"]
        if link["reftype"] == "myst" and "/" in target and (page.parent / target).is_dir():
            link.replace_self(nodes.inline("", "", *link.children))


def add_index(app, error):
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", unlink_folders)
    app.connect("build-finished", add_index)
