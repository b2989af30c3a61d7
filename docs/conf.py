"""Sphinx's settings. MTIS_TUTORIALS is a pattern for the tutorials to include, such as ``01*`` or ``none``."""

import hashlib
import os
import re
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

import mtis

HERE = Path(__file__).parent

project, release, copyright = "mtis", mtis.__version__, "2026, the mtis authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
toc_object_entries_show_parents = "hide"

myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3

# A page runs again when its own code changes, or the library's.
sources = sorted(path for package in (mtis, mtis.models) for path in Path(package.__file__).parent.rglob("*.py"))
library = hashlib.sha1(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
nb_execution_cache_path = str(HERE / "_build" / "executed" / library)
nb_execution_mode = "cache"
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars
suppress_warnings = ["mystnb.unknown_mime_type"]  # and their widgets
nb_ipywidgets_js = {}
os.environ.pop("MPLBACKEND", None)  # so that figures appear in the page

html_theme = "furo"
html_title = f"mtis {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"


def copy_tutorials(app):
    """Sphinx reads only its own folder, so each tutorial gets a notebook there."""
    folder, pattern = HERE / "tutorials", os.environ.get("MTIS_TUTORIALS", "*")
    folder.mkdir(exist_ok=True)
    scripts = {path.stem: path for path in sorted((HERE.parent / "tutorials").glob("[0-9]*.py")) if path.match(pattern)}
    for copy in folder.glob("*.ipynb"):
        if copy.stem not in scripts:
            copy.unlink()
    for name, script in scripts.items():
        copy = folder / f"{name}.ipynb"
        if not copy.exists() or copy.stat().st_mtime < script.stat().st_mtime:
            notebook = jupytext.read(script)
            notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3", "language": "python"}
            jupytext.write(notebook, copy)
    (folder / "index.md").write_text(
        "# Tutorials\n\nEach file in `tutorials/` runs as a script, and opens as a notebook with jupytext.\n\n"
        + "\n".join(["```{toctree}", ":maxdepth: 1", *scripts, "```"])
    )


def write_formula(writer, node):
    """Formulas become MathML, which a browser shows with no script and no network."""
    latex = node.astext().replace(r"\begin{aligned}", r"\begin{array}{rl}").replace(r"\end{aligned}", r"\end{array}")
    latex = re.sub(r"\\\\\[\w+\]", r"\\\\", latex)
    latex = re.sub(r"\\(sin|cos|sinh|tanh|log|ln|exp|det)(?= \w|\\[a-z])", r"\\,\\\1\\,", latex)  # TeX's own spacing
    latex = re.sub(r"\\arg\b", r"\\mathrm{arg}\\,", latex)  # the converter lacks it
    if isinstance(node, nodes.math_block):
        writer.body.append(f"{writer.starttag(node, 'div', CLASS='formula')}{convert(latex, display='block')}</div>")
    else:
        writer.body.append(convert(latex))
    raise nodes.SkipNode


def setup(app):
    app.connect("builder-inited", copy_tutorials)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
