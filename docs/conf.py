"""The site. Its source folder is the whole checkout, so the pages' links work there as here."""

import inspect
import pkgutil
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
include_patterns = ["*.md", "benchmarks/README.md", "docs/**.md", "docs/tutorials/*.py"]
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
    """A hidden table of contents for each row of the README's table of pages."""
    trees = []
    for caption, links in re.findall(r"(?m)^\| ([\w ]+) \| (\[.*)", readme):
        pages = re.findall(r"\[(.*?)\]\((.*?)\.\w+\)", links)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def commands() -> str:
    """Each command's help, from Typer."""
    call = [sys.executable, "-m", "typer", "wm_gym.cli", "utils", "docs", "--name", "wm-gym"]
    page = subprocess.run(call, capture_output=True, text=True, check=True).stdout
    return page[page.index("\n## ") :]


def from_docstring(part: str, name: str) -> str:
    """Its "manual", which is all but its start; or its "keys", "arguments" or "attributes"."""
    thing = pkgutil.resolve_name(name)
    text = re.sub(r" \|\n(?:\| )+\| ", " ", inspect.getdoc(thing) or "")  # rows that go on
    if part == "manual":
        return text[text.index("\n") :]
    if part == "keys":
        return re.findall(r"(?m)(?:^\|.*\n)+", text)[0]
    title = "Args" if part == "arguments" else "Attributes"
    (section,) = re.findall(rf"(?m)^{title}:\n((?: .*\n?)+)", text)
    given = inspect.signature(thing).parameters.values() if part == "arguments" else ()
    defaults = {each.name: each.default for each in given if each.default is not each.empty}
    lines = [f"| {part[:-1].capitalize()} | Meaning |", "|---|---|"]
    for names, meaning in re.findall(r"(?m)^    (\S.*?): (.*(?:\n {8}.*)*)", section):
        shown = [
            f"`{key}`" if defaults.get(key) is None else f"`{key}={defaults[key]!r}`"
            for key in names.split(", ")
        ]
        lines.append(f"| {', '.join(shown)} | {' '.join(meaning.split())} |")
    return "\n".join(lines)


def filled_in(page: str, folder: Path) -> str:
    """Two forms of a link, alone on its line, give way to what they lead to."""
    table, docstring = r"(?m)^\[Table: .*\]\((.*)\)$", r"(?m)^\[The (\w+) of `(.*)`\]\(.*\.py\)$"
    page = re.sub(table, lambda link: (folder / link[1]).read_text("utf-8"), page)
    return re.sub(docstring, lambda link: from_docstring(link[1], link[2]), page)


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add what comes from the code, and turn a tutorial's script into Markdown."""
    source[0] = filled_in(source[0], Path(app.srcdir, name).parent)
    if name == root_doc:
        source[0] += sidebar(source[0])
    elif name == "docs/commands":
        source[0] += commands()
    elif name.startswith("docs/tutorials/"):
        notebook = jupytext.reads(source[0], "py:percent")
        notebook.metadata = {"jupytext": {"notebook_metadata_filter": "-all"}}
        source[0] = jupytext.writes(notebook, "md")


def drop_manual(app: Sphinx, kind: str, name: str, *rest: object) -> None:
    """Some docstrings have parts in Markdown. The pages show those instead."""
    lines = rest[-1]
    assert isinstance(lines, list)
    if "## Action Space" in lines:
        del lines[lines.index("## Action Space") :]
    lines[:] = [line for line in lines if not line.startswith(("|", "Alias for field"))]


def add_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", drop_manual, priority=400)  # before Napoleon
    app.connect("build-finished", add_index)
