"""The site. Its source folder is the whole checkout, so the pages' links work there as here."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
from sphinx.application import Sphinx

import wm_gym

project = "wm-gym"
release = wm_gym.__version__
copyright = "The wm-gym authors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown"}
include_patterns = [
    "*.md",
    "benchmarks/README.md",
    "benchmarks/results/speed.md",
    "docs/**.md",
    "docs/tutorials/*.py",
]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "code"  # docstrings mark code with single backticks
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "wm-gym"
html_copy_source = False


def sidebar(readme: str) -> str:
    """A hidden table of contents for each line of the README's list of pages."""
    trees = []
    for caption, links in re.findall(r"(?m)^- \*\*([\w ]+):\*\* (\[.*)", readme):
        pages = re.findall(r"\[(.*?)\]\((.*?)\.\w+\)", links)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def commands() -> str:
    """Each command's help, from Typer."""
    call = [sys.executable, "-m", "typer", "wm_gym.cli", "utils", "docs", "--name", "wm-gym"]
    page = subprocess.run(call, capture_output=True, text=True, check=True).stdout
    return page[page.index("\n## ") :]


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add what comes from the code, and turn a tutorial's script into Markdown."""
    if name == root_doc:
        source[0] += sidebar(source[0])
    elif name == "docs/commands":
        source[0] += commands()
    elif name.startswith("docs/tutorials/"):
        notebook = jupytext.reads(source[0], "py:percent")
        notebook.metadata = {"jupytext": {"notebook_metadata_filter": "-all"}}
        source[0] = jupytext.writes(notebook, "md")


def drop_manual(app: Sphinx, kind: str, name: str, *rest: object) -> None:
    """An environment's docstring goes on in Markdown. The site has a page for that instead."""
    lines = rest[-1]
    assert isinstance(lines, list)
    if "## Action Space" in lines:
        del lines[lines.index("## Action Space") :]


def add_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", drop_manual, priority=400)  # before Napoleon
    app.connect("build-finished", add_index)
