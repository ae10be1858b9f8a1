"""The manual as a site. From the project's folder: sphinx-build -W -c docs . site"""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "bnbcp-ppl"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
html_theme, html_math_renderer = "furo", "mathml"
html_show_copyright = html_copy_source = False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run them
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
autodoc_inherit_docstrings, add_module_names, napoleon_use_ivar = False, False, True

CONTENTS = {
    "Tasks": "first-analysis engines rates diagnostics results forecasting variants "
    "likelihoods data samples scale",
    "Background": "glossary model benchmarks api reference format architecture",
}


def add_contents(app, name, source):
    """Here and not in the README, which has to read well as plain Markdown."""
    if name == root_doc:
        pages = {title: [f"docs/{x}" for x in names.split()] for title, names in CONTENTS.items()}
        pages["Background"].append("CHANGELOG")
        notebooks = sorted(Path(app.srcdir, "notebooks").glob("*.ipynb"))
        pages["Notebooks"] = [f"notebooks/{path.stem}" for path in notebooks]
        for title, listed in pages.items():
            source[0] += "\n".join(
                ["\n```{toctree}", ":hidden:", f":caption: {title}", *listed, "```\n"]
            )


def as_mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no script and works offline."""
    is_block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if is_block else "inline")
    # Without padding, the theme's scrolling box clips fractions and limits.
    writer.body.append(f'<div style="padding: 1em 0">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
